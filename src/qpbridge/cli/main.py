"""The `qpbridge` command: from errors and signals to exit codes."""

import errno
import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from threading import Thread
from typing import TextIO

import qpbridge as qb
from qpbridge.cli import arguments
from qpbridge.cli.commands import ExitCode, compare, complain
from qpbridge.kernels.process import acknowledge, watch

# After Ctrl-C, a backend has this long to return before the process ends without it.
GRACE_SECONDS = 0.4


def _watch_for_interrupts() -> None:
    def interrupt(*_: object) -> None:
        acknowledge()  # Python has control again, so files are still written whole
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    Thread(target=watch, args=(GRACE_SECONDS, ExitCode.INTERRUPTED), daemon=True).start()


class _Deferring:
    """Standard output, whose failure is kept for later. The files asked for are still written."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            if self.error is None:
                self._stream.write(text)
                self._stream.flush()
        except OSError as error:
            self.error = error
        return len(text)

    def flush(self) -> None:
        """Each write is flushed."""


def _run(argv: Sequence[str] | None) -> ExitCode:
    as_program = argv is None  # and not inside someone else's
    if as_program and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for text beyond the code page
    given = arguments.parser().parse_args(argv)
    if as_program:
        if given.run is compare:  # it only waits for its worker, so it can save its results
            signal.signal(signal.SIGTERM, signal.default_int_handler)
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            _watch_for_interrupts()
    output = _Deferring(sys.stdout)
    with redirect_stdout(output if getattr(given, "output", None) else sys.stdout):
        code: ExitCode = given.run(given)
    if output.error is not None:
        raise output.error
    return code


def main(argv: Sequence[str] | None = None) -> int:
    try:
        try:
            return _run(argv)
        finally:  # also after --help, which exits
            sys.stdout.flush()
    except (qb.Error, MemoryError) as error:
        complain(error if isinstance(error, qb.Error) else "out of memory")
        return ExitCode.BAD_INPUT
    except KeyboardInterrupt:
        return ExitCode.INTERRUPTED
    except OSError as error:  # of the standard output; files raise our own errors
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        # The reader has seen enough, as with `| head`. Windows calls that an invalid argument.
        if isinstance(error, BrokenPipeError) or (os.name == "nt" and error.errno == errno.EINVAL):
            return ExitCode.PIPE_CLOSED
        complain(error)
        return ExitCode.BAD_INPUT
