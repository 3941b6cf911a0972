"""The part of `presolve` that turns rows with one entry into bounds, and drops fixed variables."""

from dataclasses import dataclass
from math import inf

import numpy as np

from qpbridge.kernels.views import product
from qpbridge.passes.base import Rewrite
from qpbridge.passes.row_space import CONSISTENT
from qpbridge.passes.substitution import shifted
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Indices, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.verify.stacked import StackedConstraints


def without_fixed_variables(problem: Problem) -> Rewrite[Problem] | None:
    """Return the rewrite, or None if there is nothing to do."""
    constraints, n = StackedConstraints(problem), problem.n
    single = mx.row_counts(constraints.matrix) == 1
    if not problem._sizes.bounded:  # the backend may take none, so only equalities fix variables
        single &= constraints.equal[: constraints.rows]
    rows = np.flatnonzero(single)
    _, columns, factors = mx.triplets(mx.take_rows(constraints.matrix, rows))
    # The bounds themselves are the last candidates, numbered as in `StackedConstraints`.
    givers = np.append(rows, constraints.rows + np.arange(n))
    columns, factors = np.append(columns, np.arange(n)), np.append(factors, np.ones(n))
    ends = np.array([constraints.lower[givers] / factors, constraints.upper[givers] / factors])
    ends = np.where(factors > 0.0, ends, ends[::-1])

    def tightest(values: Vector) -> Indices:
        order = np.lexsort((values, columns))
        return order[np.searchsorted(columns[order], np.arange(n))]

    low, high = tightest(-ends[0]), tightest(ends[1])
    lb, ub = ends[0, low], ends[1, high]
    fixed = lb == ub
    # Crossed limits stay rows, for the backend to refute. And a problem needs a variable.
    if (lb > ub).any() or not (len(rows) or fixed.any()) or fixed.all():
        return None
    return _Fixed(
        problem, lb, ub, np.flatnonzero(~fixed), np.flatnonzero(~single),
        np.array([givers[low], givers[high]]), np.array([factors[low], factors[high]]),
    )  # fmt: skip


@dataclass(frozen=True, eq=False)
class _Fixed(Rewrite[Problem]):
    lb: Vector
    ub: Vector
    free: Indices
    rows: Indices  # of [G; A], that stay
    givers: Indices  # the constraint behind each lower and upper bound
    factors: Vector  # and its entry

    def update(self, source: Problem) -> None:
        return None  # what is fixed depends on the values of the limits

    @property
    def _origin(self) -> Vector:
        return np.where(self.lb == self.ub, self.lb, 0.0)

    def build(self) -> Problem:
        source, free, x0, constraints = (
            self.source,
            self.free,
            self._origin,
            StackedConstraints(self.source),
        )
        M = mx.take_rows(constraints.matrix, self.rows)
        shift, terms = product(M, x0)
        M = mx.take_columns(M, free)
        lower, upper = (
            shifted(v[self.rows], shift, terms) for v in (constraints.lower, constraints.upper)
        )
        # A row of fixed variables alone holds, if it misses only by the rounding of this shift.
        holds = (mx.row_counts(M) == 0) & (np.maximum(lower, -upper) <= CONSISTENT * terms)
        in_G = self.rows < len(source.h)
        changes: dict[str, object] = {
            "G": mx.take_rows(M, in_G),
            "h_lower": np.where(holds, -inf, lower)[in_G],
            "h": np.where(holds, inf, upper)[in_G],
            "A": mx.take_rows(M, ~in_G),
            "b": np.where(holds, 0.0, upper)[~in_G],
            "lb": self.lb[free],
            "ub": self.ub[free],
        }
        columns = mx.take_columns(source._objective_matrix, free)
        if isinstance(source, LSQ):
            return source._with(C=columns, d=source.d - mx.times(source.C, x0), **changes)
        assert isinstance(source, Quadratic)
        cost, P = source._cost(x0), None if source.P is None else mx.take_rows(columns, free)
        no_cones = source.cones._with(mx.take_columns(source.cones.matrix, free), np.empty(0))
        return source._with(
            P=P, q=cost.gradient[free], constant=cost.value, cones=no_cones, **changes
        )

    def forward(self, point: Point) -> Point:
        constraints = StackedConstraints(self.source)
        w, in_G = constraints.multipliers(point), self.rows < len(self.source.h)
        gone = w[: constraints.rows].copy()
        gone[self.rows] = 0.0
        z_box = (point.z_box + mx.transposed_times(constraints.matrix, gone))[self.free]
        return Point(
            point.x[self.free], w[self.rows[~in_G]], w[self.rows[in_G]], z_box, point.z_cone
        )

    def back(self, point: Point) -> Point:
        x = self._origin
        x[self.free] = point.x
        return self._with_multipliers(x, point, self.source._cost(x).gradient)

    def back_farkas(self, point: Point) -> Point:
        return self._with_multipliers(self._origin, point, np.zeros(self.source.n))

    def back_ray(self, point: Point) -> Point:
        return Point.of(self.source, mx.scatter(point.x, self.free, self.source.n))

    def _with_multipliers(self, x: Vector, point: Point, gradient: Vector) -> Point:
        constraints = StackedConstraints(self.source)
        w = mx.scatter(np.append(point.z, point.y), self.rows, len(constraints.lower))
        z_box = -gradient - mx.transposed_times(constraints.matrix, w[: constraints.rows])
        z_box[self.free] = point.z_box
        w[self.givers[0]] += np.minimum(z_box, 0.0) / self.factors[0]
        w[self.givers[1]] += np.maximum(z_box, 0.0) / self.factors[1]
        return constraints.point(x, w, point.z_cone)
