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
from math import inf, sqrt
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from qpbridge import size_rules
from qpbridge.kernels.data import Work, product, total
from qpbridge.kernels.finish import AssembledFactor, Factor, System
from qpbridge.kernels.sparse import IterativeFactor, ProjectedCG, SparseLDL, SparseLU
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.factors import Reflections, analysed, order_for_pivoting
from qpbridge.problem.facts import curvature_of, structure_of
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Dense, Indices, Integers, Matrix, Vector
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.verify.units import equilibrate

Inverse: TypeAlias = Callable[[Vector], Vector]

# Regularisation of the equilibrated system, tried in turn while refinement stalls. LDL' cannot
# pivot, so it needs about √eps. Less lets rounding move the answer along singular directions, but
# ill-conditioned constraints converge no other way.
WITHOUT_PIVOTING = 1e-8
WITH_PIVOTING = (1e-11, 1e-30)
# With no active rows, the pivots of r are −1, and those of x can be that much smaller.
WITHOUT_ROWS = 1e-14

# From this resolution on, B is so well conditioned that B'B and LDL' serve for a fit too.
SQUARING_HARMLESS = 1e-6
# Along the null space of a rank-deficient C, rounding moves x by eps ‖r‖ / resolution².
RANK_DEFICIENT_RESOLUTION = 0.99 * SQUARING_HARMLESS

# What the ledger is asked for, in operations: Python's share of a face, and for each entry of the
# system its assembly, or its ordering. A factor's entries are each read in about ten solves.
PER_FACE, TO_ASSEMBLE, TO_ORDER, TO_SOLVE = 8e4, 20.0, 40.0, 10.0
# LAPACK does this many operations in the time of one sparse one.
DENSE_SPEEDUP = 15.0


class Blocks(NamedTuple):
    P: Matrix
    B: Matrix
    N: Matrix
    free: Integers


def resolution_of(problem: Problem, otherwise: float) -> float:
    """Return a singular value safely below those of a fit's C, if that has full rank."""
    if not isinstance(problem, LSQ):
        return 1.0
    condition = curvature_of(problem).costed
    return 1e-3 / sqrt(condition) if condition < inf else otherwise


def iterative_solver(problem: Problem, work: Work) -> ProjectedCG | None:
    """Return one where the factors fill in, and would cost far more than the run has."""
    iterates = size_rules.finishes_by_iteration(structure_of(problem), work.run)
    return ProjectedCG(problem.objective_matrix, isinstance(problem, LSQ)) if iterates else None


def assembled_factor(
    constraints: StackedConstraints,
    work: Work,
    resolution: float = RANK_DEFICIENT_RESOLUTION,
    *,
    thorough: bool = True,
) -> Factor:
    """Return the finisher's `Factor` that assembles and factors each face anew, or iterates.

    Unless `thorough`, it has only the cheapest factorisation.
    """
    problem = constraints.problem
    if (solver := iterative_solver(problem, work)) is not None:
        return IterativeFactor(solver, work)
    least = resolution_of(problem, resolution if thorough else 1.0)
    known = curvature_of(problem) if isinstance(problem, LSQ) else None
    # A dense C'C is factored with pivoting, so corrections converge at a smaller resolution.
    if known is not None and isinstance(known.gram, np.ndarray) and not thorough:
        least = 1.0 if known.costed * WITH_PIVOTING[0] < 1.0 else least
    solvers, gram, reduce = Factorisations(least, work, thorough), None, None
    if known is not None:
        C = problem.objective_matrix
        squares = not solvers.fitting and (known.costed < inf or not mx.is_sparse(C))
        gram = known.gram if squares else None
        if gram is None and isinstance(C, np.ndarray):
            reduce = _TriangularFactors(C, work).of
    return AssembledFactor(
        solvers.of, solvers.balance, gram, reduce, lambda: equilibrate(constraints).x
    )


class _TriangularFactors:
    """Those of some columns of a dense C. A tall one is factored once, and faces work on that."""

    def __init__(self, C: Dense, work: Work) -> None:
        self._C, self._work = C, work

    def _factor(self, M: Dense) -> Reflections | None:
        is_tall, cost = M.shape[0] > M.shape[1] > 0, M.size * M.shape[1] / DENSE_SPEEDUP
        return Reflections.of(M) if is_tall and self._work.take(cost, False) else None

    @cached_property
    def _whole(self) -> Reflections | None:
        return self._factor(self._C)

    def of(self, free: Integers) -> tuple[Dense, Inverse]:
        whole = self._whole
        R = self._C if whole is None else whole.R
        face = self._factor(R[:, free])
        if face is not None:
            R = np.zeros((len(free), R.shape[1]))
            R[:, free] = face.R

        def rotate(vector: Vector) -> Vector:
            for reflections in filter(None, (whole, face)):
                vector = reflections.rotate(vector)[: len(reflections.R)]
            return vector

        return R, rotate


