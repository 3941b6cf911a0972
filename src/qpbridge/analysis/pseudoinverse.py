"""Least-norm solutions of the optimality conditions on a face, which may be singular.

    [P  B'  N'] [u]   [top   ]
    [B  −I  0 ] [r] = [0     ]
    [N  0   0 ] [v]   [bottom]

Usually refinement's own regularised factorisation serves. Where it does not, a pivoted LU finds
the dependent columns. The null space then splits into flat directions of the cost, in u, and
dependences among the rows of N, in v. Projecting both out before and after a solve gives the
Moore-Penrose inverse, which is symmetric, so that one operator is its own adjoint.
"""

from math import inf

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsqr

from qpbridge.kernels.data import Work
from qpbridge.kernels.finish import System
from qpbridge.kernels.sparse import SparseLU
from qpbridge.problem import matrices as mx
from qpbridge.problem.factors import independent_rows, order_for_pivoting, sparse_ldl
from qpbridge.problem.matrices import EPS, Mask, Sparse, Vector
from qpbridge.size_rules import DENSE_QR_UP_TO, MOST_LU_FLOPS_OF_A_DERIVATIVE
from qpbridge.verify.kkt import Blocks, Factorisations, Inverse

# Refinement runs until it has shrunk an error to this share. Each step must gain this factor.
ACCURATE = 1e-13
CONTRACTION = 0.1
# A column of the scaled system is dependent if this little of it is left. Data of deficient rank,
# such as a product B'B, has lost some digits already.
DEPENDENT = 1e-11
# LDL' with so little regularisation may be unstable, but is tested before it is used.
LEAST_SHIFT = 1e-13
PIVOTING_COSTS = 10  # times the operations of LDL', at least
# Where the LU factorisation costs too much, the regularised one serves with this many steps, which
# damps what is nearly singular too.
DAMPED_STEPS = 4
# A projection takes about one step of LSQR for each dimension of the null space, or far fewer.
MOST_PROJECTION_STEPS = 2000


