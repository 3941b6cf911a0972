"""Which cones are not really cones: linear constraints, or an objective in disguise."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from qpbridge.kernels.check import diagonal_model_of
from qpbridge.problem import matrices as mx
from qpbridge.problem.cones import cone_sums, heads_of, owners_of
from qpbridge.problem.matrices import Indices, Vector
from qpbridge.problem.stated import Stated


class ConeKind(IntEnum):
    TRUE = 0
    HALF_SPACE = 1  # F = 0
    WEDGE = 2  # F has one row: |f'x + g| <= c'x + e
    EQUALITY = 3  # c = 0 and e = 0
    # In the next two, a variable t with a positive cost appears nowhere else.
    NORM = 4  # ‖Fx + g‖ <= at + e, and t is the whole objective
    SQUARE = 5  # ‖(Fx + g, at + r)‖ <= at + e, with e > r


@dataclass(frozen=True)
class ConeKinds:
    """The kind of each cone. For NORM and SQUARE also t, a, and for SQUARE the row of at + r."""

    kind: NDArray[np.int_]
    variable: Indices
    slope: Vector
    twin: Indices

    def count(self, *kinds: ConeKind) -> int:
        return sum(int(np.count_nonzero(self.kind == int(kind))) for kind in kinds)


def classify(problem: Stated) -> ConeKinds:
    cones, k = problem.cones, len(problem.cones)
    found = ConeKinds(
        np.zeros(k, dtype=int), np.zeros(k, np.intp), np.ones(k), np.zeros(k, np.intp)
    )
    if k == 0:
        return found
    counts, heads = mx.row_counts(cones.matrix), heads_of(cones)
    found.kind[cones.sizes == 2] = ConeKind.WEDGE
    found.kind[cones._flat] = ConeKind.EQUALITY
    found.kind[cone_sums(cones, counts.astype(float)) == counts[heads]] = ConeKind.HALF_SPACE

    q = diagonal_model_of(problem)[1]
    alone = (q > 0.0) & np.isinf(problem.lb) & np.isinf(problem.ub)
    if not alone.any():
        return found
    for M in (problem.objective_matrix, problem.G, problem.A):
        alone[mx.triplets(M)[1]] = False
    M = mx.sparse(cones.matrix)
    by_column = mx.sparse(mx.transpose(M))
    only_cost = np.count_nonzero(q) == 1 and mx.count(problem.objective_matrix) == 0
    single = np.flatnonzero((counts[heads] == 1) & (found.kind == ConeKind.TRUE))
    if problem.n == 1:  # a problem needs a variable besides t
        return found
    bounding = M.indices[M.indptr[heads[single]]]
    uses = np.diff(by_column.indptr)[bounding]
    for cone in single[alone[bounding] & ((uses == 2) | only_cost)].tolist():
        head = heads[cone]
        t, a = M.indices[M.indptr[head]], M.data[M.indptr[head]]
        entries = slice(by_column.indptr[t], by_column.indptr[t + 1])
        rows, values = by_column.indices[entries], by_column.data[entries]
        twin = rows[-1]
        if a < 0.0 or rows[0] != head:
            continue
        if len(rows) == 1 and only_cost:
            found.kind[cone] = ConeKind.NORM
        elif (
            len(rows) == 2
            and owners_of(cones)[twin] == cone
            and counts[twin] == 1
            and values[1] == a
        ):
            opens = cones.offset[head] > cones.offset[twin]
            found.kind[cone] = ConeKind.SQUARE if opens else ConeKind.TRUE
        found.variable[cone], found.slope[cone], found.twin[cone] = t, a, twin
    if found.count(ConeKind.TRUE):  # an LSQ cannot have cones
        found.kind[found.kind == ConeKind.NORM] = ConeKind.TRUE
    return found
