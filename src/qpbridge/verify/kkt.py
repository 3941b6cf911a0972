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
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from qpbridge.kernels.compensated import total
from qpbridge.kernels.views import product, transposed_terms
from qpbridge.problem import matrices as mx
from qpbridge.problem.factors import Reflections, ldl_flops, sparse_ldl
from qpbridge.problem.matrices import EPS, Indices, Matrix, Vector

Inverse: TypeAlias = Callable[[Vector], Vector]

# Up to this order, or from this density on, LAPACK is faster than a sparse factorisation.
DENSE_UP_TO = 250
DENSE_FROM = 0.1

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
# A correction below this share of x is its rounding.
STILL = 16 * EPS
# A solution may be this many times larger than the start, and still count as near it.
GROWTH = 100.0

# From this resolution on, B is so well conditioned that the faster LDL' serves for a fit too.
SQUARING_HARMLESS = 1e-5

MOST_STEPS = 20


@dataclass(frozen=True, slots=True)
class Equations:
    P: Matrix
    q: Vector
    B: Matrix
    d: Vector
    N: Matrix
    t: Vector
    free: Indices

    def gradient(self, x: Vector, r: Vector, multipliers: Vector) -> Vector:
        return total([self.q], [(self.P, x)], [(self.B, r), (self.N, multipliers)])


class KKTOptions(NamedTuple):
    """Singular values of B below `resolution`, relative to its columns, count as zero.

    Without `thorough`, the first factorisation is the only one.
    """

    resolution: float = 1.0
    thorough: bool = True


class Solved(NamedTuple):
    x: Vector
    multipliers: Vector
    gradient: Vector  # of the Lagrangian, which the fixed variables' multipliers must cancel
    error: float
    correction: Vector  # the last one to x
    moving: bool  # whether that was more than rounding


def solve_equations(
    equations: Equations, x: Vector, multipliers: Vector, options: KKTOptions
) -> Solved | None:
    """Solve from a start, or return None if no factorisation succeeds."""
    system, best = _System(equations, options.resolution), None
    for inverse in system.inverses():
        found = system.refine(inverse, x, multipliers)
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
    system, direction = _System(equations, 1.0), np.zeros(len(equations.q))
    for inverse in list(system.inverses())[-1:]:
        step = np.random.default_rng(0).standard_normal(len(equations.free))
        for _ in range(3):
            step = inverse(np.append(step, np.zeros(len(system.scale) - len(step))))[: len(step)]
            step /= mx.largest(step) or 1.0
        direction[equations.free] = step * system.columns
    return direction, abs(system.curvature(direction))