class Pseudoinverse:
    """`flat` marks the variables, and `dependent` the rows of N, that the null space involves.

    A system that is too large for that to be found is `damped`.
    """

    def __init__(self, blocks: Blocks, resolution: float) -> None:
        system, solvers = System(*blocks), Factorisations(resolution, Work())
        n, order = len(blocks.free), system.order
        self._blocks = slice(0, n), slice(order - blocks.N.shape[0], order)
        self._scales, self._balance = (system.columns, system.rows), solvers.balance
        triangle = mx.from_rows(system.assemble(0.0, -solvers.balance, 0.0), order)
        self._K = mx.sparse(triangle + sp.triu(triangle.T, 1))
        self._left_out = np.zeros(order, dtype=bool)
        probe = np.random.default_rng(0).standard_normal(order)

        self._inverse, self._steps, self.damped = self._factor(system, solvers, triangle, probe)
        null = np.abs(self._null_vector(probe * self._left_out))
        self.flat, self.dependent = (
            (null[block] > np.sqrt(DEPENDENT)) & self._left_out[block].any()
            for block in self._blocks
        )

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        (first, last), (columns, rows) = self._blocks, self._scales
        right = np.zeros(len(self._left_out))
        right[first] = self._projected(top, 0) * columns / self._balance
        right[last] = self._projected(bottom, 1) * rows
        found = self._refined(right)
        for _ in range(2 * self.damped):  # which leaves next to nothing of the null space
            found = self._refined(mx.times(self._K, found))
        u, v = found[first] * columns, found[last] * rows * self._balance
        return self._projected(u, 0), self._projected(v, 1)

    def _factor(
        self, system: System, solvers: Factorisations, triangle: Sparse, probe: Vector
    ) -> tuple[Inverse, int, bool]:
        """Return a solver, the steps of refinement that it needs, and whether it is damped."""
        first = next(solvers.of(system), None)
        if first is not None and (steps := self._steps_to_converge(first, probe)):
            return first, steps, False
        bolder = system.assemble(LEAST_SHIFT, -solvers.balance, -LEAST_SHIFT)
        second = sparse_ldl(mx.from_rows(bolder, len(probe)))
        if second is not None and (steps := self._steps_to_converge(second.solve, probe)):
            return second.solve, steps, False
        pattern = mx.sparse(abs(triangle) + mx.identity(len(probe)))
        most = MOST_LU_FLOPS_OF_A_DERIVATIVE
        hopeless = first and second and PIVOTING_COSTS * second.flops > most
        ordered = None if hopeless else order_for_pivoting(pattern, most if first else inf)
        if ordered is None and first is not None:
            return first, DAMPED_STEPS, True
        sequence = np.arange(len(probe)) if ordered is None else ordered[0]
        factors = SparseLU(sequence.astype(np.int32), inf, DEPENDENT)
        if (independent := factors.factor_independent(self._K)) is None:
            raise MemoryError("the factors of the optimality conditions do not fit")
        if not self._is_basis(factors.solved, independent, probe):
            if len(probe) > DENSE_QR_UP_TO and first is not None:
                return first, DAMPED_STEPS, True
            # LU takes the columns as they come, and those may be nearly dependent.
            best = mx.scatter(
                np.ones(1), independent_rows(mx.dense(self._K), DEPENDENT), len(probe)
            )
            found = factors.factor_independent(mx.scaled(self._K, best, best))
            independent = independent if found is None else found
        self._left_out = ~independent
        return factors.solved, 2, False

    def _is_basis(self, inverse: Inverse, chosen: Mask, probe: Vector) -> bool:
        """Say whether the chosen columns are independent, and span the others."""
        own, right = probe * chosen, mx.times(self._K, probe)
        errors = inverse(mx.times(self._K, own)) - own, mx.times(self._K, inverse(right)) - right
        return bool(max(map(mx.largest, errors)) <= np.sqrt(DEPENDENT))

    def _steps_to_converge(self, inverse: Inverse, error: Vector) -> int:
        """Follow an error through refinement. Return 0 if it does not vanish quickly."""
        steps, size, goal = 0, mx.largest(error), ACCURATE * mx.largest(error)
        while size > goal:
            error, steps = error - inverse(mx.times(self._K, error)), steps + 1
            size, before = mx.largest(error), size
            if not size <= CONTRACTION * before:
                return 0
        return steps

    def _refined(self, right: Vector) -> Vector:
        """Take the same number of steps for any right side, so that the result is linear in it."""
        found = self._inverse(right)
        for _ in range(1, self._steps):
            found = found + self._inverse(right - mx.times(self._K, found))
        return found

    def _null_vector(self, free: Vector) -> Vector:
        """Complete entries that are given on the dependent columns."""
        return free - self._refined(mx.times(self._K, free)) if free.any() else free

    def _projected(self, vector: Vector, part: int) -> Vector:
        """Remove from u (part 0) or from v (part 1) its share in the null space."""
        block, scale, order = self._blocks[part], self._scales[part], len(self._left_out)
        chosen: Mask = self._left_out[block]
        if not (chosen.any() and vector.any()):
            return vector
        places = block.start + np.flatnonzero(chosen)

        def basis(weights: Vector) -> Vector:
            free = mx.scatter(weights / scale[chosen], places, order)
            return self._null_vector(free)[block] * scale

        def transposed(given: Vector) -> Vector:
            whole = np.zeros(order)
            whole[block] = given * scale
            return (whole - mx.times(self._K, self._refined(whole)))[places] / scale[chosen]

        Z = LinearOperator((len(vector), len(places)), basis, transposed, dtype=float)
        for _ in range(2):  # the basis is far from orthogonal, so once leaves half of the digits
            weights = lsqr(Z, vector, 0.0, 16 * EPS, 16 * EPS, inf, MOST_PROJECTION_STEPS)[0]
            vector = vector - basis(weights)
        return vector
