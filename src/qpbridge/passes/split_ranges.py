"""From two-sided rows to one-sided ones."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from qpbridge.passes.base import PER_ENTRY, Forecast, Pass, Rewrite
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.matrices import Indices, Matrix
from qpbridge.problem.traits import Traits


class SplitRanges(Pass):
    """l <= g'x <= h becomes g'x <= h and −g'x <= −l, or a row of A where l = h.

    Applies where some h_lower is finite. Sides without a finite limit are left out. A row's
    multiplier comes back as the difference of its two.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP(None, [1, 1], G=[[1, 1]], h_lower=0, h=1)
        >>> qb.passes.SplitRanges().apply(problem).problem
        <QP: n=2, inequalities=2, equalities=0>
    """

    name = "split_ranges"

    def forecast(self, traits: Traits) -> Forecast | str:
        if not traits.lower_limits:
            return "a row with a finite h_lower"
        growth = 1.0 + traits.two_sided / (traits.rows or 1)
        result = traits._replace(
            inequalities=traits.inequalities + traits.two_sided - 2 * traits.fixed_rows,
            lower_limits=0,
            two_sided=0,
            fixed_rows=0,
            equalities=traits.equalities + traits.fixed_rows,
            constraint_entries=int(growth * traits.constraint_entries),
        )
        reason = "each finite limit gets a one-sided row, and equal limits an equality"
        return Forecast(result, reason, PER_ENTRY * result.constraint_entries)

    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        G, equal = problem.G, problem.h_lower == problem.h
        upper = np.flatnonzero(np.isfinite(problem.h) & ~equal)
        lower = np.flatnonzero(np.isfinite(problem.h_lower) & ~equal)
        split = mx.stack([mx.take_rows(G, upper), mx.canonical(-mx.take_rows(G, lower))])
        A = mx.stack([problem.A, mx.take_rows(G, equal)])
        return _Split(problem, upper, lower, np.flatnonzero(equal), split, A)


@dataclass(frozen=True, eq=False)
class _Split(Rewrite[Problem]):
    upper: Indices
    lower: Indices
    equal: Indices
    G: Matrix
    A: Matrix

    def build(self) -> Problem:
        source = self.source
        h = np.concatenate([source.h[self.upper], -source.h_lower[self.lower]])
        b = np.concatenate([source.b, source.h[self.equal]])
        return source.derived(G=self.G, h=h, h_lower=inputs.filled(len(h), -inf), A=self.A, b=b)

    def forward(self, point: Point) -> Point:
        z = np.maximum(np.concatenate([point.z[self.upper], -point.z[self.lower]]), 0.0)
        return replace(point, z=z, y=np.concatenate([point.y, point.z[self.equal]]))

    def back(self, point: Point) -> Point:
        p, k = len(self.source.b), len(self.upper)
        z = mx.scatter(point.z[:k], self.upper, len(self.source.h))
        z[self.lower] -= point.z[k:]
        z[self.equal] = point.y[p:]
        return replace(point, z=z, y=point.y[:p])
