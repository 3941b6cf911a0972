"""Definiteness, rank and conditioning of an objective.

Everything is measured with the matrix scaled to a unit diagonal, so the units of the variables do
not matter.
"""

from enum import StrEnum
from math import inf, sqrt
from time import perf_counter
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from qpbridge.kernels.data import (
    THRESHOLDS,
    Measured,
    cholesky_factor,
    has_ordinary_diagonal,
    measure_curvature,
    product,
    transposed_terms,
    zero_columns,
)
from qpbridge.kernels.finish import Ending
from qpbridge.kernels.sparse import ProjectedCG
from qpbridge.problem import matrices as mx
from qpbridge.problem.errors import NonConvexError
from qpbridge.problem.factors import analysed, triangular_factor
from qpbridge.problem.matrices import EPS, Dense, Matrix, Sparse, Vector
from qpbridge.size_rules import (
    DENSE_CURVATURE_FROM,
    DENSE_CURVATURE_UP_TO,
    DENSE_QR_UP_TO,
    MOST_GRAM_FILL,
    MOST_GRAM_FLOPS,
    NULL_SPACE_UP_TO,
)

# Printing P to six digits causes negative eigenvalues up to this share of the largest.
PRINTED_DIGITS = 1e-5

# A diagonal entry that is not positive has no scale of its own and borrows this share of the
# largest, so that only rounding (1e-15 of the largest) passes as PRINTED_DIGITS.
BORROWED_SCALE = 1e-10

# A residual of this size in each entry can hide what a random vector has along one direction. The
# chance of that is this times the root of the order.
BY_CHANCE = 1e-8

# A sparse factorisation without pivoting cannot tell eigenvalues below this from zero.
SPARSE_RESOLUTION = 1e-11


class Definiteness(StrEnum):
    PD = "PD"
    PSD = "PSD"
    INDEFINITE = "indefinite"


_PD = Definiteness.PD  # looking a member up takes longer than factoring a small matrix


class Curvature(NamedTuple):
    """What is known of the Hessian: P, or C'WC + ridge I.

    `rank` is None where measuring it would cost as much as a dense solve; such a matrix counts as
    PSD. `condition` is an estimate, and infinite unless the matrix is PD. `negative` is the most
    negative eigenvalue as a share of the largest, or a bound on it, and 0 at rounding level. A
    problem's Hessian is indefinite only if it is convex where Ax = b, and those two then describe
    it there.
    """

    definiteness: Definiteness
    rank: int | None = None
    condition: float = inf
    negative: float = 0.0
    measured: Measured | None = None  # where pivots alone settled it
    gram: "Matrix | None" = None  # of a fit, where it was formed
    of_part: float = inf  # the `condition` of a fit without its columns of zeros, if it has any

    @property
    def costed(self) -> float:
        """The `condition` in the variables that a fit's cost has."""
        return min(self.condition, self.of_part)

    @property
    def definite(self) -> bool:
        return self.definiteness is _PD

    @property
    def semidefinite(self) -> bool:
        """Whether there is no negative curvature at all, on the plane Ax = b or off it."""
        return not self.negative and self.definiteness is not Definiteness.INDEFINITE


class Limits(NamedTuple):
    """What a sparse factorisation may take. Beyond the first two, only products are used."""

    flops: float = MOST_GRAM_FLOPS
    memory: float = inf
    deadline: float = inf


USUAL = Limits()


class OutOfTimeError(Exception):
    """The deadline has come before the curvature was known."""


def require_convex(
    name: str, P: Matrix, A: "Matrix | None" = None, limits: Limits = USUAL
) -> Curvature:
    """Measure P, and raise `NonConvexError` unless it is convex, at least where Ax = 0."""
    curvature, where = of_symmetric(P, limits), ""
    if curvature.measured or curvature.definiteness is not Definiteness.INDEFINITE:
        return curvature
    if A is not None and A.shape[0] and P.shape[0] > NULL_SPACE_UP_TO:
        where = f", and with over {NULL_SPACE_UP_TO} variables the plane Ax = b is not examined"
    elif A is not None and A.shape[0]:
        if (on_plane := _on_null_space(mx.dense(P), mx.dense(A))) is not None:
            return on_plane
        where = ", and it curves downwards on the plane Ax = b too"
    advice = "If" if name in ("ridge", "weights") else "To maximise, negate the objective; if"
    raise NonConvexError(
        f"{name} is not positive semidefinite: it has {_negative_eigenvalue(P, curvature)}{where}. "
        f"{advice} the matrix is an estimated covariance, clip its negative eigenvalues at zero"
    )


