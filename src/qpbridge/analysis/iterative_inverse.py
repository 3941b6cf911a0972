"""What `Pseudoinverse` is, by conjugate gradients, where a face has only bounds and fills in."""

from math import inf

import numpy as np

from qpbridge.analysis.pseudoinverse import ACCURATE
from qpbridge.kernels.finish import Ending
from qpbridge.kernels.sparse import ProjectedCG
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.facts import structure_of
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Indices, Vector
from qpbridge.size_rules import MOST_ITERATIONS, iteration_budget


class IterativeInverse:
    """The variables `held` are at their bounds."""

    damped = False

    def __init__(self, problem: Problem, held: Indices) -> None:
        self._matrix, self._is_fit = problem.objective_matrix, isinstance(problem, LSQ)
        self._held = held
        self.flat, self.dependent = np.zeros(problem.n, bool), np.zeros(len(held), bool)

    @classmethod
    def of(cls, problem: Problem, held: Indices) -> "IterativeInverse | None":
        """Return None unless a random right side shows that the face is not singular."""
        if not (budget := iteration_budget(structure_of(problem))):
            return None
        inverse, probe = cls(problem, held), np.random.default_rng(0).standard_normal(problem.n)
        return inverse if inverse._iterate(probe, np.zeros(len(held)), budget)[0] else None

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        return self._iterate(top, bottom, MOST_ITERATIONS)[1:]

    def _iterate(self, top: Vector, bottom: Vector, most: int) -> tuple[bool, Vector, Vector]:
        M, held, solver = self._matrix, self._held, ProjectedCG(self._matrix, self._is_fit)
        u, lower, upper = np.zeros(len(top)), np.full(len(top), -inf), np.full(len(top), inf)
        u[held] = lower[held] = upper[held] = bottom
        image, lengths = mx.times(M, u), np.sqrt(solver.diagonal)
        gradient = (mx.transposed_times(M, image) if self._is_fit else image) - top
        size = mx.largest(gradient * (lower < upper) * mx.reciprocal(lengths))
        ending = solver.minimise(u, gradient, lower, upper, ACCURATE * size * lengths, most, inf)
        return ending is Ending.SOLVED, u, -gradient[held]
