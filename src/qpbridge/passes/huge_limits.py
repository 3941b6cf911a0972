"""The part of `presolve` that leaves out huge finite limits, until one turns out to matter."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import numpy as np

from qpbridge.kernels.data import HUGE
from qpbridge.passes.base import Chained, Rest, Rewrite, SameVariables
from qpbridge.problem.answers import Outcome, Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.derived import derived
from qpbridge.problem.facts import structure_of
from qpbridge.problem.stacked import StackedConstraints

Reduce = Callable[[Problem], Rewrite[Problem]]


def without_huge_limits(problem: Problem, reduce: Reduce) -> Rewrite[Problem]:
    """Apply `reduce` to the problem without its huge limits."""
    if not structure_of(problem).huge_limits:
        return reduce(problem)
    relaxed = _Relaxed(problem)
    return _Watched(problem, relaxed, reduce(relaxed.problem), reduce)


@dataclass(frozen=True, eq=False)
class _Relaxed(SameVariables[Problem]):
    def build(self) -> Problem:
        source = self.source
        return derived(
            source,
            h=np.where(source.h >= HUGE, inf, source.h),
            ub=np.where(source.ub >= HUGE, inf, source.ub),
            h_lower=np.where(source.h_lower <= -HUGE, -inf, source.h_lower),
            lb=np.where(source.lb <= -HUGE, -inf, source.lb),
        )


@dataclass(frozen=True, eq=False)
class _Watched(Chained):
    reduce: Reduce

    def run(self, rest: Rest, start: Point | None) -> Outcome:
        outcome = super().run(rest, start)
        if outcome.status is Status.UNBOUNDED or self._violates(outcome):
            return self.reduce(self.source).run(rest, start)
        return outcome

    def _violates(self, outcome: Outcome) -> bool:
        if outcome.point is None or outcome.status is Status.INFEASIBLE:
            return False
        constraints = StackedConstraints(self.source)
        values = constraints.evaluate(np.ascontiguousarray(outcome.point.x))[0]
        above, below = np.maximum(constraints.upper, HUGE), np.minimum(constraints.lower, -HUGE)
        return bool(((values > above) | (values < below)).any())
