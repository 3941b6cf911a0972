"""A cheap estimate of the fill in a sparse factorisation."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from qpbridge.problem import matrices as mx
from qpbridge.problem.matrices import Matrix

# Below this order, even a full factor is too small to decide between backends.
MATTERS_FROM = 500

# An ordering puts nodes with this many times the median number of neighbours last, at little cost.
HUB = 10.0


def separator(P: "Matrix | None", blocks: Sequence[Matrix]) -> int:
    """Estimate the order of the dense block that factoring the KKT matrix ends in.

    It is the mean bandwidth after reverse Cuthill-McKee, without hubs and the leaves that they
    hold together. That is about √n for a mesh, and a large share of n for a random pattern.
    """
    n = blocks[0].shape[1]
    order = n + sum(block.shape[0] for block in blocks)
    if order < MATTERS_FROM or not any(map(mx.is_sparse, blocks if P is None else [P, *blocks])):
        return 0
    rows = mx.widen(mx.stack([mx.zeros(n, n) if P is None else P, *blocks]), order - n)
    rows.data[:] = 1.0
    graph = mx.sparse(rows + rows.T + mx.identity(order))
    degrees = mx.row_counts(graph)
    kept = degrees <= HUB * np.median(degrees)
    graph = mx.sparse(mx.take_columns(mx.take_rows(graph, kept), kept))
    place = np.argsort(sp.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    return int(widths.mean())
