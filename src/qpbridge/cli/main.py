"""The `qpbridge` command: from errors and signals to exit codes."""

import io
import os
import signal
import sys
from collections.abc import Sequence

import qpbridge as qb
from qpbridge.cli import arguments
from qpbridge.cli.commands import ExitCode, compare, complain


def main(argv: Sequence[str] | None = None) -> int:
    given = arguments.parser().parse_args(argv)
    if argv is None:  # as a program, and not inside someone else's
        if given.run is compare:  # it only waits for its worker, so it can save its results
            signal.signal(signal.SIGTERM, signal.default_int_handler)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # for names beyond the code page
    try:
        code: ExitCode = given.run(given)
        sys.stdout.flush()
    except (qb.Error, MemoryError) as error:
        complain(error if isinstance(error, qb.Error) else "out of memory")
        return ExitCode.BAD_INPUT
    except KeyboardInterrupt:
        return ExitCode.INTERRUPTED
    except OSError as error:  # of the standard output; files raise our own errors
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # the reader has seen enough, as with `| head`
            return ExitCode.PIPE_CLOSED
        complain(error)
        return ExitCode.BAD_INPUT
    return code
