"""The arguments of each subcommand."""

import re
from argparse import (
    Action,
    ArgumentParser,
    ArgumentTypeError,
    Namespace,
    RawDescriptionHelpFormatter,
)
from collections.abc import Callable
from pathlib import Path
from typing import Any

import qpbridge as qb
from qpbridge._tables import Table
from qpbridge.cli import commands
from qpbridge.formats import CONE_SECTIONS, READERS, storage
from qpbridge.planning import registry

_FILE = f"a problem: {', '.join(READERS)}, with or without .gz"
_NAMES = "NAME[,NAME]"

_SECONDS = {"": 1.0, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0}
_BYTES = {"": 1.0, "b": 1.0} | {
    prefix + ending: float(base**power)
    for power, prefix in enumerate("kmgt", 1)
    for ending, base in (("", 1000), ("b", 1000), ("ib", 1024))
}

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
        if run is not commands.backends:
            lifted = "read a file even if it declares, or unpacks to, far more than it holds"
            own.add_argument(
                "--no-size-limits", dest="size_limits", action="store_false", help=lifted
            )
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
    forms = "how MPS states cones: qcmatrix (Gurobi, CPLEX; the default) or csection (MOSEK)"
    convert.add_argument(
        "--cones", type=str.lower, choices=CONE_SECTIONS, default="qcmatrix", help=forms
    )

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
    _add_settings(compare, "the backends to compare (default: all)", seconds="10s")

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
        "-b",
        "--backend",
        "--backends",
        type=_backends,
        action="extend",
        metavar=_NAMES,
        help=backends,
    )
    _add_tolerances(command)
    via = f"passes that the route must have: {', '.join(_passes())}. Alone, it describes them"
    add("--via", type=_names, nargs="?", action=_Via, metavar=_NAMES, help=via)
    time = f"for each solve, as in 10, 500ms or 2min (default: {seconds})"
    add("--time-limit", type=_time, metavar="TIME", help=time)
    add("--max-iter", type=int, metavar="N", help="for each run of a backend")
    memory = "for dense matrices, as in 5e8, 500MB or 4GiB (default: 2GB)"
    add("--memory-limit", type=_size, metavar="SIZE", help=memory)
    add(
        "--no-refine",
        dest="refine",
        action="store_false",
        default=None,
        help="do not refine answers",
    )
    add("-v", "--verbose", action="store_true", default=None, help="print each backend's log")


def _passes() -> dict[str, str]:
    """Return the first line of each pass's documentation, by its name."""
    texts = {step.name: type(step).__doc__ or "" for step in registry.passes()}
    return {name: text.strip().partition("\n")[0] for name, text in texts.items()}


class _Via(Action):
    def __call__(
        self, parser: ArgumentParser, namespace: Namespace, values: Any, _: str | None = None
    ) -> None:
        if values is None:
            print(Table(("pass", "what it does"), list(_passes().items())))
            parser.exit()
        namespace.via = [*(namespace.via or ()), *values]


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _backends(text: str) -> list[str]:
    """Take a name in any case, unless it is a backend's as it stands."""
    known = [*registry.names(), registry.AUTO]
    spelled = {name.lower(): name for name in known}
    parts = (name.partition(":") for name in _names(text))
    return [
        (name if name in known else spelled.get(name.lower(), name)) + colon + variant
        for name, colon, variant in parts
    ]


def _time(text: str) -> float:
    return _quantity(text, _SECONDS, "a time, such as 10, 10s, 500ms, 2min or 1h")


def _size(text: str) -> float:
    return _quantity(text, _BYTES, "a size, such as 2e9, 500MB, 2GB or 4GiB")


def _quantity(text: str, units: dict[str, float], expected: str) -> float:
    unit = re.sub(r".*[\d.\s]|.*inf(inity)?", "", text.strip().lower())
    try:
        return float(text.strip().lower().removesuffix(unit)) * units[unit]
    except (KeyError, ValueError):
        raise ArgumentTypeError(f"{text!r} is not {expected}") from None


def _page(path: str) -> str:
    if storage.extension(Path(path)) != ".html":
        raise ArgumentTypeError(f"{path}: the name must end in .html")
    return path
