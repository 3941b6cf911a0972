"""The factorisations of a face's optimality conditions, for problems of any size.

    minimise ½x'Px + q'x + ½‖Bx − d‖²   subject to   Nx = t,   some variables held fixed

With r = Bx − d and multipliers λ they are one symmetric system, in which B is never squared:

    [P  B'  N'] [x]   [−q]
    [B  −I  0 ] [r] = [ d]
    [N  0   0 ] [λ]   [ t]

A regularised copy is factored. The finisher's corrections remove the regularisation again.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from math import sqrt
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from qpbridge import size_rules
from qpbridge.kernels.data import gather, product, total
from qpbridge.kernels.finish import AssembledFactor, System
from qpbridge.kernels.sparse import SparseLU
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.factors import (
    Bordered,
    Reflections,
    factor_upper,
    ldl_flops,
    order_for_pivoting,
)
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Dense, Integers, Matrix, Sparse, Vector

Inverse: TypeAlias = Callable[[Vector], Vector]
Compressed: TypeAlias = tuple[Vector, Integers, Integers]

# Regularisation of the equilibrated system, tried in turn while refinement stalls. LDL' cannot
# pivot, so it needs about √eps. Less lets rounding move the answer along singular directions, but
# ill-conditioned constraints converge no other way.
WITHOUT_PIVOTING = 1e-8
WITH_PIVOTING = (1e-11, 1e-30)

# From this resolution on, B is so well conditioned that the faster LDL' serves for a fit too.
SQUARING_HARMLESS = 1e-5
# Along the null space of a rank-deficient C, rounding moves x by eps ‖r‖ / resolution².
RANK_DEFICIENT_RESOLUTION = 1e-6


class Blocks(NamedTuple):
    P: Matrix
    B: Matrix
    N: Matrix
    free: Integers


def blocks_of(
    problem: Problem,
    rows: Integers,
    free: Integers,
    curved: Compressed | None = None,
    normals: Compressed | None = None,
) -> Blocks:
    """Return the matrices for some active rows, and for the curvature and normals of cones."""
    n, M = problem.n, problem.objective_matrix
    N = mx.from_rows(gather((problem.G, problem.A), rows, dense=False), n)
    if isinstance(problem, LSQ):
        return Blocks(mx.zeros(n, n), M, N, free)
    if curved is None or normals is None:
        return Blocks(M, mx.zeros(0, n), N, free)
    N = mx.from_rows(gather((N, mx.from_rows(normals, n)), dense=False), n)
    return Blocks(M, mx.from_rows(curved, n), N, free)


def resolution_of(problem: Problem, otherwise: float) -> float:
    """Return a singular value safely below those of a fit's C, if that has full rank."""
    if not isinstance(problem, LSQ):
        return 1.0
    return 1e-3 / sqrt(problem.curvature.condition) if problem.curvature.definite else otherwise


def assembled_factor(
    problem: Problem, resolution: float = RANK_DEFICIENT_RESOLUTION, *, thorough: bool = True
) -> AssembledFactor:
    """Return the finisher's `Factor` that assembles and factors each face anew.

    Unless `thorough`, it has only the cheapest factorisation.
    """
    least = resolution_of(problem, resolution)

    def factorise(
        rows: Integers, free: Integers, curved: Compressed | None, normals: Compressed | None
    ) -> tuple[System, float, Iterator[Inverse]]:
        system = KKTSystem(blocks_of(problem, rows, free, curved, normals), least)
        return (
            system.kernel,
            system.balance,
            islice(system.inverses(thorough=thorough), None if thorough else 1),
        )

    return AssembledFactor(factorise)


def flattest_direction(blocks: Blocks) -> tuple[Vector, float]:
    """Find the direction within Nx = 0 that P curves least in, and that curvature over its terms.

    This is inverse iteration, with the least regularised factorisation that succeeds.
    """
    P, free, system = blocks.P, blocks.free, KKTSystem(blocks, 1.0)
    direction, rest = np.zeros(P.shape[0]), np.zeros(blocks.B.shape[0] + blocks.N.shape[0])
    for inverse in list(system.inverses())[-1:]:
        step = np.random.default_rng(0).standard_normal(len(free))
        for _ in range(3):
            step = inverse(np.append(step, rest))[: len(step)]
            step /= mx.largest(step) or 1.0
        direction[free] = step * system.kernel.columns[free]
    terms = float(product(P, direction)[1] @ np.abs(direction))
    curvature = float(total([0.0 * direction], [(P, direction)]) @ direction)
    return direction, abs(curvature) / terms if terms else 1.0


