"""From cones without an interior to equalities and smaller cones (facial reduction)."""

from dataclasses import dataclass, replace

import numpy as np

from qpbridge.passes.base import Rewrite
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import cone_sums, unchecked_cones
from qpbridge.problem.derived import derived
from qpbridge.problem.matrices import Mask


@dataclass(frozen=True, eq=False)
class OnFaces(Rewrite[Problem]):
    """The `forced` rows of the cones, which are 0 at every feasible point, become rows of A.

    A cone that the other constraints force onto one ray, as w² <= u where u = 0, has no finite
    multiplier. Those of the equalities take its place, so it comes back outside the cone.
    """

    forced: Mask

    name = "facial_reduction"

    def build(self) -> Problem:
        source, cones, kept = self.source, self.source.cones, ~self.forced
        rest = (
            mx.take_rows(cones.matrix, kept),
            cones.offset[kept],
            cone_sums(cones, kept.astype(float)),
        )
        return derived(
            source,
            A=mx.stack([source.A, mx.take_rows(cones.matrix, self.forced)]),
            b=np.concatenate([source.b, -cones.offset[self.forced]]),
            cones=unchecked_cones(*rest),
        )

    def forward(self, point: Point) -> Point:
        y = np.concatenate([point.y, -point.z_cone[self.forced]])
        return replace(point, y=y, z_cone=point.z_cone[~self.forced])

    def back(self, point: Point) -> Point:
        p, z_cone = len(self.source.b), mx.scatter(point.z_cone, ~self.forced, len(self.forced))
        z_cone[self.forced] = -point.y[p:]
        return replace(point, y=point.y[:p], z_cone=z_cone)
