"""½x'Px + q'x as ½‖Fx − c‖² plus a constant, which `qp_to_lsq` and `norm_epigraph` share."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from qpbridge.kernels.data import transposed_terms
from qpbridge.problem import matrices as mx
from qpbridge.problem.errors import UnsupportedError
from qpbridge.problem.matrices import Indices, Matrix, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.roots import pivoted_root

# q is in the range of P if F'c misses it by no more than this share of the terms.
IN_RANGE = 1e-10


@dataclass(frozen=True)
class CompletedSquare:
    """F'F = P, where F[:, pivots] is upper triangular."""

    F: Matrix
    pivots: Indices

    @classmethod
    def of(cls, problem: Quadratic) -> "CompletedSquare":
        return cls(*pivoted_root(problem.objective_matrix))

    def centre(self, q: Vector) -> Vector:
        """Return c with F'c = −q, as far as there is one."""
        lower, right = mx.transpose(mx.take_columns(self.F, self.pivots)), -q[self.pivots]
        if len(right) == 0:
            return right
        if isinstance(lower, np.ndarray):
            return np.asarray(la.solve_triangular(lower, right, lower=True))
        return np.asarray(sp.linalg.spsolve_triangular(lower.copy(), right))

    def require_range(self, name: str, q: Vector) -> None:
        c = self.centre(q)
        terms = transposed_terms(self.F, np.full(len(c), mx.largest(c)))
        if (np.abs(mx.transposed_times(self.F, c) + q) > IN_RANGE * terms).any():
            raise UnsupportedError(
                f"{name} needs q in the range of P; try rotated_cone or proximal"
            )