class KKTSystem:
    """The scaled system in the free variables, and its factorisations.

    Singular values of a fit's B below `resolution`, relative to its columns, count as zero.
    """

    def __init__(self, blocks: Blocks, resolution: float) -> None:
        (P, R, N, free), self.blocks, self.reflections = blocks, blocks, None
        if isinstance(R, np.ndarray) and len(R) > len(free) > 0:
            # A tall dense B is replaced by its triangular factor.
            self.reflections = Reflections.of(R[:, free])
            R = np.zeros((len(free), P.shape[0]))
            R[:, free] = self.reflections.R
        # Scaling r by about the smallest singular value makes the system's condition number that of
        # B rather than its square (Björck).
        self.fitting = resolution < SQUARING_HARMLESS and R.shape[0] > 0
        self.balance = resolution if self.fitting else 1.0
        self.kernel = System(P, R, N, free)

    def inverses(self, *, thorough: bool = True) -> Iterator[Inverse]:
        """Yield solvers of the regularised system, each more exact and expensive than the last."""
        kernel, order = self.kernel, self.kernel.order
        full = kernel.entries > size_rules.DENSE_LU_FROM * order**2
        dense = full or order <= size_rules.DENSE_LU_BEATS_LU
        must_pivot = self.fitting and (dense or self._pivoting is not None)
        if not (must_pivot or full or order <= size_rules.DENSE_LU_BEATS_LDL):
            diagonal = WITHOUT_PIVOTING / self.balance, -self.balance, -WITHOUT_PIVOTING
            upper = mx.from_columns(kernel.assemble(*diagonal), order)
            if (solver := Bordered.of(upper) or factor_upper(upper)) is not None:
                yield self._whole(solver.solve)
                if ldl_flops(solver) > size_rules.MOST_LU_FLOPS:
                    return
            elif not (thorough or dense):
                return
        for shift in WITH_PIVOTING[: None if self.blocks.N.shape[0] or not self.fitting else 1]:
            diagonal = self.balance if self.fitting else shift, -self.balance, -shift
            if dense:
                inverse = _dense_inverse(kernel.assemble_dense(*diagonal))
            else:
                inverse = self._pivoted_inverse(mx.from_rows(kernel.assemble(*diagonal), order))
            if inverse is not None:
                yield self._whole(inverse)

    @cached_property
    def _pivoting(self) -> tuple[mx.Indices, int] | None:
        pattern = mx.from_rows(self.kernel.assemble(1.0, 1.0, 1.0), self.kernel.order)
        # The order's bound on the work is pessimistic, and the factors have their own limit.
        return order_for_pivoting(pattern, 100 * size_rules.MOST_LU_FLOPS)

    def _pivoted_inverse(self, triangle: Sparse) -> Inverse | None:
        if self._pivoting is None:
            return None
        sequence, work = self._pivoting[0].astype(np.int32), 10 * size_rules.MOST_LU_FLOPS
        factors = SparseLU(sequence, 10 * size_rules.BLOCK_ENTRIES, 0.0, work)
        found = factors.factor_independent(mx.sparse(triangle + sp.triu(triangle.T, 1)))
        return None if found is None else factors.solved

    def _whole(self, inverse: Inverse) -> Inverse:
        """Return a solver of the system with B itself, given one with its factor."""
        (_, B, _, free), reflections = self.blocks, self.reflections
        if reflections is None:
            return inverse
        n, m, columns = len(free), B.shape[0], self.kernel.columns

        def solve(right: Vector) -> Vector:
            middle = right[n : n + m]
            step = inverse(
                np.concatenate([right[:n], reflections.rotate(middle)[:n], right[n + m :]])
            )
            dx = mx.scatter(step[:n], free, len(columns)) * columns
            return np.concatenate(
                [step[:n], (mx.times(B, dx) - middle) / self.balance, step[2 * n :]]
            )

        return solve


def _dense_inverse(K: Dense) -> Inverse | None:
    if len(K) == 0:
        return lambda right: right
    packed, pivots, info = la.lapack.dgetrf(K.T, overwrite_a=True)
    return None if info else lambda right: la.lapack.dgetrs(packed, pivots, right)[0]
