"""The arguments of each subcommand."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable
from pathlib import Path

import qpbridge as qb
from qpbridge.cli import commands
from qpbridge.formats import FORMATS, storage

_FILE = f"a problem: {', '.join(FORMATS)}, with or without .gz"
_NAMES = "NAME[,NAME]"

_EXIT_CODES = """\
exit codes:
  0    success
  1    not optimal; for compare, a problem that no backend solved
  2    bad arguments, file or settings
  130  interrupted
  141  the reader of a pipe closed it
"""


def parser() -> ArgumentParser:
    top = ArgumentParser(
        prog="qpbridge",
        description="Solve least squares, QPs and SOCPs on any backend, with checked answers.",
        epilog=_EXIT_CODES,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or each new option would break someone's abbreviation
    )
    top.add_argument("--version", action="version", version=f"qpbridge {qb.__version__}")
    choices = top.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def command(run: Callable[[Namespace], int], example: str) -> ArgumentParser:
        own = choices.add_parser(
            run.__name__,
            help=run.__doc__,
            description=run.__doc__,
            epilog=f"example:\n  qpbridge {run.__name__} {example}\n\n{_EXIT_CODES}",
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        own.set_defaults(run=run)
        if run not in (commands.compare, commands.backends):
            own.add_argument("file", metavar="FILE", help=_FILE)
        return own

    one_backend = "a backend, or several to try in order (default: auto)"
    solve = command(commands.solve, "plan.qps --backend clarabel --output answer.json")
    _add_output(solve, "write the solution: .json, .csv, .npz or .mat")
    _add_settings(solve, one_backend)
    add = solve.add_argument
    relax = "if infeasible, move constraints as little as needed, and solve that problem"
    add("--relax", action="store_true", help=relax)
    soft = "with --relax, what may move: G, A, bounds, cones or names (default: G,A)"
    add("--soft", type=_names, action="extend", metavar=_NAMES, help=soft)
    norm = "with --relax, 2 spreads the moves and 1 makes few (default: 2)"
    add("--norm", type=int, choices=(1, 2), help=norm)

    _add_settings(command(commands.explain, "plan.qps --backend osqp"), one_backend)

    check = command(commands.check, "plan.qps answer.json")
    answer = "x, and any multipliers: .json, .csv, .npz, .mat, or .txt with the numbers of x"
    check.add_argument("answer", nargs="?", metavar="ANSWER", help=answer)
    check.add_argument("--json", action="store_true", help="print JSON")
    _add_tolerances(check)

    convert = command(commands.convert, "plan.qps plan.json.gz")
    convert.add_argument("target", metavar="TARGET", help="its extension names the format")

    compare = command(commands.compare, "problems/ --report report.html --output runs.csv")
    add = compare.add_argument
    add("files", nargs="+", metavar="FILE", help=f"{_FILE}; or a folder of them")
    _add_output(compare, "write the runs (.csv, .json) or the best config (.toml)")
    add(
        "--report",
        dest="output",
        action="append",
        type=_page,
        metavar="HTML",
        help="write a report",
    )
    route = "passes to force, or 'default'; give it once for each route to compare"
    add("--route", action="append", type=_names, metavar=_NAMES, help=route)
    add("--repeats", type=int, metavar="N", help="timings of each run (default: 3 if under 1 s)")
    _add_settings(compare, "the backends to compare (default: all)", seconds="10")

    command(commands.backends, "")
    return top


def _add_output(command: ArgumentParser, what: str) -> None:
    command.add_argument("--json", action="store_true", help="print JSON")
    command.add_argument(
        "-o", "--output", action="append", default=[], metavar="FILE", help=f"{what}; may repeat"
    )


def _add_tolerances(command: ArgumentParser) -> None:
    add = command.add_argument
    add("--config", metavar="TOML", help="a file of settings; the options here override it")
    add("--tol", type=float, help="relative tolerance of the check (default: 1e-8)")
    add("--abs-tol", type=float, help="also require the absolute residuals below this")


def _add_settings(command: ArgumentParser, backends: str, seconds: str = "none") -> None:
    add = command.add_argument
    add(
        "-b", "--backend", "--backends", type=_names, action="extend", metavar=_NAMES, help=backends
    )
    _add_tolerances(command)
    add(
        "--via",
        type=_names,
        action="extend",
        metavar=_NAMES,
        help="passes that the route must have",
    )
    add("--time-limit", type=float, metavar="SECONDS", help=f"for each solve (default: {seconds})")
    add("--max-iter", type=int, metavar="N", help="for each run of a backend")
    add("--memory-limit", type=float, metavar="BYTES", help="for dense matrices (default: 2e9)")
    add(
        "--no-refine",
        dest="refine",
        action="store_false",
        default=None,
        help="do not refine answers",
    )
    add("-v", "--verbose", action="store_true", default=None, help="print each backend's log")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _page(path: str) -> str:
    if storage.extension(Path(path)) != ".html":
        raise ArgumentTypeError(f"{path}: the name must end in .html")
    return path
