"""`compare`: one problem on several backends."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Unpack

from qpbridge._tables import Table
from qpbridge.planning import registry
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.errors import BackendNotInstalledError, UnsupportedError
from qpbridge.problem.quadratic import QP
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Config, ConfigSource, resolve
from qpbridge.solving.settings import Settings
from qpbridge.solving.solve import solve_with

_NUMBERS = ("objective", "primal", "dual", "gap", "unrefined", "ms")


@dataclass(frozen=True, repr=False)
class Comparison:
    """Prints as a table. `skipped` gives the reason for each backend that could not run."""

    solutions: dict[str, Solution]
    skipped: dict[str, str]

    def __repr__(self) -> str:
        rows = [_row(name, solution) for name, solution in self.solutions.items()]
        rows += [
            (name, "", "skipped", *[""] * len(_NUMBERS), why) for name, why in self.skipped.items()
        ]
        return str(Table(("backend", "route", "status", *_NUMBERS, "note"), rows, _NUMBERS))


def compare(
    problem: Problem,
    backends: str | Sequence[str] | None = None,
    *,
    config: "ConfigSource | None" = None,
    **settings: Unpack[Settings],
) -> Comparison:
    """Solve a problem on each backend, by default all of them, with the same settings.

    "unrefined" is the largest residual of the backend's own first answer. The time is that of
    one checked solve. It leaves out importing the backend, and measuring the problem's traits,
    which all backends share.
    """
    require_problem(problem)
    shared = resolve(None, config, settings)
    names = registry.names() if backends is None else Config(backends)._backends
    problem.traits  # noqa: B018
    comparison = Comparison({}, {})
    for name in dict.fromkeys(names):
        try:
            solve_with(QP([[1.0]], [1.0], lb=0.0), Config(name))  # imports it
            comparison.solutions[name] = solve_with(problem, shared._under(Config(name)))
        except (UnsupportedError, BackendNotInstalledError) as error:
            comparison.skipped[name] = str(error)
    return comparison


def _row(name: str, solution: Solution) -> tuple[str, ...]:
    residuals = [f"{value:.1e}" for value in solution.residuals or ()] or [""] * 3
    own = (
        a for a in solution.attempts if (a.backend, a.route) == (solution.backend, solution.route)
    )
    raw = next((attempt.raw_residuals for attempt in own), None)
    return (
        name if name == solution.backend else f"{name} ({solution.backend})",
        " > ".join(solution.route) or "direct",
        solution.status,
        "" if solution.objective is None else f"{solution.objective:.10g}",
        *residuals,
        f"{max(raw):.1e}" if raw else "",
        f"{1e3 * solution.timings.total:.2f}",
        solution.message,
    )