def _on_null_space(P: Dense, A: Dense) -> Curvature | None:
    """Measure an indefinite P on the null space of A. None means that it is not convex there."""
    scale = np.ones(len(P))
    for _ in range(8):  # Ruiz's scaling, since the diagonal may well be zero
        scale *= mx.reciprocal(np.sqrt(mx.row_max(P * scale * scale[:, None])))
    P, A = P * scale * scale[:, None], A * scale
    # Variables that P leaves out have no scale but that of their columns.
    A = A * np.where(P.any(axis=0), 1.0, mx.reciprocal(mx.row_max(A.T)))
    Z = la.null_space(A * mx.reciprocal(mx.row_max(A))[:, None], rcond=SPARSE_RESOLUTION)
    values = la.eigvalsh(Z.T @ P @ Z) if Z.shape[1] else np.ones(1)
    lowest, highest = float(values[0]), float(values[-1])
    rounding = rank_threshold(len(P)) * float(np.abs(P).sum(axis=0).max())
    if lowest > rounding:
        return Curvature(Definiteness.INDEFINITE, condition=highest / lowest)
    if -lowest > max(rounding, PRINTED_DIGITS * highest):
        return None
    return Curvature(
        Definiteness.INDEFINITE, negative=-lowest / highest if -lowest > rounding else 0.0
    )


def of_symmetric(P: Matrix, limits: Limits = USUAL, *, is_gram: bool = False) -> Curvature:
    """Measure a symmetric matrix. One that `is_gram` needs no test of convexity."""
    if (found := measure_curvature(P, DENSE_CURVATURE_UP_TO)) is not None:
        if found.rank == P.shape[0]:
            return Curvature(_PD, found.rank, found.condition, 0.0, found)
        return Curvature(Definiteness.PSD, found.rank, inf, 0.0, found)
    used = np.flatnonzero(mx.row_counts(P))
    if len(used) == P.shape[0]:
        return _of_full_support(P, limits, is_gram)
    if len(used) == 0:
        return Curvature(Definiteness.PSD, 0)
    part = _of_full_support(mx.take_columns(mx.take_rows(P, used), used), limits, is_gram)
    if part.definiteness is Definiteness.INDEFINITE:
        return part
    return Curvature(Definiteness.PSD, part.rank, inf, part.negative)


def of_columns(C: Matrix, limits: Limits = USUAL) -> Curvature:
    """Measure C'C. Columns of zeros, as slacks and states have, are set aside."""
    if not limits.flops:
        return _by_single_entries(mx.sparse(C))
    if (unused := zero_columns(C)) is None or unused.all():
        return _of_nonzero_columns(C, limits)
    n, used = C.shape[1], np.flatnonzero(~unused)
    part = mx.take_columns(C, used)
    is_full = mx.count(part) >= DENSE_CURVATURE_FROM * part.shape[0] * len(used)
    found = _of_nonzero_columns(mx.dense(part) if is_full else part, limits)
    place = mx.selection(used, n)
    measured, gram = found.measured and found.measured.singular(), found.gram
    if gram is not None:
        gram = mx.multiply(mx.transpose(place), mx.multiply(mx.sparse(gram), place))
        gram = mx.frozen(mx.like(C, gram))
    return Curvature(Definiteness.PSD, found.rank, inf, 0.0, measured, gram, found.condition)


