"""From cones that only look like cones back to rows and a quadratic objective."""

from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Self

import numpy as np

from qpbridge.kernels.data import product
from qpbridge.passes.base import PER_ENTRY, Forecast, Pass, Rewrite
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.cone_kinds import ConeKind, ConeKinds, classify
from qpbridge.problem.cones import (
    head_and_tail,
    heads_of,
    owners_of,
    summing_matrix,
    tangents,
    unchecked_cones,
)
from qpbridge.problem.curvature import Definiteness
from qpbridge.problem.derived import converted
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Indices, Mask, Matrix, Vector
from qpbridge.problem.quadratic import QP, SOCP, Quadratic
from qpbridge.problem.traits import Form, Traits

# A residual below this share of its terms has no direction, so the multipliers are zero.
EXACT_FIT = 1e-9


class SimplifyCones(Pass):
    """Degenerate cones become rows, and an epigraph becomes the objective again.

    A cone with a constant or one-row norm part is one or two inequalities, and one with a zero
    right side is equalities. "Minimise t with ‖Fx + g‖ <= t" becomes an LSQ, if t appears nowhere
    else and no true cone is left; a rotated cone over such a t becomes a quadratic cost. A cone's
    multiplier comes back from those of its rows.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.SOCP([1, 1], qb.Cone([[1, 1]], e=1))  # |x₀ + x₁| <= 1
        >>> qb.passes.SimplifyCones().apply(problem).problem.cones
        <Cones: 0 with 0 rows in all>
    """

    name = "simplify_cones"

    def forecast(self, traits: Traits) -> Forecast | str:
        if traits.true_cones == traits.cones:
            return "a cone that is linear, or only an epigraph"
        form = Form.SOCP if traits.true_cones else traits.hidden_objective or Form.QP
        n = traits.variables
        linear = traits.cones - traits.true_cones - (traits.hidden_objective is not None)
        # Traits do not tell which rows go where, so each size is a bound.
        result = traits._replace(
            form=form,
            inequalities=traits.inequalities + 2 * (traits.cones - traits.true_cones),
            equalities=traits.equalities + (min(traits.cone_rows, n) if linear else 0),
            cones=traits.true_cones,
            cone_rows=traits.cone_rows if traits.true_cones else 0,
            longest_cone=traits.longest_cone if traits.true_cones else 0,
            hidden_objective=None,
            idle_rows=traits.idle_rows + 1,
            independent_rows=False,
        )
        if traits.hidden_objective is not None:
            result = result._replace(
                residuals=traits.cone_rows if form is Form.LSQ else 0,
                objective_entries=traits.entries,
                hessian_entries=min(n * n, traits.entries**2),
                definiteness=Definiteness.PSD,
                rank=None,
                condition=inf,
            )
        reason = "cones that are linear or only an epigraph become rows and the cost"
        return Forecast(result, reason, 10 * PER_ENTRY * traits.entries)

    def rewrite(self, problem: Problem) -> Rewrite[Quadratic]:
        assert isinstance(problem, Quadratic)
        cones, kinds = problem.cones, classify(problem)
        rows, kind = len(cones.offset), kinds.kind[owners_of(cones)]
        is_head = np.zeros(rows, dtype=bool)
        is_head[heads_of(cones)] = True

        # Each new inequality says that a combination of one cone's rows is not negative.
        linear = np.isin(kinds.kind, (ConeKind.HALF_SPACE, ConeKind.WEDGE))
        first = mx.take_rows(
            tangents(cones, np.where(kind == ConeKind.WEDGE, 1.0, cones.offset)), linear
        )
        rays = mx.stack([first, mx.take_rows(summing_matrix(cones), kinds.kind == ConeKind.WEDGE)])
        zero = np.flatnonzero((kind == ConeKind.EQUALITY) & ~is_head)

        hidden = kinds.kind >= ConeKind.NORM
        in_cost = hidden[owners_of(cones)] & ~is_head
        in_cost[kinds.twin[hidden]] = False
        kept = np.setdiff1d(np.arange(problem.n), kinds.variable[hidden])

        def narrow(*blocks: Matrix) -> Matrix:
            return mx.take_columns(mx.stack(blocks), kept)

        return _Simplified(
            problem, kinds, kept, rays, zero, in_cost,
            G=narrow(problem.G, mx.canonical(-mx.multiply(rays, cones.matrix))),
            A=narrow(problem.A, mx.take_rows(cones.matrix, zero)),
            F=narrow(mx.take_rows(cones.matrix, in_cost)),
            remaining=narrow(mx.take_rows(cones.matrix, kind == ConeKind.TRUE)),
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class _Simplified(Rewrite[Quadratic]):
    kinds: ConeKinds
    kept: Indices  # variables
    rays: Matrix
    zero: Indices  # rows of the cones
    in_cost: Mask
    G: Matrix
    A: Matrix
    F: Matrix
    remaining: Matrix

    def update(self, source: Problem) -> Self | None:
        return None  # what kind a cone is depends on its offsets, and on q

    @cached_property
    def _hidden(self) -> Mask:
        return self.kinds.kind >= ConeKind.NORM

    @cached_property
    def _is_norm(self) -> bool:
        return self.kinds.count(ConeKind.NORM) > 0

    @cached_property
    def _true_rows(self) -> Mask:
        return np.asarray(self.kinds.kind[owners_of(self.source.cones)] == ConeKind.TRUE)

    @cached_property
    def _price(self) -> Vector:
        """For each cone, the cost of one unit of at."""
        return np.where(self._hidden, self.source.q[self.kinds.variable] / self.kinds.slope, 0.0)

    @cached_property
    def _width(self) -> Vector:
        """For a SQUARE cone e − r, so that at = (‖Fx + g‖²/(e − r) − e − r)/2."""
        offset = self.source.cones.offset
        width = offset[heads_of(self.source.cones)] - offset[self.kinds.twin]
        return np.where(self.kinds.kind == ConeKind.SQUARE, width, 1.0)

    def build(self) -> Problem:
        source, cones, kept = self.source, self.source.cones, self.kept
        h = np.concatenate([source.h, mx.times(self.rays, cones.offset)])
        constraints = {
            "G": self.G,
            "h": h,
            "h_lower": np.append(source.h_lower, np.full(self.rays.shape[0], -inf)),
            "A": self.A,
            "b": np.concatenate([source.b, -cones.offset[self.zero]]),
            "lb": source.lb[kept],
            "ub": source.ub[kept],
        }
        g = cones.offset[self.in_cost]
        if self._is_norm:
            return converted(source, LSQ, C=self.F, d=-g, weights=None, ridge=0.0, **constraints)
        weights = (self._price / self._width)[owners_of(cones)[self.in_cost]]
        P = mx.take_columns(mx.take_rows(source.objective_matrix, kept), kept)
        P = mx.add(P, mx.gram(mx.scaled(self.F, np.sqrt(weights))))
        ends = cones.offset[heads_of(cones)] + cones.offset[self.kinds.twin]
        sizes = cones.sizes[self.kinds.kind == ConeKind.TRUE]
        return converted(
            source,
            SOCP if len(sizes) else QP,
            P=P if mx.count(P) else None,
            q=source.q[kept] + mx.transposed_times(self.F, weights * g),
            constant=source.constant + 0.5 * float(weights @ g**2 - self._price @ ends),
            cones=unchecked_cones(self.remaining, cones.offset[self._true_rows], sizes),
            **constraints,
        )

    def restore_objective(self, value: float) -> float:
        if not self._is_norm:
            return value
        heads = self.source.cones.offset[heads_of(self.source.cones)]
        return self.source.constant + float(self._price @ (np.sqrt(2.0 * value) - heads))

    def _factor(self, x: Vector) -> float:
        """Return the source's multipliers over those of the rewritten problem."""
        if not self._is_norm:
            return 1.0
        fit, terms = product(self.F, np.ascontiguousarray(x))
        norm = float(np.linalg.norm(fit + self.source.cones.offset[self.in_cost]))
        return float(self._price.sum()) / norm if norm > EXACT_FIT * np.linalg.norm(terms) else 0.0

    def forward(self, point: Point) -> Point:
        x = point.x[self.kept]
        factor = self._factor(x)
        # The rays of one cone are orthogonal, so projections give their weights.
        lengths = mx.column_norms(mx.transpose(self.rays))
        z = np.concatenate([point.z, mx.times(self.rays, point.z_cone) / lengths**2])
        y = np.concatenate([point.y, -point.z_cone[self.zero]])
        multipliers = (y, z, point.z_box[self.kept], point.z_cone[self._true_rows])
        return Point(x, *(part / factor if factor else 0.0 * part for part in multipliers))

    def back_farkas(self, point: Point, factor: float = 1.0) -> Point:
        source, cones = self.source, self.source.cones
        m, p = len(source.h), len(source.b)
        z_cone = mx.transposed_times(self.rays, point.z[m:])
        z_cone[self._true_rows] = point.z_cone
        z_cone[self.zero] = -point.y[p:]
        equality = self.kinds.kind == ConeKind.EQUALITY
        z_cone[heads_of(cones)[equality]] = head_and_tail(cones, z_cone)[1][equality]
        multipliers = (
            point.y[:p],
            point.z[:m],
            mx.scatter(point.z_box, self.kept, source.n),
            z_cone,
        )
        return Point(mx.scatter(point.x, self.kept, source.n), *(factor * w for w in multipliers))

    def back_ray(self, point: Point) -> Point:
        return self.back_farkas(point)

    def back(self, point: Point) -> Point:
        factor, cones, kinds = self._factor(point.x), self.source.cones, self.kinds
        result, hidden = self.back_farkas(point, factor), self._hidden
        u = (mx.times(cones.matrix, result.x) + cones.offset) * self.in_cost
        norm, heads, twins = head_and_tail(cones, u)[1], heads_of(cones)[hidden], kinds.twin[hidden]
        if self._is_norm:
            head = norm[hidden]
            result.z_cone[self.in_cost] = -factor * u[self.in_cost]
            result.z_cone[heads] = self._price[hidden]
        else:
            width, weights = self._width[hidden], self._price / self._width
            head = 0.5 * (norm[hidden] ** 2 / width + width)
            result.z_cone[self.in_cost] = -(weights[owners_of(cones)] * u)[self.in_cost]
            result.z_cone[heads] = weights[hidden] * head
            result.z_cone[twins] = weights[hidden] * (width - head)
        result.x[kinds.variable[hidden]] = (head - cones.offset[heads]) / kinds.slope[hidden]
        return result
