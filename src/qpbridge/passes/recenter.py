"""A move of the origin to a point near the answer."""

from dataclasses import dataclass, replace

import numpy as np

from qpbridge.kernels.data import product, total
from qpbridge.passes.base import Rewrite
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import derived_cones
from qpbridge.problem.derived import derived
from qpbridge.problem.facts import cost_at
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import EPS, Matrix, Vector
from qpbridge.problem.quadratic import Quadratic

# A new bound below this share of its terms is rounding, and could pass for a contradiction.
BOUND_ROUNDING = 4 * EPS


@dataclass(frozen=True, eq=False)
class Recentered(Rewrite[Problem]):
    """x = origin + w. The matrices and the multipliers stay as they are.

    The new vectors are summed in twice the precision, so they are exact to their own rounding, and
    small where the origin is near the answer. A backend's relative tolerances then apply to what is
    left. Repeating this is iterative refinement for QPs (Weber, Sager and Gleixner, 2019). It needs
    an answer to start from, so the planner never chooses it.
    """

    origin: Vector

    name = "recenter"

    def build(self) -> Problem:
        source, x = self.source, self.origin
        changes: dict[str, object] = {
            "h": _left(source.h, source.G, x),
            "h_lower": _left(source.h_lower, source.G, x),
            "b": _left(source.b, source.A, x),
            "lb": source.lb - x,
            "ub": source.ub - x,
        }
        if isinstance(source, LSQ):
            C = source.objective_matrix
            d = total([source.target], [(C, -x)])
            return derived(source, C=C, d=d, weights=None, ridge=0.0, **changes)
        assert isinstance(source, Quadratic)
        cones = derived_cones(
            source.cones, source.cones.matrix, _left(source.cones.offset, source.cones.matrix, -x)
        )
        return derived(source, q=cost_at(source, x).gradient, constant=0.0, cones=cones, **changes)

    def forward(self, point: Point) -> Point:
        return replace(point, x=point.x - self.origin)

    def back(self, point: Point) -> Point:
        return replace(point, x=self.origin + point.x)

    def back_ray(self, point: Point) -> Point:
        return point

    def restore_objective(self, value: float) -> float:
        moved = 0.0 if isinstance(self.source, LSQ) else cost_at(self.source, self.origin).value
        return value + moved


def _left(bounds: Vector, M: Matrix, x: Vector) -> Vector:
    """Return bounds − Mx."""
    finite = np.isfinite(bounds)
    left = total([np.where(finite, bounds, 0.0)], [(M, -x)])
    left[np.abs(left) <= BOUND_ROUNDING * product(M, x)[1]] = 0.0
    return np.where(finite, left, bounds)
