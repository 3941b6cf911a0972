"""Independent blocks: sets of variables that share no row, no cone and no term of the cost."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, parts_of
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import owners_of, unchecked_cones
from qpbridge.problem.derived import converted
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Indices, Mask, Matrix
from qpbridge.problem.quadratic import QP, SOCP, Quadratic


class Blocks(NamedTuple):
    """The block of each variable, row of P or C, row of G, row of A and cone."""

    x: Indices
    objective: Indices
    G: Indices
    A: Indices
    cones: Indices
    entries: Indices  # the nonzeros of each block

    @classmethod
    def of(cls, problem: Problem) -> "Blocks":
        n, cones, M = problem.n, problem.cones, problem.objective_matrix
        matrices = M, problem.G, problem.A, cones.matrix
        ends = np.cumsum([n, M.shape[0], len(problem.h), len(problem.b), len(cones)])
        rows, columns, _ = zip(*map(mx.triplets, matrices), strict=True)
        fitted = ends[0] * isinstance(problem, LSQ)  # a row of P belongs to its variable
        nodes = (
            rows[0] + fitted,
            rows[1] + ends[1],
            rows[2] + ends[2],
            owners_of(cones)[rows[3]] + ends[3],
        )
        first, second = np.concatenate(nodes), np.concatenate(columns)
        graph = sp.csr_array((np.ones(len(first)), (first, second)), shape=(ends[-1], ends[-1]))
        found = sp.csgraph.connected_components(mx.sparse(graph), directed=False)[1]
        # Blocks are numbered by their first variable, so those of empty rows come last.
        count = found[:n].max() + 1
        x, objective, G, A, of_cones = np.split(np.where(found < count, found, 0), ends[:-1])
        entries = np.bincount(x[second], minlength=count)
        return cls(x, objective if fitted else x, G, A, of_cones, entries)


class Part:
    """The problem of some blocks."""

    def __init__(self, whole: Problem, blocks: Blocks, chosen: Mask) -> None:
        x, fitted, G, A, of_cones = (chosen[block] for block in blocks[:-1])
        cone_rows = of_cones[owners_of(whole.cones)]
        self.whole, self._masks = whole, (x, A, G, x, cone_rows)

        def cut(M: Matrix, rows: Mask) -> Matrix:
            return mx.take_columns(mx.take_rows(M, rows), x)

        M = cut(whole.objective_matrix, fitted)
        fields: dict[str, object] = {
            "G": cut(whole.G, G), "h": whole.h[G], "h_lower": whole.h_lower[G],
            "A": cut(whole.A, A), "b": whole.b[A], "lb": whole.lb[x], "ub": whole.ub[x],
        }  # fmt: skip
        kind: type[Problem] = SOCP if of_cones.any() else QP
        if isinstance(whole, Quadratic):
            cones = whole.cones
            parts = cut(cones.matrix, cone_rows), cones.offset[cone_rows], cones.sizes[of_cones]
            fields |= {"P": M, "q": whole.q[x], "cones": unchecked_cones(*parts)}
        elif isinstance(whole, LSQ) and fitted.any():
            kind = LSQ
            fields |= {"C": M, "d": whole.target[fitted], "weights": None, "ridge": 0.0}
        else:
            fields |= {"P": None, "q": np.zeros(x.sum()), "constant": 0.0}
        self.problem = converted(whole, kind, **fields)

    def take(self, point: Point) -> Point:
        return Point(
            *(values[mask] for mask, values in zip(self._masks, parts_of(point), strict=True))
        )

    def put(self, point: Point, into: Point) -> None:
        """Write a point of this part into one of the whole problem."""
        for mask, values, target in zip(self._masks, parts_of(point), parts_of(into), strict=True):
            target[mask] = values
