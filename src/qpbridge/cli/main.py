"""Arguments, errors and exit codes of the `qpbridge` command."""

import argparse
import os
import sys
from collections.abc import Sequence

import qpbridge as qb
from qpbridge.cli import commands
from qpbridge.cli.commands import ExitCode

_EPILOG = """\
exit codes: 0 success; 1 not optimal (for compare: on no backend); 2 bad arguments, file or settings
"""


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        code: ExitCode = arguments.run(arguments)
        sys.stdout.flush()
    except qb.Error as error:
        commands.complain(error)
        return ExitCode.BAD_INPUT
    except KeyboardInterrupt:
        return ExitCode.INTERRUPTED
    except BrokenPipeError:  # the reader has seen enough, as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return ExitCode.SUCCESS
    return code


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qpbridge",
        description="Solve least squares, QPs and SOCPs on any backend, with checked answers.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"qpbridge {qb.__version__}")
    choices = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for run in (commands.solve, commands.explain, commands.compare, commands.backends):
        command = choices.add_parser(
            run.__name__, help=run.__doc__, description=run.__doc__, epilog=_EPILOG
        )
        command.set_defaults(run=run)
        if run is commands.compare:
            command.add_argument("files", nargs="+", metavar="FILE", help=".mat or .npz files")
            _add_settings(command, "the backends to compare (default: all)")
        elif run is not commands.backends:
            command.add_argument("file", metavar="FILE", help="a .mat or .npz file")
            _add_settings(command, "a backend, or several to try in order (default: auto)")
    return parser


def _add_settings(command: argparse.ArgumentParser, backend_help: str) -> None:
    def names(text: str) -> list[str]:
        return [name.strip() for name in text.split(",")]

    add = command.add_argument
    listed = "NAME[,NAME]"
    add(
        "-b",
        "--backend",
        "--backends",
        type=names,
        action="extend",
        metavar=listed,
        help=backend_help,
    )
    add("--config", metavar="TOML", help="a file of settings; the options here override it")
    add(
        "--via",
        type=names,
        action="extend",
        metavar=listed,
        help="passes that the route must contain",
    )
    add("--tol", type=float, help="relative tolerance of the check (default: 1e-8)")
    add("--abs-tol", type=float, help="also require the absolute residuals below this")
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="for each solve (default: none; compare: 10)",
    )
    add("--max-iter", type=int, metavar="N", help="for each run of a backend")
    add("--memory-limit", type=float, metavar="BYTES", help="for dense matrices (default: 2e9)")
    add("-v", "--verbose", action="store_true", default=None, help="print each backend's log")
