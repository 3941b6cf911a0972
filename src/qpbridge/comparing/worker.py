"""Solving in another process, which can be stopped whatever a backend is doing.

It is a plain subprocess, since multiprocessing would run the caller's script a second time.
"""

import faulthandler
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import IO, TypeVar

from qpbridge.comparing.runs import NoSolution, warm_up
from qpbridge.problem.answers import Status
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import Error
from qpbridge.solving.config import Config, backends_of
from qpbridge.support.interruptions import reraise_interruption

# Python's start-up may print (a sitecustomize, a .pth file, a wrapper script). So the worker first
# takes the pipe for itself and sends all later printing to stderr. Then it writes the mark that it
# was given, after which the pipe holds only answers. Inheriting another pipe is not portable.
# The worker finds modules where its parent does, and nowhere else.
_START = (
    "import os, pickle, sys; answers = os.dup(1); os.dup2(2, 1); "
    "os.write(answers, sys.argv[1].encode() + b'\\n'); "
    "sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from qpbridge.comparing.worker import serve; serve(answers)"
)

# Importing a backend may take this long, which is not charged to a solve.
IMPORT_SECONDS = 60.0

# Longer waits overflow the watchdog's clock on some systems.
_LONGEST = 2e6

# A task of many solves gives each its whole time, but restarts the watchdog only this often.
RESTART_AFTER = 0.1

Found = TypeVar("Found")


class Worker:
    """A process that is started when needed, and again after it was lost."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def attempt(
        self,
        task: Callable[[Problem, Config], Found],
        problem: Problem,
        config: Config,
        seconds: float,
    ) -> Found | NoSolution:
        """Run a task, and stop the process if that takes more than `seconds`."""
        mark = None
        if self._process is None:
            mark = os.urandom(16).hex()
            # In a session of its own, Ctrl-C reaches only the parent.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, mark],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,
            )
        process, began = self._process, perf_counter()
        assert process.stdin
        assert process.stdout
        try:
            if mark is not None:
                _pass_on_start_up(process.stdout, mark)
                pickle.dump(sys.path, process.stdin, pickle.HIGHEST_PROTOCOL)
            pickle.dump((task, problem, config, seconds), process.stdin, pickle.HIGHEST_PROTOCOL)
            process.stdin.flush()
            result: Found | NoSolution | Error = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            reraise_interruption(error)
            with suppress(subprocess.TimeoutExpired):
                process.wait(5.0)  # for its own exit code
            self.close()
            if process.returncode == 1 and perf_counter() - began >= seconds:
                return NoSolution(Status.LIMIT, f"stopped by force after {seconds:g} s")
            return NoSolution(Status.FAILED, f"the process crashed ({_ending(process.returncode)})")
        if isinstance(result, Error):
            raise result
        return result

    def close(self) -> None:
        if self._process is not None:
            process, self._process = self._process, None
            with suppress(OSError), process:  # closes the pipes, and waits
                process.kill()


def _pass_on_start_up(pipe: IO[bytes], mark: str) -> None:
    """Read up to the worker's mark. What it printed before goes to stderr, as all else does."""
    for line in pipe:
        text, found, _ = line.partition(mark.encode())
        with suppress(OSError):
            os.write(2, text)
        if found:
            return
    raise EOFError


def within_memory(
    task: Callable[[Problem, Config], Found], problem: Problem, config: Config
) -> Found | NoSolution:
    """A contender that runs out of memory gets a row that says so."""
    try:
        return task(problem, config)
    except MemoryError:
        return NoSolution(Status.FAILED, "out of memory")


def _ending(code: int) -> str:
    return f"exit code {code}" if code >= 0 else signal.strsignal(-code) or f"signal {-code}"


class _Watchdog:
    """Ends a worker that overruns. It needs neither the GIL nor the parent."""

    def __init__(self) -> None:
        self.file: IO[str] | None = None  # which only a worker has
        self.seconds = self.started = 0.0

    def start(self, seconds: float) -> None:
        assert self.file is not None
        self.seconds, self.started = seconds, perf_counter()
        faulthandler.dump_traceback_later(min(seconds, _LONGEST), exit=True, file=self.file)


_watchdog = _Watchdog()


def restart_watchdog() -> None:
    if _watchdog.file is not None and perf_counter() > _watchdog.started + RESTART_AFTER:
        _watchdog.start(_watchdog.seconds)


def serve(descriptor: int) -> None:
    """Write an answer to `descriptor` for each request, until the parent closes the pipe."""
    answers = os.fdopen(descriptor, "wb")
    with suppress(EOFError, BrokenPipeError), answers, open(os.devnull, "w") as nowhere:  # noqa: PTH123
        _watchdog.file = nowhere
        while True:
            task, problem, config, seconds = pickle.load(sys.stdin.buffer)
            _watchdog.start(IMPORT_SECONDS)
            warm_up(backends_of(config)[0])
            _watchdog.start(seconds)
            result: object
            try:
                result = within_memory(task, problem, config)
            except Error as error:
                result = error
            faulthandler.cancel_dump_traceback_later()
            sys.stdout.flush()
            pickle.dump(result, answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
