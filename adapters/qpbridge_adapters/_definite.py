"""What the dense backends for strictly convex problems share."""

from dataclasses import dataclass

import numpy as np

from qpbridge import LSQ, QP, Problem
from qpbridge.extend import Adapter, Traits, dense
from qpbridge.kernels.working_set import factor
from qpbridge.problem.matrices import Dense, Matrix, Vector


@dataclass(frozen=True)
class Factored:
    """The objective as ½‖Rx − d‖² + q'x, with R upper triangular. One of d and q is 0."""

    R: Dense
    d: Vector
    q: Vector


class DefiniteAdapter(Adapter):
    """Takes a PD QP or a triangular LSQ, and factors each Hessian once."""

    _factor: tuple[Matrix, Dense] | None = None

    def seconds(self, traits: Traits) -> float:
        n = traits.variables
        # About half of the constraints that could be active are added, each after a scan of all.
        iterations = traits.equalities + 0.5 * min(n, traits.inequalities + traits.bounded)
        return 1e-4 + 2e-11 * n**3 + 2e-10 * (2 + iterations) * n * (3 * n + traits.rows)

    def factored(self, problem: Problem) -> Factored:
        if isinstance(problem, LSQ):
            return Factored(
                dense(problem.C)[: problem.n], problem.d[: problem.n], np.zeros(problem.n)
            )
        assert isinstance(problem, QP)
        P = problem._objective_matrix
        if self._factor is None or self._factor[0] is not P:
            R, pivot = factor(dense(P))
            if not pivot > 0.0:
                raise np.linalg.LinAlgError("P is not positive definite in floating point")
            self._factor = P, np.triu(R)
        return Factored(self._factor[1], np.zeros(problem.n), problem.q)
