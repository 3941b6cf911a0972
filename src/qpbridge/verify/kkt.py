"""The optimality conditions of an equality-constrained problem, solved to full accuracy.

    minimise ½x'Px + q'x + ½‖Bx − d‖²   subject to   Nx = t,   some variables held fixed

With r = Bx − d and multipliers λ they are one symmetric system, in which B is never squared:

    [P  B'  N'] [x]   [−q]
    [B  −I  0 ] [r] = [ d]
    [N  0   0 ] [λ]   [ t]

A regularised copy is factored, and iterative refinement with residuals in twice the precision
removes the regularisation again. Where the solution is not unique, it stays near the start.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from qpbridge.kernels.compensated import total
from qpbridge.problem import matrices as mx
from qpbridge.problem.factors import Reflections, sparse_ldl
from qpbridge.problem.matrices import EPS, Indices, Matrix, Vector

# Up to this order, or from this density on, LAPACK is faster than a sparse factorisation.
DENSE_UP_TO = 250
DENSE_FROM = 0.1

# Regularisation of the equilibrated system. LDL' cannot pivot, so it needs about √eps. LU needs
# only enough that rounding along singular directions stays harmless.
WITHOUT_PIVOTING = 1e-8
WITH_PIVOTING = 1e-11

MOST_STEPS = 30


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


def solve_equations(
    equations: Equations, x: Vector, multipliers: Vector, resolution: float
) -> tuple[Vector, Vector, Vector] | None:
    """Return x, λ and the Lagrangian's gradient, or None if the factorisation breaks down.

    Singular values of B below `resolution`, relative to its columns, count as zero.
    """
    e = equations
    system = _System.factor(e, resolution)
    if system is None:
        return None
    x, multipliers = x.copy(), multipliers.copy()
    r = total([-e.d], [(e.B, x)])
    previous = np.inf
    for _ in range(MOST_STEPS):
        gradient = e.gradient(x, r, multipliers)
        dx, dr, dm = system.solve(
            -gradient[e.free], -total([-e.d, -r], [(e.B, x)]), -total([-e.t], [(e.N, x)])
        )
        change = system.size(dx, dm)
        if not change < previous:
            break
        x[e.free] += dx
        r += dr
        multipliers += dm
        if change > 0.9 * previous or change <= EPS * system.size(x[e.free], multipliers):
            break
        previous = change
    return x, multipliers, e.gradient(x, r, multipliers)


@dataclass(frozen=True, slots=True)
class _System:
    """The scaled and regularised system in the free variables."""

    inverse: Callable[[Vector], Vector]
    scale: Vector
    B: Matrix
    reflections: Reflections | None  # a tall dense B is replaced by its triangular factor
    balance: float

    @classmethod
    def factor(cls, e: Equations, resolution: float) -> "_System | None":
        P = mx.take_columns(mx.take_rows(e.P, e.free), e.free)
        B, N = mx.take_columns(e.B, e.free), mx.take_columns(e.N, e.free)
        n = len(e.free)
        reflections = Reflections.of(B) if isinstance(B, np.ndarray) and len(B) > n > 0 else None
        R = B if reflections is None else reflections.R
        k, a = R.shape[0], N.shape[0]
        # Pure least squares: scaling r by about the smallest singular value makes the system's
        # condition number that of B rather than its square (Björck).
        fitting = k > 0 and mx.count(P) == 0 and not e.q.any()
        balance = resolution if fitting else 1.0

        below = mx.stack([R, N])
        scale = _equilibrate(P, below, k)
        columns, rows = scale[:n], scale[n:]
        P, below = mx.scaled(P, columns, columns), mx.scaled(below, rows, columns)
        order = n + k + a
        compact = order <= DENSE_UP_TO or mx.count(P) + 2 * mx.count(below) > DENSE_FROM * order**2
        shift = WITH_PIVOTING if compact or fitting else WITHOUT_PIVOTING
        diagonal = np.repeat([resolution if fitting else shift, -balance, -shift], [n, k, a])
        if compact:
            inverse = _dense_inverse(P, below, diagonal)
        else:
            inverse = _sparse_inverse(P, below, diagonal, pivoting=fitting)
        return None if inverse is None else cls(inverse, scale, B, reflections, balance)

    def solve(self, top: Vector, middle: Vector, bottom: Vector) -> tuple[Vector, Vector, Vector]:
        n, reflections = len(top), self.reflections
        reduced = middle if reflections is None else reflections.rotate(middle)[:n]
        right = np.concatenate([top / self.balance, reduced, bottom])
        step = self.scale * self.inverse(self.scale * right)
        dx, duals = step[:n], self.balance * step[n:]
        dr = duals[: len(reduced)] if reflections is None else mx.times(self.B, dx) - middle
        return dx, dr, duals[len(reduced) :]

    def size(self, x: Vector, multipliers: Vector) -> float:
        """Return the largest entry in scaled units."""
        tail = self.scale[len(self.scale) - len(multipliers) :]
        return max(mx.largest(x / self.scale[: len(x)]), mx.largest(multipliers / tail))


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


def _dense_inverse(P: Matrix, below: Matrix, diagonal: Vector) -> Callable[[Vector], Vector] | None:
    n = P.shape[0]
    if len(diagonal) == 0:
        return lambda right: right
    K = np.diag(diagonal)
    K[:n, :n] += mx.dense(P)
    K[n:, :n] = mx.dense(below)
    K[:n, n:] = K[n:, :n].T
    packed, pivots, info = la.lapack.dgetrf(K.T, overwrite_a=True)
    return None if info else lambda right: la.lapack.dgetrs(packed, pivots, right)[0]


def _sparse_inverse(
    P: Matrix, below: Matrix, diagonal: Vector, *, pivoting: bool
) -> Callable[[Vector], Vector] | None:
    rows = below.shape[0]
    top = mx.beside([mx.sparse(P), mx.transpose(below)])
    K = mx.add(mx.stack([top, mx.widen(below, rows)]), mx.diagonal(diagonal))
    if not pivoting:
        solver = sparse_ldl(K)
        return None if solver is None else solver.solve
    try:
        return sp.linalg.splu(mx.csc_copy(K)).solve
    except RuntimeError:  # exactly singular
        return None
