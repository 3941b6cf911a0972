"""A route at work: problems go forward through its passes, and outcomes come back."""

import os
from dataclasses import replace
from functools import partial
from math import inf
from time import perf_counter
from typing import cast

import numpy as np

from qpbridge.kernels.data import is_point
from qpbridge.passes.base import Rewrite
from qpbridge.planning import options, registry
from qpbridge.planning.adapter import Request, StatefulAdapter
from qpbridge.planning.search import Route
from qpbridge.problem.answers import Outcome, Point, Status, is_finite, parts_of, sizes
from qpbridge.problem.base import Problem
from qpbridge.problem.derived import converted
from qpbridge.problem.errors import ConfigError, Error
from qpbridge.problem.facts import has_cones, same_shapes, same_structure
from qpbridge.problem.quadratic import QP, SOCP
from qpbridge.support.interruptions import reraise_interruption

# An entry for each fork that has led to this process.
_forks: list[None] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _forks.append(None))


class Pipeline:
    """Keeps each rewrite and the backend's state, so a second run repeats no work on matrices."""

    def __init__(self, route: Route, *, repeated: bool = False) -> None:
        self.route, self.repeated = route, repeated
        self.adapter = registry.load(route.backend)
        self.backend_seconds = 0.0  # of the last run
        self._loaded: tuple[Problem, object] | None = None  # the last problem, and the state
        self._forks = len(_forks)  # of the process that the state belongs to
        self._rough = False
        self._rewrites: dict[int, Rewrite[Problem]] = {}

    def rewrite(self, index: int, problem: Problem) -> Rewrite[Problem]:
        """Apply the pass at `index`, or bring its last rewrite up to date."""
        rewrite = self._rewrites.get(index)
        if rewrite is None or rewrite.source is not problem:
            step, _ = self.route.steps[index]
            updated = None if rewrite is None else rewrite.update(problem)
            rewrite = self._rewrites[index] = updated or step.rewrite(problem)
        return rewrite

    def rewrite_all(self, problem: Problem) -> list[Problem]:
        """Return the problem after each pass."""
        problems = [problem]
        for index in range(len(self.route.steps)):
            problems.append(self.rewrite(index, problems[-1]).problem)
        return problems[1:]

    def run(self, problem: Problem, request: Request, *, rough: bool = False) -> Outcome:
        """Solve, and return the outcome in the problem's own terms.

        With `rough`, only the active set is wanted, so a pass that iterates takes one step.
        """
        self.backend_seconds, self._rough = 0.0, rough
        if not self.route.steps:
            return self._call(problem, request)
        deadline = perf_counter() + request.time_limit
        try:
            outcome = self._from(0, request, deadline, problem, request.start)
        except Error:
            raise
        except ValueError as error:  # LAPACK's: rounding broke a forecast rank, or data overflowed
            reraise_interruption(error)
            return Outcome(Status.FAILED, message=f"a pass broke down: {error}")
        return outcome if outcome.point is None else _sound(problem, outcome, outcome.point)

    def _from(
        self, index: int, request: Request, deadline: float, problem: Problem, start: Point | None
    ) -> Outcome:
        if index < len(self.route.steps):
            rest = partial(self._from, index + 1, request, deadline)
            rewrite = self.rewrite(index, problem)
            if self._rough and self.route.steps[index][0].iterates:
                return Rewrite.run(rewrite, rest, start)
            return rewrite.run(rest, start)
        if deadline < inf or start is not request.start:
            request = replace(request, time_limit=deadline - perf_counter(), start=start)
        return self._call(problem, request)

    def _call(self, problem: Problem, request: Request) -> Outcome:
        """The boundary: whatever a backend raises or returns, only a sound outcome leaves."""
        if request.time_limit <= 0.0:
            return Outcome(Status.LIMIT, message="the time limit was reached")
        if type(problem) is SOCP and not has_cones(problem):
            problem = converted(problem, QP)  # which is what its traits say
        if _forks:
            request = replace(request, forked=True)
            if self._forks != len(_forks):
                self._loaded, self._forks = None, len(_forks)
        began = perf_counter()
        try:
            if request.options:
                options.require_known(self.adapter, request.options)
            outcome = self._solve(problem, request)
            if outcome.point is not None:
                outcome = _sound(problem, outcome, outcome.point)
        except BaseException as error:  # noqa: BLE001  (a panic in Rust is no Exception)
            # The next backend would run out of memory too, and Clarabel then aborts the process.
            reraise_interruption(error, ConfigError, MemoryError)
            causes = f"{type(error).__name__}: {error}", registry.outdated(self.adapter.name)
            outcome = Outcome(Status.FAILED, message="; ".join(filter(None, causes)))
        self.backend_seconds += perf_counter() - began
        if request.options and outcome.status is _FAILED:
            options.require_accepted(self.adapter, request.options)
        return outcome

    def _solve(self, problem: Problem, request: Request) -> Outcome:
        adapter, loaded, self._loaded = self.adapter, self._loaded, None
        if not adapter.stateful:
            return adapter.solve(problem, request)
        adapter = cast("StatefulAdapter[object]", adapter)
        last, state = loaded or (None, None)
        if last is None:
            updated = False
        elif same_structure(last, problem):
            updated = adapter.update(state, problem, request)
        else:
            updated = same_shapes(last, problem) and adapter.update_matrices(
                state, problem, request
            )
        if not updated:
            state = adapter.set_up(problem, request)
        outcome = adapter.run(state, problem, request)
        if outcome.status is not _FAILED:
            self._loaded = problem, state
        return outcome


_FAILED = Status.FAILED


def _sound(problem: Problem, outcome: Outcome, point: Point) -> Outcome:
    """Return the outcome with clean arrays, or without a point that is not finite."""
    if is_point(problem, point):
        return outcome
    for name, length in sizes(problem).items():
        if (shape := np.shape(getattr(point, name))) != (length,):
            raise ValueError(f"{name} came back with shape {shape}, not ({length},)")
    point = Point.of(problem, *parts_of(point))
    return replace(outcome, point=point if is_finite(point) else None)
