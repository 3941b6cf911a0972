"""A route at work: problems go forward through its passes, and outcomes come back."""

from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np

from qpbridge.passes.base import Rewrite
from qpbridge.planning import registry
from qpbridge.planning.adapter import Request, StatefulAdapter
from qpbridge.planning.search import Route
from qpbridge.problem.answers import Outcome, Point, Status, sizes
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import ConfigError, Error, unknown
from qpbridge.problem.quadratic import QP, SOCP


class Pipeline:
    """Keeps each rewrite and the adapter, so that a second run repeats no work on matrices."""

    def __init__(self, route: Route) -> None:
        self.route = route
        self.adapter = registry.load(route.backend)
        self.backend_seconds = 0.0
        self._loaded: tuple[Problem, object] | None = None  # the last problem, and the state
        self._rewrites: dict[int, Rewrite[Problem]] = {}

    def rewrite(self, index: int, problem: Problem) -> Rewrite[Problem]:
        """Apply the pass at `index`, or bring its last rewrite up to date."""
        rewrite = self._rewrites.get(index)
        if rewrite is None or rewrite.source is not problem:
            step, _ = self.route.steps[index]
            rewrite = (rewrite and rewrite.update(problem)) or step.rewrite(problem)
            self._rewrites[index] = rewrite
        return rewrite

    def rewrite_all(self, problem: Problem) -> list[Problem]:
        """Return the problem after each pass."""
        problems = [problem]
        for index in range(len(self.route.steps)):
            problems.append(self.rewrite(index, problems[-1]).problem)
        return problems[1:]

    def run(self, problem: Problem, request: Request) -> Outcome:
        """Solve, and return the outcome in the problem's own terms."""
        deadline = perf_counter() + request.time_limit
        try:
            outcome = self._from(0, request, deadline, problem, request.start)
        except Error:
            raise
        except ValueError as error:  # LAPACK's: rounding broke a forecast rank, or data overflowed
            return Outcome(Status.FAILED, message=f"a pass broke down: {error}")
        finite = outcome.point is None or outcome.point._is_finite()
        return outcome if finite else replace(outcome, point=None)

    def _from(
        self, index: int, request: Request, deadline: float, problem: Problem, start: Point | None
    ) -> Outcome:
        if index < len(self.route.steps):
            rest = partial(self._from, index + 1, request, deadline)
            return self.rewrite(index, problem).run(rest, start)
        if isinstance(problem, SOCP) and not len(problem.cones):
            problem = problem._as(QP)  # which is what its traits say
        began = perf_counter()
        if began >= deadline:
            return Outcome(Status.LIMIT, message="the time limit was reached")
        try:
            return self._call(problem, replace(request, time_limit=deadline - began, start=start))
        finally:
            self.backend_seconds += perf_counter() - began

    def _call(self, problem: Problem, request: Request) -> Outcome:
        """The boundary: whatever a backend raises or returns, only a sound outcome leaves."""
        try:
            known = self.adapter.option_names() if request.options else None
            for name in request.options:
                if known is not None and name not in known:
                    raise ConfigError(unknown(f"{self.adapter.name} option", name, known))
            outcome = self._solve(problem, request)
            if outcome.point is not None:
                for name, length in sizes(problem).items():
                    shape = np.shape(getattr(outcome.point, name))
                    if shape != (length,):
                        raise ValueError(f"{name} came back with shape {shape}, not ({length},)")
        except (ConfigError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # noqa: BLE001  (a panic in Rust is no Exception)
            return Outcome(Status.FAILED, message=f"{type(error).__name__}: {error}")
        if outcome.point is not None and not outcome.point._is_finite():
            return replace(outcome, point=None)
        return outcome

    def _solve(self, problem: Problem, request: Request) -> Outcome:
        adapter, loaded, self._loaded = self.adapter, self._loaded, None
        if not isinstance(adapter, StatefulAdapter):
            return adapter.solve(problem, request)
        fits = loaded is not None and loaded[0]._same_structure(problem)
        if loaded and fits and adapter.update(loaded[1], problem, request):
            state = loaded[1]
        else:
            state = adapter.set_up(problem, request)
        outcome = adapter.run(state, problem, request)
        if outcome.status is not Status.FAILED:
            self._loaded = problem, state
        return outcome
