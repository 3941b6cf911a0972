"""A problem's rows and bounds as one list: G, then A, then the variables."""

from functools import cached_property

import numpy as np

from qpbridge.kernels.rows import join
from qpbridge.kernels.tidy import tidy
from qpbridge.kernels.views import product
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.matrices import Mask, Matrix, Vector


class StackedConstraints:
    """lower <= [G; A; I] x <= upper."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.rows = len(problem.h) + len(problem.b)
        self.lower = join(problem.h_lower, problem.b, problem.lb)
        self.upper = join(problem.h, problem.b, problem.ub)
        self.fits: dict[object, Vector] = {}  # of units, which each check asks for again

    @cached_property
    def matrix(self) -> Matrix:
        """[G; A]."""
        return mx.stack([self.problem.G, self.problem.A])

    @cached_property
    def equal(self) -> Mask:
        return np.asarray(self.lower == self.upper)

    @cached_property
    def movable(self) -> Mask:
        """Whether a constraint's value depends on x, as that of an all-zero row does not."""
        return np.append(mx.row_counts(self.matrix) > 0, np.ones(self.problem.n, dtype=bool))

    def evaluate(self, x: Vector) -> tuple[Vector, Vector]:
        """Return [G; A; I] x, and the sizes of its terms."""
        values, terms = product(self.matrix, x)
        return np.concatenate([values, x]), np.concatenate([terms, np.abs(x)])

    def at(self, sides: Vector) -> Vector:
        """Return the upper limit where `sides` is positive, the lower where negative, else 0."""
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

    def tidy_ray(self, ray: Vector) -> Vector:
        """Drop the entries of a direction that would leave the bounds."""
        return np.where(np.isinf(np.where(ray > 0.0, self.problem.ub, self.problem.lb)), ray, 0.0)

    def tidy(self, point: Point) -> Point:
        """Put x inside its bounds, and the multipliers on their side of 0 and in their cones."""
        return Point(*tidy(self.problem, point))
