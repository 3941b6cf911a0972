"""An objective moved into one more cone, which `norm_epigraph` and `rotated_cone` share."""

from abc import ABC
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from qpbridge.passes.base import Rewrite
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import unchecked_cones
from qpbridge.problem.curvature import Definiteness
from qpbridge.problem.derived import converted
from qpbridge.problem.matrices import Matrix, Vector
from qpbridge.problem.quadratic import SOCP
from qpbridge.problem.traits import Form, Traits


class Widened(NamedTuple):
    """The matrices with a last column for the new variable."""

    G: Matrix
    A: Matrix
    cones: Matrix

    @classmethod
    def of(cls, problem: Problem, F: Matrix, copies: int) -> "Widened":
        """The new cone's rows are the new variable, `copies` times, and then F."""
        own = mx.selection(np.full(copies, problem.n), problem.n + 1)
        cones = mx.stack([mx.widen(problem.cones.matrix, 1), own, mx.widen(F, 1)])
        return cls(mx.widen(problem.G, 1), mx.widen(problem.A, 1), cones)


@dataclass(frozen=True, eq=False)
class Epigraph(Rewrite[Problem], ABC):
    widened: Widened

    def _socp(self, q: Vector, offset: Vector, constant: float) -> Problem:
        source, old = self.source, self.source.cones
        sizes = np.append(old.sizes, len(offset))
        return converted(
            source,
            SOCP,
            P=None,
            q=q,
            constant=constant,
            cones=unchecked_cones(self.widened.cones, np.concatenate([old.offset, offset]), sizes),
            G=self.widened.G,
            A=self.widened.A,
            lb=np.append(source.lb, -inf),
            ub=np.append(source.ub, inf),
        )

    def _lift(self, point: Point, value: float, own: Vector, factor: float = 1.0) -> Point:
        x, z_box = np.append(point.x, value), np.append(factor * point.z_box, 0.0)
        z_cone = np.concatenate([factor * point.z_cone, own])
        return Point(x, factor * point.y, factor * point.z, z_box, z_cone)

    def _drop(self, point: Point, factor: float = 1.0) -> Point:
        z_cone = point.z_cone[: len(self.source.cones.offset)]
        multipliers = (point.y, point.z, point.z_box[:-1], z_cone)
        return Point(point.x[:-1], *(factor * part for part in multipliers))

    def back_farkas(self, point: Point) -> Point:
        return self._drop(point)

    def back_ray(self, point: Point) -> Point:
        return self._drop(point)


def with_epigraph(traits: Traits, rows: int, entries: int, hidden: Form | None) -> Traits:
    """Forecast a linear objective, and a cone that `simplify_cones` would turn into `hidden`."""
    return traits._replace(
        form=Form.SOCP,
        variables=traits.variables + 1,
        residuals=0,
        cones=traits.cones + 1,
        cone_rows=traits.cone_rows + rows,
        longest_cone=max(traits.longest_cone, rows),
        true_cones=traits.true_cones + (hidden is None),
        hidden_objective=hidden,
        sparse=True,
        objective_entries=0,
        hessian_entries=0,
        constraint_entries=traits.constraint_entries + entries,
        definiteness=Definiteness.PSD,
        rank=0,
        condition=inf,
    )
