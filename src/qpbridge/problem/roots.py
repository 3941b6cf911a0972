"""Square roots of positive semidefinite matrices, which are sparse where those are."""

from math import inf, sqrt

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from qpbridge.kernels.sparse import SparseLDL
from qpbridge.problem import matrices as mx
from qpbridge.problem.factors import analysed, sparse_ldl
from qpbridge.problem.matrices import EPS, Dense, Indices, Matrix, Sparse
from qpbridge.size_rules import BLOCK_ENTRIES, has_dense_root

# Smaller pivots may be rounding, and LDL' cannot pivot.
SURE_PIVOT = sqrt(EPS)


def square_root(P: Matrix) -> Matrix:
    """Return F of full row rank with F'F = P, for a positive semidefinite P."""
    return pivoted_root(P)[0]


def pivoted_root(P: Matrix) -> tuple[Matrix, Indices]:
    """Return the square root, and the columns of it that make an upper triangle.

    A sparse P gives a sparse F: by LDL' where it is definite, and otherwise block by block.
    """
    n = P.shape[0]
    root = np.sqrt(np.maximum(P.diagonal(), 0.0))
    used = np.flatnonzero(root)
    if len(used) == 0:
        return mx.like(P, mx.zeros(0, n)), used
    S = mx.scaled(mx.take_columns(mx.take_rows(P, used), used), 1 / root[used], 1 / root[used])
    F, pivots = _dense_root(S) if isinstance(S, np.ndarray) else _sparse_root(S)
    return mx.multiply(F, mx.selection(used, n, root[used])), used[pivots]


def _dense_root(S: Dense, order: int = 0) -> tuple[Matrix, Indices]:
    """S may be the Schur complement in a matrix of a larger `order`, whose rounding it has."""
    least = 8.0 * EPS * max(len(S), order, 4)
    packed, sequence, rank, _ = la.lapack.dpstrf(S, tol=least)
    rank *= bool(S.diagonal().max() > least)  # LAPACK does not test the first pivot
    F = np.empty((rank, len(S)))
    F[:, sequence - 1] = np.triu(packed[:rank])
    return F, sequence[:rank].astype(np.intp) - 1


def _sparse_root(S: Sparse) -> tuple[Matrix, Indices]:
    n, solver = S.shape[0], sparse_ldl(S)
    if solver is not None and solver.pivots.min() > SURE_PIVOT:
        order = solver.sequence.astype(np.intp)
        return mx.multiply(_triangle(solver), mx.selection(order, n)), order
    _, labels = sp.csgraph.connected_components(S, directed=False)
    sizes = np.bincount(labels)
    columns = [np.flatnonzero(sizes[labels] == 1)]
    blocks: list[Matrix] = [mx.selection(columns[0], n)]
    for members in np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1]):
        if len(members) > 1:
            root, chosen = _singular_root(_part(S, members, members))
            blocks.append(mx.multiply(mx.sparse(root), mx.selection(members, n)))
            columns.append(members[chosen])
    return mx.stack(blocks), np.concatenate(columns)


def _singular_root(S: Sparse) -> tuple[Matrix, Indices]:
    """Leave the variables that depend on the others to a pivoted root of their Schur complement."""
    n = S.shape[0]
    if has_dense_root(n, 0):
        return _dense_root(mx.dense(S))
    solver, kept, rest = _definite_part(S, np.arange(n))
    if has_dense_root(n, len(rest)):
        return _dense_root(mx.dense(S))
    if 0 < n * len(rest) <= BLOCK_ENTRIES:
        # Rounding is least if they are those in which the null vectors are largest.
        moves = [-solver.solve(column) for column in mx.dense(_part(S, rest, kept))]
        best = la.qr(np.c_[np.eye(len(rest)), moves], mode="r", pivoting=True)[1][len(rest) :]
        solver, kept, rest = _definite_part(S, np.sort(np.append(rest, kept)[best]))
    upper, pivots = _triangle(solver), kept[solver.sequence]
    F = mx.multiply(upper, mx.selection(pivots, n))
    if not len(rest):
        return F, pivots
    W = _forward_solved(upper, _part(S, pivots, rest))
    schur = mx.sparse(mx.add(_part(S, rest, rest), mx.canonical(-mx.gram(W))))
    left = np.flatnonzero(mx.diagonal_of(schur) > 8.0 * EPS * n)
    F = mx.add(F, mx.multiply(W, mx.selection(rest, n)))
    if not len(left):
        return F, pivots
    root, chosen = _dense_root(mx.dense(_part(schur, left, left)), n)
    root = mx.multiply(mx.sparse(root), mx.selection(rest[left], n))
    return mx.stack([F, root]), np.append(pivots, rest[left[chosen]])


def _definite_part(S: Sparse, kept: Indices) -> tuple[SparseLDL, Indices, Indices]:
    """Factor S on those of some variables whose pivots are sure. Return them, and all others."""
    while True:
        solver = analysed(part := _part(S, kept, kept))
        if solver.factor(part) and solver.pivots.min() > SURE_PIVOT:
            return solver, kept, np.setdiff1d(np.arange(S.shape[0]), kept)
        # With a shift, a pivot of zero does not spoil the later ones.
        for shift in np.logspace(-15, 0, 16):
            if solver.factor(part, inf, np.full(len(kept), shift)) and solver.pivots.min() > 0.0:
                break
        small = solver.pivots <= max(sqrt(SURE_PIVOT), solver.pivots.min())
        kept = np.delete(kept, solver.sequence[small])


def _triangle(solver: SparseLDL) -> Matrix:
    """Return √D L', in the order of elimination."""
    (columns_of_L, block), n = solver.factors(), len(solver.pivots)
    first = n - len(block)
    upper = mx.stack([
        mx.add(mx.sparse(mx.from_rows(columns_of_L, n)), mx.selection(np.arange(first), n)),
        mx.multiply(mx.sparse(block.T), mx.selection(np.arange(first, n), n)),
    ])  # fmt: skip
    return mx.scaled(upper, np.sqrt(solver.pivots))


def _forward_solved(upper: Matrix, right: Matrix) -> Matrix:
    """Return W with upper'W = right, a block of columns at a time."""
    lower, width = mx.sparse(mx.transpose(upper)), max(BLOCK_ENTRIES // right.shape[0], 1)
    blocks = (mx.take_columns(right, slice(k, k + width)) for k in range(0, right.shape[1], width))
    solved = (sp.linalg.spsolve_triangular(lower.copy(), mx.dense(block)) for block in blocks)
    return mx.beside([mx.sparse(block) for block in solved])


def _part(S: Sparse, rows: Indices, columns: Indices) -> Sparse:
    return mx.sparse(mx.take_columns(mx.take_rows(S, rows), columns))