def _by_single_entries(C: Sparse) -> Curvature:
    """Bound C'C from below by the rows that have one entry, as a ridge gives."""
    n, single = C.shape[1], C.indptr[:-1][mx.row_counts(C) == 1]
    own = np.bincount(C.indices[single], C.data[single] ** 2, n)
    if not own.all():
        return Curvature(Definiteness.PSD)
    scale = ProjectedCG(C, True).diagonal ** -0.5
    lowest = float((own * scale**2).min())
    highest = float((transposed_terms(C, product(C, scale)[1]) * scale).max())
    if not lowest > THRESHOLDS["sure_pivot"] * highest:
        return Curvature(Definiteness.PSD)
    return Curvature(_PD, n, highest / lowest)


def _of_nonzero_columns(C: Matrix, limits: Limits) -> Curvature:
    """Measure it through C itself where the product has lost the answer."""
    m, n = C.shape
    small = max(m, n) <= DENSE_CURVATURE_UP_TO
    if m < n and not small:
        return Curvature(Definiteness.PSD)
    has_dense_rows = False  # a few of which would fill the product
    if n > 2 * DENSE_CURVATURE_UP_TO and mx.is_sparse(C):
        counts, entries = mx.row_counts(C), mx.count(C)
        products = int(counts.dot(counts))
        is_thin = entries < DENSE_CURVATURE_FROM * m * n
        has_dense_rows = is_thin and products > MOST_GRAM_FILL * entries
        if has_dense_rows and n * n > MOST_GRAM_FILL * entries:
            return Curvature(Definiteness.PSD)
    square = mx.gram(C)
    gram: Matrix | None = mx.frozen(square)
    if not has_ordinary_diagonal(square):  # which may have overflowed or underflowed
        C = mx.scaled(C, columns=mx.reciprocal(mx.row_max(mx.transpose(C))))
        gram, square = None, mx.gram(C)
    curvature = of_symmetric(square, limits, is_gram=True)
    is_wide = curvature.measured is not None and curvature.rank == m < n
    if curvature.condition <= 1.0 / SPARSE_RESOLUTION or is_wide:
        return Curvature(*curvature[:-2], gram)
    if has_dense_rows or (mx.is_sparse(C) and n > DENSE_QR_UP_TO):
        return Curvature(Definiteness.PSD, gram=gram)
    R = triangular_factor(C)
    singular = la.svdvals(R * mx.reciprocal(mx.column_norms(R)))
    rank = int((singular > rank_threshold(n, m) * singular[0]).sum())
    if rank < n:
        return Curvature(Definiteness.PSD, rank, gram=gram)
    return Curvature(Definiteness.PD, n, float(singular[0] / singular[-1]) ** 2, gram=gram)


def rank_threshold(order: int, rows: int = 0) -> float:
    """Return the share of the largest eigenvalue or singular value that rounding can make.

    Factoring many rows leaves about a quarter of the root of their number, in roundings.
    """
    return EPS * max(8.0 * max(order, 4), 2.0 * sqrt(rows))


def _unit_scale(P: Matrix) -> Vector:
    diagonal = mx.diagonal_of(P)
    if diagonal.min() > 0.0:
        return 1.0 / np.sqrt(diagonal)
    borrowed = BORROWED_SCALE * (max(diagonal.max(), 0.0) or mx.row_max(P).max())
    return mx.reciprocal(
        np.sqrt(np.where(diagonal > 0.0, diagonal, np.maximum(-diagonal, borrowed)))
    )


def _of_full_support(P: Matrix, limits: Limits, is_gram: bool) -> Curvature:
    n, scale = P.shape[0], _unit_scale(P)
    if n > DENSE_CURVATURE_UP_TO and mx.is_sparse(P) and mx.count(P) < DENSE_CURVATURE_FROM * n**2:
        return _of_sparse(mx.sparse(P), scale, limits, is_gram)
    return _of_dense(mx.dense(mx.scaled(P, scale, scale)))


def _of_dense(S: Dense) -> Curvature:
    n = len(S)
    _, pivot = cholesky_factor(S)
    values = la.eigvalsh(S)
    values /= np.abs(values).max()
    lowest, threshold = float(values[0]), rank_threshold(n)
    if lowest > threshold and pivot > 0.0:
        return Curvature(Definiteness.PD, n, 1.0 / lowest)
    negative = -lowest if -lowest > threshold else 0.0
    if negative > PRINTED_DIGITS:
        return Curvature(Definiteness.INDEFINITE, negative=negative)
    rank = int((values > max(threshold, negative)).sum())
    return Curvature(Definiteness.PSD, rank, inf, negative)