class _System:
    """The scaled system in the free variables."""

    def __init__(self, equations: Equations, resolution: float) -> None:
        e = self.equations = equations
        P = mx.take_columns(mx.take_rows(e.P, e.free), e.free)
        self.B, N = mx.take_columns(e.B, e.free), mx.take_columns(e.N, e.free)
        B, n = self.B, len(e.free)
        # A tall dense B is replaced by its triangular factor.
        tall = isinstance(B, np.ndarray) and len(B) > n > 0
        self.reflections = Reflections.of(mx.dense(B)) if tall else None
        R = B if self.reflections is None else self.reflections.R
        self.counts = (n, R.shape[0], N.shape[0])
        # Pure least squares: scaling r by about the smallest singular value makes the system's
        # condition number that of B rather than its square (Björck).
        self.fitting = R.shape[0] > 0 and mx.count(P) == 0 and not e.q.any()
        self.fitting &= resolution < SQUARING_HARMLESS
        self.balance = resolution if self.fitting else 1.0
        below = mx.stack([R, N])
        self.scale = _equilibrate(P, below, R.shape[0])
        self.columns, self.rows = self.scale[:n], self.scale[n + R.shape[0] :]
        self.P = mx.scaled(P, self.columns, self.columns)
        self.below = mx.scaled(below, self.scale[n:], self.columns)

    def inverses(self) -> Iterator[Inverse]:
        P, below, order = self.P, self.below, len(self.scale)
        compact = order <= DENSE_UP_TO or mx.count(P) + 2 * mx.count(below) > DENSE_FROM * order**2
        shifts = WITH_PIVOTING if compact or self.fitting else (WITHOUT_PIVOTING, *WITH_PIVOTING)
        for shift in shifts[: None if self.counts[2] or not self.fitting else 1]:
            top = self.balance if self.fitting else shift
            diagonal = np.repeat([top, -self.balance, -shift], self.counts)
            if compact:
                inverse = _dense_inverse(P, below, diagonal)
            elif shift in WITH_PIVOTING:
                inverse = _pivoted_inverse(_assembled(P, below, diagonal))
            elif (solver := sparse_ldl(_assembled(P, below, diagonal))) is not None:
                yield solver.solve
                if ldl_flops(solver) > MOST_PIVOTED_FLOPS:
                    return
                continue
            else:
                continue
            if inverse is not None:
                yield inverse

    def curvature(self, direction: Vector) -> float:
        """Return that of P along a direction, as a share of its terms."""
        P = self.equations.P
        terms = float(product(P, direction)[1] @ np.abs(direction))
        return (
            float(total([0.0 * direction], [(P, direction)]) @ direction) / terms if terms else 1.0
        )

    def refine(self, inverse: Inverse, x: Vector, multipliers: Vector) -> Solved:
        e, x, multipliers = self.equations, x.copy(), multipliers.copy()
        r = total([-e.d], [(e.B, x)])
        previous, done, given = np.inf, False, self._terms(x, r, multipliers)
        correction, lost = np.zeros(len(x)), np.zeros(len(x))
        for count in range(MOST_STEPS + 1):
            gradient, violation = e.gradient(x, r, multipliers), total([-e.t], [(e.N, x)])
            if done or count == MOST_STEPS:
                break
            misfit = total([-e.d, -r], [(e.B, x)])
            dx, dr, dm = self._solve(inverse, -gradient[e.free], -misfit, -violation)
            change, correction[e.free] = self._sizes(dx, dm), dx
            if not change.max() < 1.5 * previous:
                break
            lost = correction - ((x + correction) - x)
            x += correction
            r += dr
            multipliers += dm
            tiny = (change <= 4.0 * EPS * self._sizes(x[e.free], multipliers)).all()
            done, previous = bool(tiny or change.max() > 0.8 * previous), change.max()
        error = self._error(x, r, multipliers, violation, gradient, given)
        step, size = (mx.largest(v[e.free] / self.columns) for v in (correction, x))
        gradient += mx.times(e.P, lost)  # the multipliers belong to the unrounded x
        return Solved(x, multipliers, gradient, error, correction, step > STILL * size)

    def _error(
        self,
        x: Vector,
        r: Vector,
        multipliers: Vector,
        violation: Vector,
        gradient: Vector,
        given: tuple[Vector, Vector],
    ) -> float:
        """Return the worse residual as a share of its terms."""
        free, errors = self.equations.free, [0.0]
        residuals = (violation * self.rows, gradient[free] * self.columns)
        partners = (multipliers / self.rows, x[free] / self.columns)
        found = self._terms(x, r, multipliers)
        for residual, partner, terms, before in zip(residuals, partners, found, given, strict=True):
            # Where there is no solution the steps run off, and their size must not excuse them.
            size = min(mx.largest(terms), GROWTH * mx.largest(before) or np.inf)
            errors.append(mx.largest(residual) / (size or 1.0))
            # Rounding cancels in the duality gap. A residual that adds up there is not rounding.
            errors.append(
                abs(float(residual @ partner))
                / (float(la.norm(terms * partner, check_finite=False)) or 1.0)
            )
        return float(np.nan_to_num(errors, nan=np.inf).max())

    def _terms(self, x: Vector, r: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
        """Return the terms of the constraints and of the gradient, in scaled units."""
        e = self.equations
        gradient = np.abs(e.q) + product(e.P, x)[1] + transposed_terms(e.N, multipliers)
        gradient += transposed_terms(e.B, product(e.B, x)[1] + np.abs(r))
        return (product(e.N, x)[1] + np.abs(e.t)) * self.rows, gradient[e.free] * self.columns

    def _solve(
        self, inverse: Inverse, top: Vector, middle: Vector, bottom: Vector
    ) -> tuple[Vector, Vector, Vector]:
        n, reflections = len(top), self.reflections
        reduced = middle if reflections is None else reflections.rotate(middle)[:n]
        right = np.concatenate([top / self.balance, reduced, bottom])
        step = self.scale * inverse(self.scale * right)
        dx, duals = step[:n], self.balance * step[n:]
        dr = duals[: len(reduced)] if reflections is None else mx.times(self.B, dx) - middle
        return dx, dr, duals[len(reduced) :]

    def _sizes(self, x: Vector, multipliers: Vector) -> Vector:
        """Return the largest entry of each, in scaled units."""
        return np.array([mx.largest(x / self.columns), mx.largest(multipliers / self.rows)])


def _equilibrate(P: Matrix, below: Matrix, residuals: int) -> Vector:
    """Return Ruiz's symmetric scaling of [P below'; below 0]. Residual rows keep their scale."""
    n = P.shape[0]
    i, j, values = mx.triplets(below)
    on_diagonal = np.abs(P.diagonal())
    scale = np.ones(n + below.shape[0])
    # Start from the curvature, which follows a change of the variables' units.
    curvature = on_diagonal + np.bincount(j[i < residuals], values[i < residuals] ** 2, n)
    scale[:n] = mx.reciprocal(np.sqrt(curvature))
    values, i = np.abs(values), i + n
    for sweep in range(6):
        entries = values * scale[i] * scale[j]
        peaks = np.zeros(len(scale))
        np.maximum.at(peaks, i, entries)
        peaks[n : n + residuals] = 1.0
        if sweep:
            peaks[:n] = on_diagonal * scale[:n] ** 2
            np.maximum.at(peaks, j, entries)
        scale *= mx.reciprocal(np.sqrt(peaks) if sweep else peaks)
    return scale


def _dense_inverse(P: Matrix, below: Matrix, diagonal: Vector) -> Inverse | None:
    n = P.shape[0]
    if len(diagonal) == 0:
        return lambda right: right
    K = np.diag(diagonal)
    K[:n, :n] += mx.dense(P)
    K[n:, :n] = mx.dense(below)
    K[:n, n:] = K[n:, :n].T
    packed, pivots, info = la.lapack.dgetrf(K.T, overwrite_a=True)
    return None if info else lambda right: la.lapack.dgetrs(packed, pivots, right)[0]


def _assembled(P: Matrix, below: Matrix, diagonal: Vector) -> Matrix:
    top = mx.beside([mx.sparse(P), mx.transpose(below)])
    return mx.add(mx.stack([top, mx.widen(below, below.shape[0])]), mx.diagonal(diagonal))


def _pivoted_inverse(K: Matrix) -> Inverse | None:
    try:
        return sp.linalg.splu(mx.csc_copy(K)).solve
    except RuntimeError:  # exactly singular
        return None
