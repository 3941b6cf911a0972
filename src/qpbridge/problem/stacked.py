"""The one order of a problem's constraints: the rows of G, the rows of A, the bounds, the cones.

Multipliers, faces and units are arrays in that order. The kernels pass an answer as one array too:
x, and then the multipliers.
"""

from math import inf

import numpy as np

from qpbridge.kernels.check import Assessment, Judge
from qpbridge.kernels.data import join, product
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.immutable import cached_property
from qpbridge.problem.matrices import Mask, Matrix, Vector


def split(problem: Problem, answer: Vector) -> Point:
    """Return views of an answer's parts."""
    n = problem.n
    equalities = n + len(problem.h)
    bounds = equalities + len(problem.b)
    z, y, z_box = answer[n:equalities], answer[equalities:bounds], answer[bounds : bounds + n]
    return Point(answer[:n], y, z, z_box, answer[bounds + n :])


class StackedConstraints:
    """lower <= [G; A; I] x <= upper. It keeps scratch space, so threads must not share one."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.rows = len(problem.h) + len(problem.b)
        self._judge: Judge | None = None

    @cached_property
    def lower(self) -> Vector:
        return join(self.problem.h_lower, self.problem.b, self.problem.lb)

    @cached_property
    def upper(self) -> Vector:
        return join(self.problem.h, self.problem.b, self.problem.ub)

    @cached_property
    def matrix(self) -> Matrix:
        """[G; A]."""
        return mx.stack([self.problem.G, self.problem.A])

    @cached_property
    def normals(self) -> Matrix:
        """[G; A; I], sparse."""
        return mx.stack([mx.sparse(self.matrix), mx.identity(self.problem.n)])

    @cached_property
    def equal(self) -> Mask:
        return np.asarray(self.lower == self.upper)

    @cached_property
    def movable(self) -> Mask:
        """Whether a constraint's value depends on x, as that of an all-zero row does not."""
        return np.append(mx.row_counts(self.matrix) > 0, np.ones(self.problem.n, dtype=bool))

    def judge(self, tol: float | None = None, abs_tol: float | None = None) -> Judge:
        """Return the problem's judge, which keeps the units that it fits. No `tol` means any."""
        judge = self._judge
        if judge is None:
            judge = self._judge = Judge(self.problem, tol or 1.0, abs_tol or inf)
        elif tol is not None:
            judge.tol, judge.abs_tol = tol, abs_tol or inf
        return judge

    def evaluate(self, x: Vector) -> tuple[Vector, Vector]:
        """Return [G; A; I] x, and the sizes of its terms."""
        values, terms = product(self.matrix, x)
        return np.concatenate([values, x]), np.concatenate([terms, np.abs(x)])

    def at(self, sides: "Vector | np.typing.NDArray[np.int8]") -> Vector:
        """Return the upper bound where `sides` is positive, the lower where negative, else 0."""
        return np.where(sides > 0, self.upper, np.where(sides < 0, self.lower, 0.0))

    def multipliers(self, point: Point) -> Vector:
        return join(point.z, point.y, point.z_box)

    def force(self, point: Point) -> Vector:
        """Return G'z + A'y + z_box − Σ(τc + F'v)."""
        rows = mx.transposed_times(self.matrix, np.concatenate([point.z, point.y]))
        return rows + point.z_box - mx.transposed_times(self.problem.cones.matrix, point.z_cone)

    def point(self, x: Vector, multipliers: Vector, z_cone: Vector) -> Point:
        m = len(self.problem.h)
        return Point(
            x, multipliers[m : self.rows], multipliers[:m], multipliers[self.rows :], z_cone
        )

    def point_of(self, found: Assessment) -> Point:
        return split(self.problem, found.answer)

    def tidy_ray(self, ray: Vector) -> Vector:
        """Drop the entries of a direction that would leave the bounds."""
        return np.where(np.isinf(np.where(ray > 0.0, self.problem.ub, self.problem.lb)), ray, 0.0)

    def tidy(self, point: Point) -> Point:
        """Put x inside its bounds, and the multipliers on their side of 0 and in their cones."""
        return split(self.problem, self.judge().tidied(point))
