"""Solving in another process, which can be stopped whatever a backend is doing.

It is a plain subprocess, since multiprocessing would run the caller's script a second time.
"""

import faulthandler
import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from time import perf_counter

from qpbridge.comparing.runs import NoSolution, attempt, warm_up
from qpbridge.problem.answers import Status
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import Error
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Config

# The worker finds modules where its parent does, and nowhere else.
_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from qpbridge.comparing.worker import serve; serve()"
)

# Importing a backend may take this long, which is not charged to a solve.
IMPORT_SECONDS = 60.0

# Longer waits overflow the watchdog's clock on some systems.
_LONGEST = 2e6


class Worker:
    """A process that is started when needed, and again after it was lost."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def attempt(self, problem: Problem, config: Config, seconds: float) -> Solution | NoSolution:
        """Solve, and stop the process if that takes more than `seconds`."""
        messages: list[object] = [(problem, config, seconds)]
        if self._process is None:
            messages.insert(0, sys.path)
            # In a session of its own, Ctrl-C reaches only the parent.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,
            )
        process, began = self._process, perf_counter()
        assert process.stdin
        assert process.stdout
        try:
            for message in messages:
                pickle.dump(message, process.stdin, pickle.HIGHEST_PROTOCOL)
            process.stdin.flush()
            result: Solution | NoSolution | Error = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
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


def _ending(code: int) -> str:
    return f"exit code {code}" if code >= 0 else signal.strsignal(-code) or f"signal {-code}"


def serve() -> None:
    """Answer requests until the parent closes the pipe."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a backend prints must not get among the answers
    with suppress(EOFError, BrokenPipeError), answers, open(os.devnull, "w") as nowhere:  # noqa: PTH123
        while True:
            problem, config, seconds = pickle.load(sys.stdin.buffer)
            # This watchdog needs neither the GIL nor the parent, so no process is ever left behind.
            faulthandler.dump_traceback_later(IMPORT_SECONDS, exit=True, file=nowhere)
            warm_up(config._backends[0])
            faulthandler.dump_traceback_later(min(seconds, _LONGEST), exit=True, file=nowhere)
            result: Solution | NoSolution | Error
            try:
                result = attempt(problem, config)
            except Error as error:
                result = error
            except MemoryError:
                result = NoSolution(Status.FAILED, "out of memory")
            faulthandler.cancel_dump_traceback_later()
            sys.stdout.flush()
            pickle.dump(result, answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
