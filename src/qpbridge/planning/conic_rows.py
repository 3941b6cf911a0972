"""A problem's constraints in the standard form of conic solvers."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.matrices import Vector, csc_stack


class ConicRows:
    """The constraints as Mx + s = m: first s = 0 for A, then s >= 0 for G, then s in each cone.

    Args:
        problem: A problem with no `h_lower`, `lb` or `ub`.
        equalities: False leaves out A, for a solver that takes it apart.

    Examples:
        >>> import qpbridge as qb
        >>> from qpbridge.extend import ConicRows
        >>> rows = ConicRows(qb.SOCP([1], [qb.Cone([[2]], e=6)], G=[[1]], h=5))
        >>> rows.matrix().toarray().tolist(), rows.offset().tolist()
        ([[1.0], [0.0], [-2.0]], [5.0, 6.0, 0.0])
    """

    def __init__(self, problem: Problem, *, equalities: bool = True) -> None:
        self._problem, self._first = problem, 0 if equalities else 1

    def matrix(self) -> "sp.csc_matrix[np.float64]":
        """Return a new M."""
        problem = self._problem
        blocks = [problem.A, problem.G, problem.cones.matrix][self._first :]
        signs = np.ones(sum(block.shape[0] for block in blocks))
        signs[len(signs) - len(problem.cones.offset) :] = -1.0
        return csc_stack(blocks, signs)

    def offset(self) -> Vector:
        """Return a new m."""
        problem = self._problem
        return np.concatenate([problem.b, problem.h, problem.cones.offset][self._first :])

    def point(self, x: ArrayLike, *duals: ArrayLike) -> Point:
        """Return a copy of x with the multipliers w of Px + q + M'w = 0, those of A first."""
        problem, w = self._problem, np.concatenate(duals)
        p, rows = len(problem.b), len(problem.b) + len(problem.h)
        z_cone = w[rows : rows + len(problem.cones.offset)]
        return Point(np.array(x), w[:p], w[p:rows], np.zeros(problem.n), z_cone)
