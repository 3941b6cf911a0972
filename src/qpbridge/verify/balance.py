"""Balancing the rotated cones, which stand for ‖w‖² <= uv.

Such a cone is ‖((u − v)/2, w)‖ <= (u + v)/2. Where u is far larger than v, its two sides agree to
many digits whatever w is, so neither a backend nor the check can resolve w. Dividing u by a gain
and multiplying v by it states the very same set, and with u near v no digits are lost. Most often
v is a constant, and the cone is a parabola.
"""

from dataclasses import replace

import numpy as np

from qpbridge.kernels.check import RotatedCones
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Certificate, Point
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import derived_cones
from qpbridge.problem.derived import derived, marked, recession, with_traits
from qpbridge.problem.facts import has_cones
from qpbridge.problem.immutable import cached_property
from qpbridge.problem.matrices import Vector
from qpbridge.problem.stacked import StackedConstraints

# A gain of this much costs four digits. Smaller ones are not worth a change, and an
# estimate from the data alone may be ten times off.
NOTABLE, NOTABLE_ESTIMATE = 100.0, 1000.0


class RotatedConeScaling:
    """A gain for each cone of a problem. `rotated` is None if it has no such cones."""

    def __init__(self, stated: Problem, rotated: RotatedCones | None, gains: Vector) -> None:
        self.stated, self.rotated, self.gains = stated, rotated, gains

    @classmethod
    def of(cls, problem: Problem) -> "RotatedConeScaling":
        """Find those cones, and leave each gain at 1."""
        rotated = RotatedCones(problem) if has_cones(problem) else None
        if rotated is None or not rotated.count:
            return cls(problem, None, np.empty(0))
        return cls(problem, rotated, np.ones(len(problem.cones)))

    @cached_property
    def constraints(self) -> StackedConstraints:
        """The balanced problem's constraints, and with them that problem."""
        if self.rotated is None or (self.gains == 1.0).all():
            return StackedConstraints(self.stated)
        M, (values, offset) = self.stated.cones.matrix, self.rotated.balanced(self.gains)
        if isinstance(M, np.ndarray):
            M = values.reshape(M.shape)
        else:
            M = mx.from_rows((values, M.indices, M.indptr), M.shape[1])
        result = derived(self.stated, cones=derived_cones(self.stated.cones, M, offset))
        # Gains that are more than exceptions show that the variables' units are far from 1.
        traits, many = self.stated.traits, 10 * np.sum(self.gains != 1.0) > self.rotated.count
        result = with_traits(result, traits._replace(badly_scaled=True) if many else traits)
        return StackedConstraints(marked(result, self.stated.names, self.stated.maximize))

    def by_units(self, *, cost: bool = True, limits: bool = True) -> "RotatedConeScaling":
        """Estimate the gains from the data, perhaps without the cost, or the linear bounds."""
        if self.rotated is None:
            return self
        rotated = self.rotated
        if not limits:
            rotated = RotatedCones(derived(recession(self.stated), cones=self.stated.cones))
        wanted = mx.power_of_two(rotated.fitted_gains(cost).clip(1e-100, 1e100))
        differs = np.abs(np.log(wanted / self.gains)) >= np.log(NOTABLE_ESTIMATE)
        return self._with(np.where(differs, wanted, self.gains) if differs.any() else None)

    def at(self, x: Vector) -> "RotatedConeScaling":
        """Return the scaling that balances u and v at a point."""
        if self.rotated is None:
            return self
        return self._with(self.rotated.gains_at(x, self.gains, NOTABLE))

    def carry(self, point: Point, source: "RotatedConeScaling | None") -> Point:
        """Convert a point to this scaling from another, or from the stated problem."""
        if source is self or self.rotated is None:
            return point
        gains = (1.0 if source is None else source.gains) / self.gains
        return replace(point, z_cone=self.rotated.carried(gains, point.z_cone))

    def restore(self, z_cone: Vector) -> Vector:
        """Return the stated problem's multipliers."""
        return z_cone if self.rotated is None else self.rotated.carried(self.gains, z_cone)

    def restore_proof(self, proof: Certificate | None) -> Certificate | None:
        if proof is None or proof.z_cone is None:
            return proof
        return replace(proof, z_cone=self.restore(proof.z_cone))

    def _with(self, gains: Vector | None) -> "RotatedConeScaling":
        return self if gains is None else RotatedConeScaling(self.stated, self.rotated, gains)
