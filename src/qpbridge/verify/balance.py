"""Balancing the rotated cones, which stand for ‖w‖² <= uv.

Such a cone is ‖((u − v)/2, w)‖ <= (u + v)/2. Where u is far larger than v, its two sides agree to
many digits whatever w is, so neither a backend nor the check can see w. Dividing u by a gain and
multiplying v by it states the very same set, and with u near v the digits are back. Most often v
is a constant, and the cone is a parabola.
"""

from dataclasses import dataclass, replace

import numpy as np

from qpbridge.kernels.data import cone_shapes, product
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Certificate, Point
from qpbridge.problem.base import Problem
from qpbridge.problem.immutable import cached_property
from qpbridge.problem.matrices import EPS, Indices, Mask, Matrix, Vector
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.verify.units import equilibrate

# A gain of this much costs four digits. Smaller ones are not worth a change.
NOTABLE = 100.0


@dataclass(frozen=True, eq=False)
class RotatedConeScaling:
    """A gain for each cone in which a twin row repeats the first, but for signs and a constant."""

    stated: Problem
    heads: Indices
    twins: Indices
    signs: Vector  # u = head + sign twin, and v = head − sign twin
    gains: Vector

    @classmethod
    def of(cls, problem: Problem) -> "RotatedConeScaling":
        """Find those cones, and leave each gain at 1."""
        cones = problem.cones
        if not (len(cones) and cone_shapes(problem)[1]):
            return cls(problem, _NO_ROWS, _NO_ROWS, _NO_GAINS, _NO_GAINS)
        # Rows that are alike have equal products. A chance match does no harm: any pair may be
        # balanced.
        M, probe = mx.sparse(cones.matrix), np.cos(np.arange(problem.n))
        marks, sizes = product(M, probe)
        head = cones.heads[cones.owners]
        signs = np.sign(np.where(sizes == 0.0, cones.offset, marks * marks[head]))
        constant = signs * marks == marks[head]
        signs[~constant] = 1.0
        opens = ~constant | (cones.offset[head] > signs * cones.offset)
        alike = (sizes == sizes[head]) & (signs != 0.0) & (head != np.arange(len(head)))
        rows = np.flatnonzero(alike & opens)
        rows = rows[np.argsort(-np.abs(cones.offset[rows]), kind="stable")]
        twins = rows[np.unique(head[rows], return_index=True)[1]]
        return cls(problem, head[twins], twins, signs[twins], np.ones(len(twins)))

    @cached_property
    def constraints(self) -> StackedConstraints:
        """The balanced problem's constraints, and with them that problem."""
        if not len(self.gains) or (self.gains == 1.0).all():
            return StackedConstraints(self.stated)
        cones = self.stated.cones
        matrix = mx.like(cones.matrix, self._apply(self.gains, cones.matrix))
        result = self.stated.derived(
            cones=cones.derived(matrix, self._carry(self.gains, cones.offset))
        )
        return StackedConstraints(result.marked(self.stated.names, self.stated.maximize))

    def by_constraints(self) -> "RotatedConeScaling":
        """Estimate u from the units of the problem without these rows, by itself and by ‖w‖²/v."""
        if not len(self.gains):
            return self
        (u, v), w = self._units
        by_norm = w**2 / v * (self._varies[0] & ~self._varies[1])
        return self._with(np.where(self._varies[1] | (u == 0.0), 1.0, np.maximum(u, by_norm) / v))

    def by_cost(self) -> "RotatedConeScaling":
        """Estimate the gain from where the price of u stops w, which fixes the ratio u/‖w‖."""
        if not len(self.gains):
            return self
        (u, v), w = self._fit(cost=True)
        ratios = np.where(u >= v * self._varies[1], u / w, w / v) ** 2
        return self._with(
            np.where(self._varies[0] & ((ratios > 1.0) | self._varies[1]), ratios, self.gains**2)
        )

    def at(self, x: Vector) -> "RotatedConeScaling":
        """Return the scaling that suits a point. A side below its unit may well be 0."""
        if not len(self.gains):
            return self
        u, v = (np.abs(mx.times(slope, x) + constant) for slope, constant in self._sides)
        if not self._varies[1].any() and (u >= v / NOTABLE**2).all() and (self.gains >= 1.0).all():
            return self._with(np.maximum(u / v, 1.0))  # which needs no units
        return self._with(_ratio(u, v, *self._units[0]))

    def carry(self, point: Point, source: "RotatedConeScaling | None") -> Point:
        """Bring a point here from another scaling, or from the stated problem."""
        if source is self or not len(self.gains):
            return point
        gains = (1.0 if source is None else source.gains) / self.gains
        if (gains == 1.0).all():
            return point
        return replace(point, z_cone=self._carry_multipliers(gains, point.z_cone))

    def restore(self, z_cone: Vector) -> Vector:
        """Return the stated problem's multipliers. The map is symmetric."""
        return z_cone if (self.gains == 1.0).all() else self._carry(self.gains, z_cone)

    def restore_proof(self, proof: Certificate | None) -> Certificate | None:
        if proof is None or proof.z_cone is None:
            return proof
        return replace(proof, z_cone=self.restore(proof.z_cone))

    def _with(self, ratios: Vector) -> "RotatedConeScaling":
        """Change the gains that differ notably from what these values of u/v call for."""
        # Powers of two scale exactly.
        wanted = np.exp2(
            np.round(np.log2(np.clip(np.nan_to_num(ratios**0.5, nan=1), 1e-100, 1e100)))
        )
        differs = np.abs(np.log(wanted / self.gains)) >= np.log(NOTABLE)
        return replace(self, gains=np.where(differs, wanted, self.gains)) if differs.any() else self

    @cached_property
    def _units(self) -> tuple[list[Vector], Vector]:
        return self._fit(cost=False)

    def _fit(self, *, cost: bool) -> tuple[list[Vector], Vector]:
        """Return the units of u and v, and of w: by the constraints, or by the cost alone."""
        problem, others = self.stated, self._others()
        kept = 0.0 if cost else 1.0
        rest = problem.cones.derived(
            mx.scaled(problem.cones.matrix, others), kept * problem.cones.offset * others
        )
        problem = (problem.recession() if cost else problem).derived(cones=rest)
        units = equilibrate(StackedConstraints(problem), cost=cost)
        sides = [product(slope, units.x)[1] + kept * np.abs(c) for slope, c in self._sides]
        return sides, units.cones[rest.owners[self.heads]]

    def _carry(self, gains: Vector, stacked: Vector) -> Vector:
        return mx.dense(self._apply(gains, stacked[:, None]))[:, 0].copy()

    def _carry_multipliers(self, gains: Vector, z: Vector) -> Vector:
        """The smaller of a multiplier's two parts may be lost in the rounding of the larger.

        A multiplier that is on its cone's surface to rounding is put exactly on it again.
        """
        cones, result = self.stated.cones, self._carry(gains, z)
        owners, squares = cones.owners[self.heads], (z * self._others()) ** 2
        parts = np.array([mx.times(self._sums(sign), z) for sign in (1.0, -1.0)])
        larger = parts.max(axis=0)
        smaller = cones.sums(squares)[owners] * mx.reciprocal(larger, 0.0)
        lost = np.abs(smaller - parts.min(axis=0)) <= 4.0 * EPS * larger
        u, v = np.where(lost & (parts < larger), smaller, parts) * [1.0 / gains, gains]
        result[self.heads], result[self.twins] = 0.5 * (u + v), 0.5 * self.signs * (u - v)
        return result

    def _apply(self, gains: Vector, M: Matrix) -> Matrix:
        # u and v are formed first, so that the cancellation in v is exact.
        result = mx.scaled(M, self._others())
        for sign, factor in ((1.0, 0.5 / gains), (-1.0, 0.5 * gains)):
            sums = self._sums(sign)
            part = mx.scaled(mx.multiply(sums, M), factor)
            result = mx.add(result, mx.multiply(mx.transpose(sums), part))
        return result

    @cached_property
    def _sides(self) -> list[tuple[Matrix, Vector]]:
        """The slope and the constant of u, and of v."""
        cones, sums = self.stated.cones, (self._sums(1.0), self._sums(-1.0))
        return [(mx.multiply(S, cones.matrix), mx.times(S, cones.offset)) for S in sums]

    @cached_property
    def _varies(self) -> list[Mask]:
        return [mx.row_counts(slope) > 0 for slope, _ in self._sides]

    def _sums(self, sign: float) -> Matrix:
        rows = len(self.stated.cones.offset)
        return mx.add(
            mx.selection(self.heads, rows), mx.selection(self.twins, rows, sign * self.signs)
        )

    def _others(self) -> Vector:
        others = np.ones(len(self.stated.cones.offset))
        others[self.heads] = others[self.twins] = 0.0
        return others


def _ratio(u: Vector, v: Vector, unit_of_u: Vector, unit_of_v: Vector) -> Vector:
    """Return u/v, where the smaller of the two counts for its unit at least."""
    up, down = (
        u * mx.reciprocal(np.maximum(v, unit_of_v), 0.0),
        v * mx.reciprocal(np.maximum(u, unit_of_u), 0.0),
    )
    return np.asarray(np.maximum(up, 1.0) / np.maximum(down, 1.0))


_NO_ROWS, _NO_GAINS = np.empty(0, dtype=np.intp), np.empty(0)
