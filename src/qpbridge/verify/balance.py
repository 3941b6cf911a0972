"""Balancing the cones that stand for ‖w‖² <= uv with a constant v.

Such a cone is ‖((u − v)/2, w)‖ <= (u + v)/2. Where u is far larger than v, its two sides agree to
many digits whatever w is, so neither a backend nor the check can see w. Dividing u by a gain and
multiplying v by it states the very same set, and with u near v the digits are back.
"""

from dataclasses import dataclass, replace

import numpy as np

from qpbridge.kernels.views import product
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Certificate
from qpbridge.problem.base import Problem
from qpbridge.problem.matrices import Indices, Matrix, Vector
from qpbridge.verify.limits import Limits
from qpbridge.verify.units import equilibrate

# A gain of this much costs four digits. Smaller ones are not worth a change.
NOTABLE = 100.0


@dataclass(frozen=True)
class Parabolas:
    """The cones of a problem in which a twin row repeats the first, but for a constant."""

    problem: Problem
    heads: Indices
    twins: Indices
    signs: Vector  # u = head + sign twin, and v = head − sign twin

    @classmethod
    def of(cls, problem: Problem) -> "Parabolas | None":
        cones = problem.cones
        if not len(cones):
            return None
        # Equal rows have equal products. A chance match does no harm: any pair may be balanced.
        marks = mx.times(mx.sparse(cones.matrix), np.cos(np.arange(problem.n)))
        head = cones._heads[cones._owner]
        signs = np.sign(np.where(marks == 0.0, cones.offset, marks * marks[head]))
        alike = (signs * marks == marks[head]) & (signs != 0.0) & (head != np.arange(len(head)))
        rows = np.flatnonzero(alike & (cones.offset[head] > signs * cones.offset))
        rows = rows[np.argsort(-np.abs(cones.offset[rows]), kind="stable")]
        twins = rows[np.unique(head[rows], return_index=True)[1]]
        return cls(problem, head[twins], twins, signs[twins]) if len(twins) else None

    def expected_gains(self) -> Vector:
        """Estimate u from the units of the problem without these rows, by itself and by ‖w‖²/v."""
        cones, others = self.problem.cones, self._others()
        rest = cones._with(mx.scaled(cones.matrix, others), cones.offset * others)
        units = equilibrate(Limits(self.problem._with(cones=rest)), cost=False)
        slope, u, v = self._split()
        by_norm = units.cones[cones._owner[self.heads]] ** 2 / v
        varies = mx.row_counts(slope) > 0
        u = np.abs(u) + np.where(varies, np.maximum(product(slope, units.x)[1], by_norm), 0.0)
        gains = _power_of_two(np.sqrt(u / v))
        return np.where(gains >= NOTABLE, gains, 1.0)

    def gains_at(self, x: Vector, gains: Vector) -> Vector:
        """Return the gains that suit a point, where they differ notably from those given."""
        slope, u, v = self._split()
        wanted = _power_of_two(np.sqrt(np.abs(mx.times(slope, x) + u) / v))
        return np.where(np.abs(np.log(wanted / gains)) >= np.log(NOTABLE), wanted, gains)

    def balanced(self, gains: Vector) -> Problem:
        if (gains == 1.0).all():
            return self.problem
        cones = self.problem.cones
        matrix = mx.like(cones.matrix, self._apply(gains, cones.matrix))
        result = self.problem._with(cones=cones._with(matrix, self.carry(gains, cones.offset)))
        return result._labelled(self.problem.names, self.problem.maximize)

    def carry(self, gains: Vector, stacked: Vector) -> Vector:
        """Balance a vector. The map is symmetric, so it also carries multipliers back."""
        return mx.dense(self._apply(gains, stacked[:, None]))[:, 0].copy()

    def carry_proof(self, gains: Vector, proof: Certificate | None) -> Certificate | None:
        """Carry a certificate of the balanced problem back."""
        if proof is None or proof.z_cone is None:
            return proof
        return replace(proof, z_cone=self.carry(gains, proof.z_cone))

    def _apply(self, gains: Vector, M: Matrix) -> Matrix:
        # u and v are formed first, so that the cancellation in v is exact.
        result = mx.scaled(M, self._others())
        for sign, factor in ((1.0, 0.5 / gains), (-1.0, 0.5 * gains)):
            sums = self._sums(sign)
            part = mx.scaled(mx.multiply(sums, M), factor)
            result = mx.add(result, mx.multiply(mx.transpose(sums), part))
        return result

    def _split(self) -> tuple[Matrix, Vector, Vector]:
        """Return the slope and the constant of u, and v."""
        cones, u, v = self.problem.cones, self._sums(1.0), self._sums(-1.0)
        return mx.multiply(u, cones.matrix), mx.times(u, cones.offset), mx.times(v, cones.offset)

    def _sums(self, sign: float) -> Matrix:
        rows = len(self.problem.cones.offset)
        return mx.add(
            mx.selection(self.heads, rows), mx.selection(self.twins, rows, sign * self.signs)
        )

    def _others(self) -> Vector:
        others = np.ones(len(self.problem.cones.offset))
        others[self.heads] = others[self.twins] = 0.0
        return others


def _power_of_two(gains: Vector) -> Vector:
    """Round, so that scaling is exact. A small u is no reason for a gain: it may well be 0."""
    return np.exp2(np.round(np.log2(np.clip(np.nan_to_num(gains), 1.0, 1e100))))
