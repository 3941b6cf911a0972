"""The part of `presolve` that turns rows with one entry into bounds, and drops fixed variables."""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple, Self

import numpy as np

from qpbridge.kernels.data import product
from qpbridge.passes.base import Rewrite
from qpbridge.passes.row_space import CONSISTENT
from qpbridge.passes.substitution import shifted
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import no_cones
from qpbridge.problem.derived import derived
from qpbridge.problem.facts import cost_at, same_structure, structure_of
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Indices, Mask, Matrix, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.stacked import StackedConstraints


def without_fixed_variables(problem: Problem) -> Rewrite[Problem] | None:
    """Return the rewrite, or None if there is nothing to do."""
    constraints, n = StackedConstraints(problem), problem.n
    single = mx.row_counts(constraints.matrix) == 1
    if not structure_of(
        problem
    ).bounded:  # the backend may take none, so only equalities fix variables
        single &= constraints.equal[: constraints.rows]
    rows = np.flatnonzero(single)
    _, columns, factors = mx.triplets(mx.take_rows(constraints.matrix, rows))
    # The bounds themselves are the last candidates, numbered as in `StackedConstraints`.
    candidates = _Candidates(
        np.append(rows, constraints.rows + np.arange(n)),
        np.append(columns, np.arange(n)),
        np.append(factors, np.ones(n)),
    )
    bounds = candidates.tightest(constraints)
    fixed = bounds.lb == bounds.ub
    # Crossed limits stay rows, for the backend to refute. And a problem needs a variable.
    if (bounds.lb > bounds.ub).any() or not (len(rows) or fixed.any()) or fixed.all():
        return None
    free, rows = np.flatnonzero(~fixed), np.flatnonzero(~single)
    whole, in_G = mx.take_rows(constraints.matrix, rows), rows < len(problem.h)
    M, objective = mx.take_columns(whole, free), mx.take_columns(problem.objective_matrix, free)
    return _Fixed(
        problem, candidates, bounds, free, rows, whole, mx.row_counts(M) == 0,
        mx.take_rows(M, in_G), mx.take_rows(M, ~in_G),
        objective if isinstance(problem, LSQ) else mx.take_rows(objective, free),
    )  # fmt: skip


class _Bounds(NamedTuple):
    lb: Vector
    ub: Vector
    givers: Indices  # the constraint behind each lower and upper bound
    factors: Vector  # and its entry


class _Candidates(NamedTuple):
    """The constraints with one entry: their numbers, its column and its value."""

    givers: Indices
    columns: Indices
    factors: Vector

    def tightest(self, constraints: StackedConstraints) -> _Bounds:
        givers, columns, factors = self
        ends = np.array([constraints.lower[givers] / factors, constraints.upper[givers] / factors])
        ends = np.where(factors > 0.0, ends, ends[::-1])

        def least(values: Vector) -> Indices:
            order = np.lexsort((values, columns))
            return order[np.searchsorted(columns[order], np.arange(constraints.problem.n))]

        chosen = np.array([least(-ends[0]), least(ends[1])])
        return _Bounds(ends[0, chosen[0]], ends[1, chosen[1]], givers[chosen], factors[chosen])


@dataclass(frozen=True, eq=False)
class _Fixed(Rewrite[Problem]):
    candidates: _Candidates
    bounds: _Bounds
    free: Indices
    rows: Indices  # of [G; A], that stay
    whole: Matrix  # those rows, with the fixed variables
    emptied: Mask  # whether they have no others
    G: Matrix
    A: Matrix
    objective: Matrix

    def update(self, source: Problem) -> Self | None:
        if not same_structure(self.source, source):
            return None
        new = self.candidates.tightest(StackedConstraints(source))
        same = np.array_equal(np.flatnonzero(new.lb != new.ub), self.free)
        return (
            replace(self, source=source, bounds=new) if same and (new.lb <= new.ub).all() else None
        )

    @property
    def _origin(self) -> Vector:
        return np.where(self.bounds.lb == self.bounds.ub, self.bounds.lb, 0.0)

    def build(self) -> Problem:
        source, free, x0 = self.source, self.free, self._origin
        constraints, (shift, terms) = StackedConstraints(source), product(self.whole, x0)
        lower, upper = (
            shifted(v[self.rows], shift, terms) for v in (constraints.lower, constraints.upper)
        )
        # A row of fixed variables alone holds, if it misses only by the rounding of this shift.
        holds = self.emptied & (np.maximum(lower, -upper) <= CONSISTENT * terms)
        in_G = self.rows < len(source.h)
        changes: dict[str, object] = {
            "G": self.G,
            "h_lower": np.where(holds, -inf, lower)[in_G],
            "h": np.where(holds, inf, upper)[in_G],
            "A": self.A,
            "b": np.where(holds, 0.0, upper)[~in_G],
            "lb": self.bounds.lb[free],
            "ub": self.bounds.ub[free],
        }
        if isinstance(source, LSQ):
            return derived(source, C=self.objective, d=source.d - mx.times(source.C, x0), **changes)
        assert isinstance(source, Quadratic)
        cost, P = cost_at(source, x0), None if source.P is None else self.objective
        return derived(
            source,
            P=P,
            q=cost.gradient[free],
            constant=cost.value,
            cones=no_cones(len(free)),
            **changes,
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
        return self._with_multipliers(x, point, cost_at(self.source, x).gradient)

    def back_farkas(self, point: Point) -> Point:
        return self._with_multipliers(self._origin, point, np.zeros(self.source.n))

    def back_ray(self, point: Point) -> Point:
        return Point.of(self.source, mx.scatter(point.x, self.free, self.source.n))

    def _with_multipliers(self, x: Vector, point: Point, gradient: Vector) -> Point:
        constraints = StackedConstraints(self.source)
        w = mx.scatter(np.append(point.z, point.y), self.rows, len(constraints.lower))
        z_box = -gradient - mx.transposed_times(constraints.matrix, w[: constraints.rows])
        z_box[self.free] = point.z_box
        _, _, givers, factors = self.bounds
        w[givers[0]] += np.minimum(z_box, 0.0) / factors[0]
        w[givers[1]] += np.maximum(z_box, 0.0) / factors[1]
        return constraints.point(x, w, point.z_cone)
