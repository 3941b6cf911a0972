"""One row of a comparison."""

from copy import copy
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from time import perf_counter
from typing import NamedTuple

import numpy as np

from qpbridge.comparing.steps import CHECKED, Steps
from qpbridge.kernels.data import Work
from qpbridge.planning import registry
from qpbridge.planning.pipeline import Pipeline
from qpbridge.problem.answers import Status
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import BackendNotInstalledError, UnsupportedError
from qpbridge.problem.facts import has_cones
from qpbridge.problem.quadratic import QP
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Config, backends_of
from qpbridge.solving.runs import first_route, run
from qpbridge.solving.session import first_guess
from qpbridge.solving.solve import solve_with
from qpbridge.support.interruptions import reraise_interruption
from qpbridge.verify.balance import RotatedConeScaling
from qpbridge.verify.projection import assess_fully

SKIPPED = "skipped"


class Contender(NamedTuple):
    """A backend, the passes that its route must contain, and the name of its config if any."""

    backend: str
    via: tuple[str, ...]
    name: str = ""

    def __str__(self) -> str:
        label = self.name or self.backend
        return f"{label} via {'+'.join(self.via)}" if self.via else label


class Alone(NamedTuple):
    """One run of the solver itself, at `tol` or as its options say, with no refinement.

    `status` is the solver's own claim. `error` is what the check finds in its point.
    """

    status: str
    seconds: float | None = None
    error: float | None = None


class NoSolution(NamedTuple):
    """Why a run gave no `Solution`: it was skipped or stopped, or it crashed."""

    status: str
    message: str


@dataclass(frozen=True)
class Run:
    """One problem on one backend and route.

    `status` is that of the solution, or "skipped". `error` is the check's worst relative error, and
    `unrefined` the largest residual of the backend's own first answer. `seconds` is the best of
    `repeats` whole solves, `backend_seconds` the backend's part of it, and `overhead_seconds` the
    rest. `alone` is the solver's own run. What a run did not produce is None.

    A run of a sequence has `steps`. Its times are those of all steps, and its solution the last.
    """

    problem: str
    backend: str
    via: tuple[str, ...]
    status: str
    route: tuple[str, ...] | None = None
    objective: float | None = None
    primal: float | None = None
    dual: float | None = None
    gap: float | None = None
    error: float | None = None
    unrefined: float | None = None
    seconds: float | None = None
    backend_seconds: float | None = None
    repeats: int = 0
    message: str = ""
    solution: Solution | None = field(default=None, repr=False)
    name: str = ""
    alone: Alone | None = None
    steps: Steps | None = None

    @property
    def overhead_seconds(self) -> float | None:
        """The time outside the backend: planning, passes, refinement and the check."""
        if self.seconds is None or self.backend_seconds is None:
            return None
        return max(self.seconds - self.backend_seconds, 0.0)

    @property
    def _contender(self) -> Contender:
        return Contender(self.backend, self.via, self.name)

    @property
    def solved(self) -> bool:
        return self.status in CHECKED

    @property
    def _route_text(self) -> str:
        if self.solution is None:
            return ""
        chosen = [] if self.solution.backend == self.backend else [self.solution.backend]
        return " > ".join([*self.solution.route, *chosen]) or "direct"


def as_run(
    problem: str,
    contender: Contender,
    result: Solution | NoSolution,
    alone: Alone | None,
    repeats: int,
) -> Run:
    backend, via, name = contender
    if isinstance(result, NoSolution):
        return Run(problem, backend, via, str(result.status), message=result.message, name=name)
    own = [a for a in result.attempts if (a.backend, a.route) == (result.backend, result.route)]
    errors = [attempt.error for attempt in own if attempt.error is not None]
    primal, dual, gap = result.residuals or (None, None, None)
    raw = own[0].raw_residuals if own else None
    return Run(
        problem, backend, via, str(result.status), result.route, result.objective,
        primal, dual, gap,
        min(errors) if errors and result.x is not None else None, max(raw) if raw else None,
        *result.timings, repeats, result.message, result, name, alone,
    )  # fmt: skip


def attempt(problem: Problem, config: Config) -> Solution | NoSolution:
    """Solve a copy, so that no run gains from what another measured."""
    warm_up(backends_of(config)[0])
    try:
        return solve_with(copy(problem), config)
    except (UnsupportedError, BackendNotInstalledError) as error:
        return skip(problem, config, error)


def skip(problem: Problem, config: Config, error: Exception) -> NoSolution:
    name = backends_of(config)[0]
    missing = [i.capabilities for i in registry.backends() if i.name == name and not i.installed]
    if has_cones(problem) and any(takes and not takes.cones for takes in missing):
        return NoSolution(SKIPPED, f"{name} is not installed, and takes no cones")
    return NoSolution(SKIPPED, str(error))


def attempt_alone(problem: Problem, config: Config) -> Alone:
    """Run the first route once. Its passes only state the problem as the solver takes it."""
    problem = copy(problem)
    pipeline = Pipeline(first_route(problem.traits, config, repeated=False).route)
    start, deadline = first_guess(problem, config), Work(config.time_limit, perf_counter()).deadline
    with np.errstate(all="ignore"):  # backends return garbage at times
        ran = run(pipeline, problem, config, config.tol, start, deadline)
    status, point, error = ran.outcome.status, ran.outcome.point, None
    if point is not None and status not in (Status.INFEASIBLE, Status.UNBOUNDED):
        with np.errstate(all="ignore"):  # backends return garbage at times
            scaling = RotatedConeScaling.of(problem).at(point.x)
            point = scaling.constraints.tidy(scaling.carry(point, None))
            error = assess_fully(scaling.constraints, point, config.tol, None).error
    return Alone(str(status), ran.backend_seconds, error)


@cache
def warm_up(backend: str) -> None:
    """Import a backend, and what a solve loads on first use, so that no run is charged for it."""
    solve_with(QP([[1.0]], [1.0], lb=0.0), Config("nnls"))
    for name in registry.automatic() if backend == registry.AUTO else [backend]:
        try:
            import_module(registry.load(name).module or __name__)
        except Exception as error:  # noqa: BLE001  (someone else's code; the run will report it)
            reraise_interruption(error)
