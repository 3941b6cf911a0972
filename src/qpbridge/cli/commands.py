"""What each subcommand does. The docstrings are their help."""

import sys
from argparse import Namespace
from enum import IntEnum

import numpy as np

import qpbridge as qb
from qpbridge._tables import printable
from qpbridge.solving.config import resolve
from qpbridge.solving.settings import Settings

# A comparison includes backends that suit a problem badly, and should not wait long for them.
COMPARE_SECONDS = 10.0


class ExitCode(IntEnum):
    SUCCESS = 0
    NOT_OPTIMAL = 1
    BAD_INPUT = 2
    INTERRUPTED = 130


def solve(arguments: Namespace) -> ExitCode:
    """Solve a problem and print the checked answer."""
    solution = qb.solve(qb.read(arguments.file), arguments.backend, config=_config(arguments))
    lines = {
        "status": str(solution.status),
        "message": solution.message,
        "backend": solution.backend,
        "route": " > ".join(solution.route) or "direct",
        "time": f"{1e3 * solution.timings.total:.2f} ms",
    }
    if solution.x is not None and solution.residuals is not None:
        residuals = solution.residuals._asdict().items()
        lines["objective"] = f"{solution.objective:.12g}"
        lines["residuals"] = ", ".join(f"{name} {value:.1e}" for name, value in residuals)
        lines["x"] = np.array2string(solution.x, 100, threshold=100, prefix=" " * 11)
    print("\n".join(f"{name:<11}{text}" for name, text in lines.items() if text))
    return ExitCode.SUCCESS if solution.status is qb.Status.OPTIMAL else ExitCode.NOT_OPTIMAL


def explain(arguments: Namespace) -> ExitCode:
    """Print the route that a problem would take, and why."""
    print(qb.plan(qb.read(arguments.file), arguments.backend, config=_config(arguments)))
    return ExitCode.SUCCESS


def compare(arguments: Namespace) -> ExitCode:
    """Solve problems on every backend and print a table for each."""
    code, config = (
        ExitCode.SUCCESS,
        qb.Config(time_limit=COMPARE_SECONDS)._under(_config(arguments)),
    )
    for file in arguments.files:
        try:
            problem = qb.read(file)
            print(f"{printable(file)}: {problem.traits}", flush=True)
        except (qb.FormatError, qb.ProblemError) as error:  # the other files still count
            complain(error if isinstance(error, qb.FormatError) else f"{file}: {error}")
            code = ExitCode.BAD_INPUT
            continue
        comparison = qb.compare(problem, arguments.backend, config=config)
        print(comparison, end="\n\n", flush=True)
        if all(s.status is not qb.Status.OPTIMAL for s in comparison.solutions.values()):
            code = max(code, ExitCode.NOT_OPTIMAL)
    return code


def backends(arguments: Namespace) -> ExitCode:
    """List the backends, what each takes, and whether it is installed."""
    print(qb.backends())
    return ExitCode.SUCCESS


def complain(error: object) -> None:
    print(f"qpbridge: {printable(str(error))}", file=sys.stderr)


def _config(arguments: Namespace) -> qb.Config:
    given = {name: getattr(arguments, name, None) for name in Settings.__annotations__}
    return resolve(None, arguments.config, {k: v for k, v in given.items() if v is not None})
