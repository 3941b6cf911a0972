"""Factorisations that traits, passes and the check share."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
import scipy.linalg as la

from qpbridge.kernels.sparse import SparseLDL, SparseLU
from qpbridge.problem import matrices as mx
from qpbridge.problem.matrices import Dense, Indices, Mask, Matrix, Sparse, Vector
from qpbridge.size_rules import BLOCK_ENTRIES, CACHE_ENTRIES, DENSE_ROW_FACTOR, dense_row_from


def analysed(K: Sparse, most_flops: float = inf, deadline: float = inf) -> SparseLDL:
    """Order a symmetric matrix, or its lower triangle, and count the work of factoring it.

    Beyond either limit that work counts as infinite.
    """
    return SparseLDL(K, dense_row_from(len(K.indptr) - 1, len(K.data)), most_flops, deadline)


def sparse_ldl(K: Matrix) -> SparseLDL | None:
    """Factor it without pivoting. None means a zero pivot."""
    lower = mx.sparse(K)
    factors = analysed(lower)
    return factors if factors.factor(lower) else None


def order_for_pivoting(triangle: Sparse, most_flops: float) -> tuple[Indices, int] | None:
    """Order a symmetric matrix for LU with pivoting, and bound the entries of a factor.

    Whichever rows are picked, the fill stays within the Cholesky factor of K'K (George and Ng). So
    that is what is ordered, without the dense rows, which come last. None means too much work.
    """
    links = mx.sparse(abs(triangle) + abs(triangle).T)
    degrees = mx.row_counts(links)
    dense = degrees > DENSE_ROW_FACTOR * (np.median(degrees) + 1.0)
    links = mx.sparse(mx.take_columns(mx.take_rows(links, ~dense), ~dense))
    if (mx.row_counts(links).astype(float) ** 2).sum() > most_flops:
        return None
    links.data[:] = 1.0
    square = analysed(mx.sparse(mx.gram(links)), most_flops)
    if square.flops + len(dense) * dense.sum() ** 2.0 > most_flops:
        return None
    entries = int(square.entries) + len(dense) * (1 + int(dense.sum()))
    return np.append(np.flatnonzero(~dense)[square.sequence], np.flatnonzero(dense)), entries


def independent_rows(M: Matrix, dependent: float) -> Indices:
    """Return rows that span those of M, whose entries are up to 1, to within `dependent`."""
    count, n = M.shape
    if not count * n:
        return np.empty(0, np.intp)
    if isinstance(M, np.ndarray) or count * n <= BLOCK_ENTRIES:
        packed, order, *_ = la.lapack.dgeqp3(mx.dense(M).T)
        rank = np.count_nonzero(np.abs(packed.diagonal()) > dependent)
        return np.sort(order[:rank].astype(np.intp) - 1)
    return np.flatnonzero(_basis_of(M, dependent)[1][:count])


def solve_rows(M: Matrix, right: Vector, dependent: float) -> Vector:
    """Return a short x with Mx = right in those rows."""
    count, n = M.shape
    if isinstance(M, np.ndarray) or count * n <= BLOCK_ENTRIES:
        kept = independent_rows(M, dependent)
        rows = mx.dense(mx.take_rows(M, kept))
        return np.array(np.linalg.lstsq(rows, right[kept], 0.0)[0] if len(kept) else [0] * n, float)
    return _basis_of(M, dependent)[0].solved(np.append(right, np.zeros(n)))[count:]


def _basis_of(M: Matrix, dependent: float) -> tuple[SparseLU, Mask]:
    """Factor a largest nonsingular part of [0 M; M' 0], and return its mask."""
    count, n = M.shape
    K = mx.sparse(mx.stack([mx.beside([mx.zeros(count, count), M]), mx.widen(mx.transpose(M), n)]))
    found = order_for_pivoting(K, inf)
    assert found is not None
    factors = SparseLU(found[0].astype(np.int32), inf, dependent)
    if (chosen := factors.factor_independent(K)) is None:
        raise MemoryError("the factors that show which rows are independent do not fit")
    return factors, chosen


@dataclass(frozen=True)
class Reflections:
    """A Householder QR factorisation, with Q kept as its reflectors."""

    packed: Dense
    factors: Vector

    @classmethod
    def of(cls, M: Dense) -> "Reflections":
        packed, factors, _, _ = la.lapack.dgeqrf(M, lwork=64 * M.shape[1])
        return cls(packed, factors)

    @cached_property
    def R(self) -> Dense:
        return np.ascontiguousarray(np.triu(self.packed[: len(self.factors)]))

    def rotate(self, vector: Vector) -> Vector:
        """Return Q'vector, with Q square."""
        reflectors = self.packed[:, : len(self.factors)]
        result, _, _ = la.lapack.dormqr("L", "T", reflectors, self.factors, vector[:, None], 1)
        return np.asarray(result[:, 0])


def triangular_factor(C: Matrix) -> Dense:
    """Return the square R of C = QR, block by block so that a sparse C is never dense whole."""
    n = C.shape[1]
    R: Dense = np.zeros((0, n))
    for block in _row_blocks(C):
        R = Reflections.of(np.vstack([R, block]) if len(R) else block).R
    return np.vstack([R, np.zeros((n - len(R), n))])


def _row_blocks(C: Matrix) -> Iterator[Dense]:
    m, n = C.shape
    height = max(8 * n, CACHE_ENTRIES // n) if n * n < CACHE_ENTRIES else max(n, BLOCK_ENTRIES // n)
    return (mx.dense(mx.take_rows(C, slice(top, top + height))) for top in range(0, m, height))
