"""Removal of the equalities."""

from dataclasses import dataclass
from functools import cached_property
from math import isfinite
from typing import Self

import numpy as np

from qpbridge.kernels.data import THRESHOLDS, total
from qpbridge.passes.base import PER_FLOP, Forecast, Pass, Refuted, Rewrite
from qpbridge.passes.row_space import RowSpace
from qpbridge.passes.substitution import Substitution, limited_rows, substituted
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import derived_cones
from qpbridge.problem.curvature import Definiteness, rank_threshold
from qpbridge.problem.derived import derived
from qpbridge.problem.facts import cost_at, curvature_of
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Dense, Indices, Matrix, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.roots import square_root
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.problem.traits import Form, Traits

# What is left of a row along a direction that it is orthogonal to, as a share of its length. Left
# in, it would pass for curvature, or for a slope without end.
PRODUCT_ROUNDING = THRESHOLDS["product_rounding"]

# Where only this share of P's root is left on the plane, rounding in that root has spoilt it.
CANCELLED = 1e-3


class NullSpace(Pass):
    """x = x₀ + Zw, where Ax₀ = b and the columns of Z span the null space of A.

    Applies where there are equalities. Bounds become rows. Rows that the equalities decide are
    dropped, or end the solve with a certificate. Inequality multipliers come back unchanged, and y
    follows from stationarity. Z comes from a pivoted QR factorisation, so the result is dense.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP([[2, 1], [1, 2]], [-3, -3], A=[[1, 1]], b=1)
        >>> qb.passes.NullSpace().apply(problem).problem
        <QP: n=1, inequalities=0, equalities=0>
    """

    name = "null_space"
    remedy = True  # for a P whose large terms cancel on the plane
    takes_indefinite = condenses = True

    def forecast(self, traits: Traits) -> Forecast | str:
        if not traits.equalities or traits.form is Form.WEIGHTED_LSQ:
            return "equalities, and no weights or ridge"
        n = traits.variables
        k = max(n - traits.equalities, 1)
        definite = isfinite(traits.condition)
        result = substituted(traits, k)._replace(
            form=Form.LSQ if traits.form.is_lsq else traits.form,
            objective_entries=k * (traits.residuals or k) if traits.objective_entries else 0,
            hessian_entries=k * k,
            rank=k if definite else None,
            definiteness=Definiteness.PD if definite else Definiteness.PSD,
            true_cones=traits.cones,
            hidden_objective=None,
        )
        entries = traits.dense_entries + n * traits.bounded + 2 * n * n
        reason = "x = x0 + Zw satisfies the equalities for every w"
        return Forecast(result, reason, 1e-3 + 4 * PER_FLOP * n * entries, entries)

    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        space = RowSpace.of(problem.A)
        Z = space.null_space()
        chosen, rows = limited_rows(StackedConstraints(problem))
        decided, weights = space.expand(rows)
        outright = Z.shape[1] == 0
        if outright:  # a problem needs a variable, so one that moves nothing stands in
            Z = np.zeros((problem.n, 1))

        def project(M: Matrix) -> Dense:
            lengths = mx.column_norms(mx.transpose(mx.scaled(M, columns=space.columns)))
            product = mx.dense(mx.multiply(M, Z))
            return np.where(np.abs(product) > PRODUCT_ROUNDING * lengths[:, None], product, 0.0)

        objective = problem.objective_matrix
        if isinstance(problem, LSQ):
            objective = mx.stack([project(objective), np.ones((int(outright), 1))])
        else:
            indefinite = curvature_of(problem).definiteness is Definiteness.INDEFINITE
            root = None if indefinite else project(square_root(objective))
            terms = np.abs(Z.T) @ np.sqrt(np.abs(objective.diagonal()))
            if root is None or mx.largest(mx.column_norms(root)) < CANCELLED * mx.largest(terms):
                root = _root_on_plane(objective, Z, PRODUCT_ROUNDING * terms)
            objective = mx.gram(root) + outright
        rewrite = _Eliminated(
            problem, Z, chosen[~decided], project(rows[~decided]),
            space, chosen[decided], weights, objective, project(problem.cones.matrix),
        )  # fmt: skip
        return Refuted.by(problem, rewrite.refutation()) or rewrite


def _root_on_plane(P: Matrix, Z: Dense, noise: Vector) -> Dense:
    """Return F with F'F = Z'PZ, where PZ is summed in twice the precision."""
    image = np.array([total([np.zeros(len(Z))], [(P, np.array(column))]) for column in Z.T])
    values, vectors = np.linalg.eigh(mx.dense(mx.symmetric_part(image @ Z)))
    terms = mx.largest(np.abs(image) @ np.abs(Z))
    real = values > max(rank_threshold(len(Z)) * terms, -values[0], mx.largest(noise) ** 2)
    return np.ascontiguousarray((vectors[:, real] * np.sqrt(values[real])).T)


@dataclass(frozen=True, eq=False)
class _Eliminated(Substitution):
    space: RowSpace
    decided: Indices
    weights: Dense
    objective: Matrix
    cone_matrix: Matrix

    @cached_property
    def _origin(self) -> Vector:
        return self.space.point(self.source.b)

    @property
    def _known_to(self) -> Vector:
        return self.space.columns * np.linalg.norm(self._origin / self.space.columns)

    def refutation(self) -> Point | None:
        constraints, basis = self._limits, self.space.independent
        lower, upper = constraints.lower[self.decided], constraints.upper[self.decided]
        filled = self.weights.any(axis=1)  # all-zero rows have a rule of their own
        broken = self.space.first_broken(
            self.weights[filled], self.source.b[basis], lower[filled], upper[filled]
        )
        if broken is None:
            return None
        row, side = np.flatnonzero(filled)[broken[0]], broken[1]
        proof = mx.scatter(
            -side * self.weights[row], len(self.source.h) + basis, len(constraints.lower)
        )
        proof[self.decided[row]] += side
        return constraints.point(
            np.zeros(self.source.n), proof, np.zeros(len(self.source.cones.offset))
        )

    def update(self, source: Problem) -> Self | None:
        updated = super().update(source)
        return updated if updated is not None and updated.refutation() is None else None

    def build(self) -> Problem:
        source, x0 = self.source, self._origin
        if isinstance(source, LSQ):
            d = np.zeros(self.objective.shape[0])
            d[: len(source.d)] = source.d - mx.times(source.C, x0)
            return derived(source, C=self.objective, d=d, **self._constraints())
        assert isinstance(source, Quadratic)
        cost, cones = cost_at(source, x0), source.cones
        q = cost.gradient @ self.Z
        q[np.abs(q) <= PRODUCT_ROUNDING * np.linalg.norm(cost.terms * self.space.columns)] = 0.0
        moved = derived_cones(cones, self.cone_matrix, cones.offset + mx.times(cones.matrix, x0))
        P = self.objective if mx.count(self.objective) else None
        return derived(source, P=P, q=q, constant=cost.value, cones=moved, **self._constraints())

    def forward(self, point: Point) -> Point:
        return self._forward(point, ((point.x - self._origin) / self.space.columns**2) @ self.Z)

    def back(self, point: Point) -> Point:
        point = super().back(point)
        return self._with_y(point, cost_at(self.source, point.x).gradient)

    def back_farkas(self, point: Point) -> Point:
        return self._with_y(super().back(point), np.zeros(self.source.n))

    def _with_y(self, point: Point, gradient: Vector) -> Point:
        y = self.space.combination(-gradient - self._limits.force(point))
        y = mx.scatter(y, self.space.independent, len(self.source.b))
        return Point(point.x, y, point.z, point.z_box, point.z_cone)
