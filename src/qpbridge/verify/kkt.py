"""The optimality conditions of an equality-constrained problem, solved to full accuracy.

    minimise ½x'Px + q'x + ½‖Bx − d‖²   subject to   Nx = t,   some variables held fixed

With r = Bx − d and multipliers λ they are one symmetric system, in which B is never squared:

    [P  B'  N'] [x]   [−q]
    [B  −I  0 ] [r] = [ d]
    [N  0   0 ] [λ]   [ t]

A regularised copy is factored, and iterative refinement with residuals in twice the precision
removes the regularisation again. Where the solution is not unique, it stays near the start.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from qpbridge.kernels.compensated import total
from qpbridge.kernels.kkt import Solved, System
from qpbridge.kernels.views import product
from qpbridge.problem import matrices as mx
from qpbridge.problem.factors import Bordered, Reflections, factor_upper, ldl_flops
from qpbridge.problem.matrices import EPS, Dense, Integers, Matrix, Vector

Inverse: TypeAlias = Callable[[Vector], Vector]

# LAPACK is faster than a sparse LDL' up to the first order, than SuperLU up to the second, and than
# both from this density on.
LU_BEATS_LDL = 40
LU_BEATS_SUPERLU = 250
LU_DENSITY = 0.1

# Regularisation of the equilibrated system, tried in turn while refinement stalls. LDL' cannot
# pivot, so it needs about √eps. Less lets rounding move the answer along singular directions, but
# ill-conditioned constraints converge no other way.
WITHOUT_PIVOTING = 1e-8
WITH_PIVOTING = (1e-11, 1e-30)

# SuperLU is many times slower than LDL', so it is not tried where that took this many operations.
MOST_PIVOTED_FLOPS = 2e8

# A less regularised solve is kept only if it leaves this share of the residual.
WORTHWHILE = 1e-2
# Rounding the exact solution leaves up to eps/2 of the terms.
CONVERGED = EPS

# From this resolution on, B is so well conditioned that the faster LDL' serves for a fit too.
SQUARING_HARMLESS = 1e-5


class Equations(NamedTuple):
    P: Matrix
    q: Vector
    B: Matrix
    d: Vector
    N: Matrix
    t: Vector
    free: Integers


class KKTOptions(NamedTuple):
    """Singular values of B below `resolution`, relative to its columns, count as zero.

    Without `thorough`, the first factorisation is the only one.
    """

    resolution: float = 1.0
    thorough: bool = True


def solve_equations(
    equations: Equations, x: Vector, multipliers: Vector, options: KKTOptions
) -> Solved | None:
    """Solve from a start, or return None if no factorisation succeeds."""
    system, best = KKTSystem(equations, options.resolution), None
    for inverse in system.inverses(thorough=options.thorough):
        found = system.kernel.refine(inverse, system.balance, x, multipliers, not options.thorough)
        if best is None or found.error < max(WORTHWHILE * best.error, CONVERGED):
            # After a residual that is rounding, only real curvature may move x any further.
            kept = best and best.error <= CONVERGED and system.curvature(found.x - best.x) <= EPS
            best = best if kept else found
        if not options.thorough or (
            best.error <= CONVERGED and not (best.moving and mx.count(equations.P))
        ):
            break
    return best


def flattest_direction(equations: Equations) -> tuple[Vector, float]:
    """Find the direction within Nx = 0 that P curves least in, and that relative curvature.

    This is inverse iteration, with the least regularised factorisation that succeeds.
    """
    system, direction = KKTSystem(equations, 1.0), np.zeros(len(equations.q))
    for inverse in list(system.inverses())[-1:]:
        step = np.random.default_rng(0).standard_normal(len(equations.free))
        for _ in range(3):
            step = inverse(np.append(step, np.zeros(len(equations.d) + len(equations.t))))[
                : len(step)
            ]
            step /= mx.largest(step) or 1.0
        direction[equations.free] = step * system.kernel.columns[equations.free]
    return direction, abs(system.curvature(direction))


class KKTSystem:
    """The scaled system in the free variables, and its factorisations."""

    def __init__(self, equations: Equations, resolution: float) -> None:
        e = self.equations = equations
        R, self.reflections = e.B, None
        if isinstance(R, np.ndarray) and len(R) > len(e.free) > 0:
            # A tall dense B is replaced by its triangular factor.
            self.reflections = Reflections.of(R[:, e.free])
            R = np.zeros((len(e.free), len(e.q)))
            R[:, e.free] = self.reflections.R
        # Pure least squares: scaling r by about the smallest singular value makes the system's
        # condition number that of B rather than its square (Björck).
        self.fitting = resolution < SQUARING_HARMLESS and R.shape[0] > 0
        self.fitting = self.fitting and mx.count(e.P) == 0 and not e.q.any()
        self.balance = resolution if self.fitting else 1.0
        self.kernel = System(e, R)

    def inverses(self, *, thorough: bool = True) -> Iterator[Inverse]:
        """Yield solvers of the regularised system, each more exact and expensive than the last."""
        kernel, order = self.kernel, self.kernel.order
        full = kernel.entries > LU_DENSITY * order**2
        if not (self.fitting or full or order <= LU_BEATS_LDL):
            upper = mx.from_columns(
                kernel.assemble(WITHOUT_PIVOTING, -1.0, -WITHOUT_PIVOTING), order
            )
            if (solver := Bordered.of(upper) or factor_upper(upper)) is not None:
                yield self._whole(solver.solve)
                if ldl_flops(solver) > MOST_PIVOTED_FLOPS:
                    return
            elif not thorough and order > LU_BEATS_SUPERLU:
                return
        for shift in WITH_PIVOTING[: None if len(self.equations.t) or not self.fitting else 1]:
            diagonal = self.balance if self.fitting else shift, -self.balance, -shift
            if full or order <= LU_BEATS_SUPERLU:
                inverse = _dense_inverse(kernel.assemble_dense(*diagonal))
            else:
                inverse = _pivoted_inverse(mx.from_columns(kernel.assemble(*diagonal), order))
            if inverse is not None:
                yield self._whole(inverse)

    def curvature(self, direction: Vector) -> float:
        """Return that of P along a direction, as a share of its terms."""
        P = self.equations.P
        terms = float(product(P, direction)[1] @ np.abs(direction))
        return (
            float(total([0.0 * direction], [(P, direction)]) @ direction) / terms if terms else 1.0
        )

    def _whole(self, inverse: Inverse) -> Inverse:
        """Return a solver of the system with B itself, given one with its factor."""
        e, reflections = self.equations, self.reflections
        if reflections is None:
            return inverse
        n, m = len(e.free), len(e.d)

        def solve(right: Vector) -> Vector:
            middle = right[n : n + m]
            step = inverse(
                np.concatenate([right[:n], reflections.rotate(middle)[:n], right[n + m :]])
            )
            dx = mx.scatter(step[:n], e.free, len(e.q)) * self.kernel.columns
            return np.concatenate(
                [step[:n], (mx.times(e.B, dx) - middle) / self.balance, step[2 * n :]]
            )

        return solve


def _dense_inverse(K: Dense) -> Inverse | None:
    if len(K) == 0:
        return lambda right: right
    packed, pivots, info = la.lapack.dgetrf(K.T, overwrite_a=True)
    return None if info else lambda right: la.lapack.dgetrs(packed, pivots, right)[0]


def _pivoted_inverse(upper: "sp.csc_matrix[np.float64]") -> Inverse | None:
    """Factor by SuperLU's incomplete LU with nothing dropped.

    Its plain LU goes on after a zero pivot with broken indices, about which BLAS prints on stdout.
    """
    whole = sp.csc_matrix(upper + sp.triu(upper, 1).T)
    try:
        return sp.linalg.spilu(whole, drop_tol=0.0, drop_rule="basic", diag_pivot_thresh=1.0).solve
    except RuntimeError:  # exactly singular
        return None
