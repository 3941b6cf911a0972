"""Factorisations that traits, passes and the check share."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from qpbridge.problem import matrices as mx
from qpbridge.problem.matrices import EPS, Dense, Indices, Integers, Mask, Matrix, Sparse, Vector
from qpbridge.size_rules import BLOCK_ENTRIES, CACHE_ENTRIES, DENSE_ROW_FACTOR, DENSE_ROW_FROM


class SparseLDL(Protocol):
    def solve(self, right: Vector, /) -> Vector: ...
    def factors(self) -> tuple[Sparse, Vector, Indices]: ...


def sparse_ldl(K: Matrix) -> SparseLDL | None:
    """Factor a sparse symmetric matrix without pivoting. None means a zero pivot."""
    return factor_upper(mx.csc_copy(K, upper=True))


def factor_upper(upper: "sp.csc_matrix[np.float64]") -> SparseLDL | None:
    """The same, given the upper triangle."""
    import qdldl  # on first use, to keep `import qpbridge` short

    try:
        solver: SparseLDL = qdldl.Solver(upper, upper=True)
    except (RuntimeError, ValueError):
        return None
    return solver


class Bordered(NamedTuple):
    """A quasi-definite matrix, factored without its few dense rows, and their Schur complement.

    The minimum-degree ordering takes many times as long as the factorisation if it sees those rows.
    """

    inner: SparseLDL
    dense: Mask
    border: Dense
    solved: Dense  # the inner inverse times each row of the border
    schur: tuple[Dense, Integers]

    @classmethod
    def of(cls, upper: "sp.csc_matrix[np.float64]") -> "Bordered | None":
        """Return None if there are no such rows, or a pivot is zero."""
        order = upper.shape[0]
        if order < 5 * DENSE_ROW_FROM:
            return None
        degrees = np.diff(upper.indptr) + np.bincount(upper.indices, minlength=order)
        dense = degrees > max(DENSE_ROW_FROM, DENSE_ROW_FACTOR * degrees.mean())
        if not 0 < np.count_nonzero(dense) * order <= BLOCK_ENTRIES:
            return None
        lower = mx.from_rows((upper.data, upper.indices, upper.indptr), order)
        other = mx.transpose(lower)
        rows = mx.dense(mx.take_rows(lower, dense)) + mx.dense(mx.take_rows(other, dense))
        corner, border = rows[:, dense], np.ascontiguousarray(rows[:, ~dense])
        rest = mx.sparse(mx.take_rows(mx.transpose(mx.take_rows(other, ~dense)), ~dense))
        inner = factor_upper(mx.from_columns((rest.data, rest.indices, rest.indptr), rest.shape[0]))
        if inner is None:
            return None
        solved = np.array([inner.solve(row) for row in border])
        corner[np.diag_indices(len(corner))] /= 2.0
        packed, pivots, info = la.lapack.dgetrf(corner - border @ solved.T)
        return None if info else cls(inner, dense, border, solved, (packed, pivots))

    def solve(self, right: Vector, /) -> Vector:
        first, result = self.inner.solve(right[~self.dense]), np.empty(len(right))
        last = la.lapack.dgetrs(*self.schur, right[self.dense] - self.border @ first)[0]
        result[~self.dense], result[self.dense] = first - last @ self.solved, last
        return result

    def factors(self) -> tuple[Sparse, Vector, Indices]:
        return self.inner.factors()


def ldl_flops(solver: SparseLDL) -> float:
    """Return the operations that a factorisation took."""
    counts = mx.row_counts(mx.transpose(solver.factors()[0])).astype(float)
    return float(counts @ counts)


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
    solver = sparse_ldl(mx.add(mx.multiply(links, links), mx.identity(links.shape[0])))
    if solver is None or ldl_flops(solver) + len(dense) * dense.sum() ** 2.0 > most_flops:
        return None
    L, _, order = solver.factors()
    entries = L.nnz + len(dense) * (1 + int(dense.sum()))
    return np.append(np.flatnonzero(~dense)[order], np.flatnonzero(dense)), entries


def ldl_pivots(K: Matrix) -> Vector | None:
    solver = sparse_ldl(K)
    return None if solver is None else solver.factors()[1]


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


def square_root(P: Matrix) -> Matrix:
    """Return F of full row rank with F'F = P, for a positive semidefinite P."""
    return pivoted_root(P)[0]


def pivoted_root(P: Matrix) -> tuple[Matrix, Indices]:
    """Return the square root, and the columns of it that make an upper triangle.

    A sparse P gives a sparse F: by LDL' where it is definite, and otherwise by a dense, pivoted
    factorisation of each of its independent blocks.
    """
    n = P.shape[0]
    root = np.sqrt(np.maximum(P.diagonal(), 0.0))
    used = np.flatnonzero(root)
    if len(used) == 0:
        return mx.like(P, mx.zeros(0, n)), used
    S = mx.scaled(mx.take_columns(mx.take_rows(P, used), used), 1 / root[used], 1 / root[used])
    F, pivots = _dense_root(S) if isinstance(S, np.ndarray) else _sparse_root(S)
    return mx.multiply(F, mx.selection(used, n, root[used])), used[pivots]


def _dense_root(S: Dense) -> tuple[Matrix, Indices]:
    packed, order, rank, _ = la.lapack.dpstrf(S, tol=8.0 * EPS * max(len(S), 4))
    F = np.empty((rank, len(S)))
    F[:, order - 1] = np.triu(packed[:rank])
    return F, order[:rank].astype(np.intp) - 1


def _sparse_root(S: Sparse) -> tuple[Matrix, Indices]:
    n = S.shape[0]
    solver = sparse_ldl(S)
    if solver is not None:
        L, pivots, order = solver.factors()
        if pivots.min() > np.sqrt(EPS):  # smaller ones may be rounding, and LDL' cannot pivot
            upper = mx.add(mx.sparse(L.T), mx.identity(n))
            return mx.multiply(mx.scaled(upper, np.sqrt(pivots)), mx.selection(order, n)), order
    _, labels = sp.csgraph.connected_components(S, directed=False)
    sizes = np.bincount(labels)
    columns = [np.flatnonzero(sizes[labels] == 1)]
    blocks: list[Matrix] = [mx.selection(columns[0], n)]
    for members in np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1]):
        if len(members) > 1:
            root, chosen = _dense_root(mx.dense(mx.take_columns(mx.take_rows(S, members), members)))
            blocks.append(mx.multiply(mx.sparse(root), mx.selection(members, n)))
            columns.append(members[chosen])
    return mx.stack(blocks), np.concatenate(columns)
