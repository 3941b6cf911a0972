"""The arguments of each subcommand."""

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
from qpbridge.cli import commands
from qpbridge.formats import CONE_SECTIONS, READERS, storage
from qpbridge.planning import registry
from qpbridge.solving import spellings
from qpbridge.support.tables import Table

_FILE = f"a problem: {', '.join(READERS)}, with or without .gz"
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
            own.add_argument("file", type=_one_file, metavar="FILE", help=_FILE)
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
    add("--record", metavar="FOLDER", help="save each problem that is solved there")
    relax = "if infeasible, move constraints as little as needed, and solve that problem"
    add("--relax", action="store_true", help=relax)
    soft = "with --relax, what may move: G, A, bounds, cones or names (default: G,A)"
    add("--soft", type=spellings.names, action="extend", metavar=_NAMES, help=soft)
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
    config = "or a .toml config, which becomes a contender"
    add("files", nargs="+", metavar="FILE", help=f"{_FILE}; or a folder of them; {config}")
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
    add("--route", action="append", type=spellings.names, metavar=_NAMES, help=route)
    sequence = "take the files as the steps of one loop, and replay them warm"
    add("--sequence", action="store_true", help=sequence)
    deadline = "with --sequence, count the steps that take longer, as in 2ms"
    add("--deadline", type=_typed(spellings.seconds), metavar="TIME", help=deadline)
    add("--repeats", type=int, metavar="N", help="timings of each run (default: 3 if under 1 s)")
    _add_settings(
        compare, "the backends or .toml configs to compare (default: auto and all)", seconds="10s"
    )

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
        type=spellings.backends,
        action="extend",
        metavar=_NAMES,
        help=backends,
    )
    _add_tolerances(command)
    via = f"passes that the route must have: {', '.join(_passes())}. Alone, it describes them"
    add("--via", type=spellings.names, nargs="?", action=_Via, metavar=_NAMES, help=via)
    time = f"for each solve, as in 10, 500ms or 2min (default: {seconds})"
    add("--time-limit", type=_typed(spellings.seconds), metavar="TIME", help=time)
    add("--max-iter", type=int, metavar="N", help="for each run of a backend")
    add("--max-attempts", type=int, metavar="N", help="runs of a backend, for each solve")
    memory = "for dense matrices, as in 5e8, 500MB or 4GiB (default: 2GB)"
    add("--memory-limit", type=_typed(spellings.size), metavar="SIZE", help=memory)
    add(
        "--no-refine",
        dest="refine",
        action="store_false",
        default=None,
        help="do not refine answers",
    )
    least_norm = "of all minimisers, give the one of least norm"
    add("--least-norm", action="store_true", default=None, help=least_norm)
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


def _typed(parse: Callable[[str], float]) -> Callable[[str], float]:
    def checked(text: str) -> float:
        try:
            return parse(text)
        except qb.ConfigError as error:
            raise ArgumentTypeError(str(error)) from None

    return checked


def _one_file(path: str) -> str:
    first, *others = storage.expanded(path)
    if others:
        raise ArgumentTypeError(f"{path} matches {1 + len(others)} files; this command takes one")
    return str(first) if first != Path(path) else path


def _page(path: str) -> str:
    if storage.extension(Path(path)) != ".html":
        raise ArgumentTypeError(f"{path}: the name must end in .html")
    return path