def _of_sparse(P: Sparse, scale: Vector, limits: Limits, is_gram: bool) -> Curvature:
    """Try diagonal dominance, then the inertia of the scaled matrix at a few shifts."""
    n, sums, squares = P.shape[0], product(P, scale)[1] * scale, scale**2
    highest, lowest = float(sums.max()), float((2.0 * mx.diagonal_of(P) * squares - sums).min())
    if lowest > THRESHOLDS["sure_pivot"] * highest:
        return Curvature(Definiteness.PD, n, highest / lowest)
    is_convex = is_gram or lowest >= -rank_threshold(4)
    factors = analysed(P, limits.flops, limits.deadline) if limits.flops else None
    _require_time(limits)
    if factors is None or factors.flops > limits.flops or 12 * factors.entries > limits.memory:
        return Curvature(Definiteness.PSD) if is_convex else _by_products(P, scale, limits)

    def least_pivot(shift: float) -> float:
        found = factors.factor(P, limits.deadline, shift / squares)
        _require_time(limits)
        return float((factors.pivots * squares[factors.sequence]).min()) if found else 0.0

    pivot = least_pivot(-SPARSE_RESOLUTION * highest)
    if pivot > 0.0:
        return Curvature(Definiteness.PD, n, highest / pivot)
    if is_convex or least_pivot(SPARSE_RESOLUTION * highest) > 0.0:
        return Curvature(Definiteness.PSD)
    highest = _largest_eigenvalue(P, scale)
    share = 1e-3 * PRINTED_DIGITS
    while share < 10.0 and not least_pivot(share * highest) > 0.0:
        share *= 10.0
    if share < 2.0 * PRINTED_DIGITS:
        return Curvature(Definiteness.PSD, negative=share)
    return Curvature(Definiteness.INDEFINITE, negative=share)


def _by_products(P: Sparse, scale: Vector, limits: Limits) -> Curvature:
    """Solve for a random right side by conjugate gradients, with P shifted by its rounding.

    Until they meet negative curvature, they reduce no part of the residual that belongs to it. So
    if they converge, such a part was far smaller than chance allows.
    """
    n, highest = P.shape[0], _largest_eigenvalue(P, scale)
    solver, bounds = ProjectedCG(P, False, PRINTED_DIGITS * highest / scale**2), np.full(n, inf)
    right, tolerance = np.random.default_rng(0).standard_normal(n) / scale, BY_CHANCE / scale
    ending = solver.minimise(np.zeros(n), right, -bounds, bounds, tolerance, inf, limits.deadline)
    _require_time(limits)
    if ending is Ending.SOLVED:
        return Curvature(Definiteness.PSD)
    v = solver.direction
    share = -float(v @ mx.times(P, v)) / float(np.sum((v / scale) ** 2)) / highest
    return Curvature(Definiteness.INDEFINITE, negative=max(share, PRINTED_DIGITS))


def _require_time(limits: Limits) -> None:
    if perf_counter() >= limits.deadline:
        raise OutOfTimeError


def _largest_eigenvalue(P: Matrix, scale: Vector) -> float:
    """Estimate the scaled matrix's largest magnitude by power iteration. One digit is enough."""
    vector: Vector = np.random.default_rng(0).standard_normal(len(scale))
    for _ in range(30):
        vector = scale * mx.times(P, scale * vector / np.linalg.norm(vector))
    return float(np.linalg.norm(vector))


def _negative_eigenvalue(P: Matrix, curvature: Curvature) -> str:
    if not mx.is_sparse(P) or P.shape[0] <= DENSE_QR_UP_TO:
        values = la.eigvalsh(mx.dense(P))
        if values[0] < -rank_threshold(len(values)) * values[-1]:
            return f"the eigenvalue {values[0]:.4g} (the largest is {values[-1]:.4g})"
    return (
        f"an eigenvalue of about {-curvature.negative:.0e} times the largest, "
        "when scaled to a unit diagonal"
    )
