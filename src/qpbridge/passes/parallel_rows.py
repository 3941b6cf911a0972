"""Finding rows that are multiples of each other."""

import numpy as np

from qpbridge.kernels.data import product
from qpbridge.problem import matrices as mx
from qpbridge.problem.matrices import EPS, Indices, Matrix, Vector

# Scaling a row and dividing by its first entry round each entry a few times.
SAME_ENTRY = 16 * EPS


def parallel_groups(M: Matrix) -> tuple[Indices, Vector]:
    """Return `leader` and `factor` with M[i] = factor[i] M[leader[i]]. M has no all-zero rows.

    The leader is the first row of its group. Sorting by a random projection makes parallel rows
    neighbours, and neighbours are then compared entry by entry.
    """
    M = mx.sparse(M)
    m, n = M.shape
    if m == 0:
        return np.empty(0, dtype=np.intp), np.empty(0)
    first = M.data[M.indptr[:-1]]
    unit = mx.scaled(M, 1.0 / first)
    probe = np.random.default_rng(0).uniform(1.0, 2.0, n)
    keys, terms = product(unit, probe * mx.reciprocal(mx.row_max(mx.transpose(unit))))
    order = np.argsort(keys, kind="stable")
    close = np.flatnonzero(np.diff(keys[order]) <= 64 * SAME_ENTRY * terms[order[1:]])
    left, right = (mx.sparse(mx.take_rows(unit, order[k])) for k in (close, close + 1))
    rows, _, excess = mx.triplets(mx.sparse(abs(left - right) - SAME_ENTRY * abs(left)))
    joins = np.zeros(m, dtype=bool)
    joins[close + 1] = True
    joins[close[rows[excess > 0.0]] + 1] = False

    leader = np.empty(m, dtype=np.intp)
    leader[order] = np.minimum.reduceat(order, np.flatnonzero(~joins))[np.cumsum(~joins) - 1]
    return leader, first / first[leader]