def flattest_direction(blocks: Blocks, work: Work) -> tuple[Vector, float]:
    """Find the direction within Nx = 0 that P curves least in, and that curvature over its terms.

    This is inverse iteration, with the least regularised factorisation that succeeds.
    """
    P, free, system = blocks.P, blocks.free, System(*blocks)
    direction, rest = np.zeros(P.shape[0]), np.zeros(blocks.B.shape[0] + blocks.N.shape[0])
    for inverse in list(Factorisations(1.0, work).of(system))[-1:]:
        step = np.random.default_rng(0).standard_normal(len(free))
        for _ in range(3):
            step = inverse(np.append(step, rest))[: len(step)]
            step /= mx.largest(step) or 1.0
        direction[free] = step * system.columns[free]
    terms = float(product(P, direction)[1] @ np.abs(direction))
    curvature = float(total([0.0 * direction], [(P, direction)]) @ direction)
    return direction, abs(curvature) / terms if terms else 1.0


class Factorisations:
    """Those of the scaled systems of one problem. An analysis serves while the pattern stays.

    Singular values of a fit's B below `resolution`, relative to its columns, count as zero.
    """

    def __init__(self, resolution: float, work: Work, thorough: bool = True) -> None:
        # Scaling r by about the smallest singular value makes the system's condition number that of
        # B rather than its square (Björck).
        self.fitting = resolution < SQUARING_HARMLESS
        self.balance = resolution if self.fitting else 1.0
        self._thorough, self._work = thorough, work
        self._ldl: SparseLDL | None = None

    def of(self, system: System) -> Iterator[Inverse]:
        """Yield solvers of the regularised system, each more exact and expensive than the last.

        Each asks the ledger first.
        """
        order, balance, work = system.order, self.balance, self._work
        if not work.take(PER_FACE + TO_ASSEMBLE * system.entries, False):
            return
        top = WITHOUT_ROWS if system.residuals and not system.constraints else WITHOUT_PIVOTING
        full = system.entries > size_rules.DENSE_LU_FROM * order**2
        dense = full or order <= size_rules.DENSE_LU_BEATS_LU
        ordered = self._pivoting_order(system) if self.fitting and not dense else None
        must_pivot = self.fitting and (dense or ordered is not None)
        if not (must_pivot or full or order <= size_rules.DENSE_LU_BEATS_LDL):
            diagonal = max(top, balance**2 * self.fitting) / balance, -balance, -WITHOUT_PIVOTING
            lower = mx.from_rows(system.assemble(*diagonal), order)
            if self._ldl is None or self._ldl.flops == inf or not self._ldl.fits(lower):
                if not work.take(TO_ORDER * len(lower.data), False):
                    return
                self._ldl = analysed(lower, DENSE_SPEEDUP * work.available, work.deadline)
            tail = self._ldl.dense_order**3 / 3.0
            flops = max(self._ldl.flops - tail, 0.0) + tail / DENSE_SPEEDUP
            if not work.take(flops + TO_SOLVE * self._ldl.entries):
                return
            if self._ldl.factor(lower, work.deadline, None, 0.5 * min(map(abs, diagonal))):
                yield self._ldl.solve
            if self._ldl.flops > size_rules.MOST_LU_FLOPS or not (self._thorough or dense):
                return
        if not (dense or self.fitting):
            ordered = self._pivoting_order(system)
        for shift in WITH_PIVOTING[: None if system.constraints or not self.fitting else 1]:
            diagonal, inverse = (balance if self.fitting else shift, -balance, -shift), None
            if dense and work.take(order**2 * (TO_SOLVE + order / DENSE_SPEEDUP) / 2.0):
                inverse = _dense_inverse(system.assemble_dense(*diagonal))
            elif ordered:
                inverse = _pivoted_inverse(system, diagonal, *ordered, work)
            if inverse is not None:
                yield inverse

    def _pivoting_order(self, system: System) -> tuple[Indices, int] | None:
        if not self._work.take(5 * (PER_FACE + TO_ORDER * system.entries), False):
            return None
        pattern = mx.from_rows(system.assemble(1.0, 1.0, 1.0), system.order)
        # The order's bound on the work is pessimistic, and the factors have their own limit.
        return order_for_pivoting(pattern, 100 * size_rules.MOST_LU_FLOPS)


def _pivoted_inverse(
    system: System, diagonal: tuple[float, float, float], sequence: Indices, fill: int, work: Work
) -> Inverse | None:
    """Pivoting can add to the `fill` that the order predicts, but not beyond what is left."""
    predicted, left = fill**2 / system.order, work.available
    if not work.take(PER_FACE + 3 * TO_SOLVE * fill + predicted):
        return None
    lower = mx.from_rows(system.assemble(*diagonal), system.order)
    entries, most = 10 * size_rules.BLOCK_ENTRIES, min(10 * size_rules.MOST_LU_FLOPS, left)
    factors = SparseLU(sequence.astype(np.int32), entries, 0.0, most, work.deadline)
    found = factors.factor_independent(mx.sparse(lower + sp.triu(lower.T, 1)))
    work.charge(max(factors.work - predicted, 0.0))
    return None if found is None else factors.solved


def _dense_inverse(K: Dense) -> Inverse | None:
    if len(K) == 0:
        return lambda right: right
    packed, pivots, info = la.lapack.dgetrf(K.T, overwrite_a=True)
    # SciPy changes the pivots in place while it solves, so threads must not share them.
    return None if info else lambda right: la.lapack.dgetrs(packed, pivots.copy(), right)[0]
