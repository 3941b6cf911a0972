"""From bounds to rows of G."""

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
from qpbridge.size_rules import DENSE_UP_TO


class BoundsToRows(Pass):
    """Each variable with a finite bound gets a row of the identity under G.

    Applies to any problem with bounds. The multipliers of the new rows come back as z_box.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP([[2, 1], [1, 2]], [-3, -3], lb=0)
        >>> qb.passes.BoundsToRows().apply(problem).problem
        <QP: n=2, inequalities=2, equalities=0>
    """

    name = "bounds_to_rows"

    def forecast(self, traits: Traits) -> Forecast | str:
        if not traits.bounded:
            return "a finite bound"
        result = traits.with_bounds_as_rows()
        return Forecast(
            result, "the bounds become rows of G", PER_ENTRY * result.constraint_entries
        )

    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        bounded = np.flatnonzero(np.isfinite(problem.lb) | np.isfinite(problem.ub))
        rows: Matrix = mx.selection(bounded, problem.n)
        if len(bounded) * problem.n <= DENSE_UP_TO:
            rows = mx.like(problem.G, rows)
        return _AsRows(problem, bounded, mx.stack([problem.G, rows]))


@dataclass(frozen=True, eq=False)
class _AsRows(Rewrite[Problem]):
    bounded: Indices
    G: Matrix

    def build(self) -> Problem:
        source = self.source
        return source.derived(
            G=self.G,
            h_lower=np.concatenate([source.h_lower, source.lb[self.bounded]]),
            h=np.concatenate([source.h, source.ub[self.bounded]]),
            lb=inputs.filled(source.n, -inf),
            ub=inputs.filled(source.n, inf),
        )

    def forward(self, point: Point) -> Point:
        z = np.concatenate([point.z, point.z_box[self.bounded]])
        return replace(point, z=z, z_box=np.zeros(self.source.n))

    def back(self, point: Point) -> Point:
        m = len(self.source.h)
        z_box = mx.scatter(point.z[m:], self.bounded, self.source.n)
        return replace(point, z=point.z[:m], z_box=z_box)
