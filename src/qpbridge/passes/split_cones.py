"""From a long cone to a tree of short ones."""

from dataclasses import dataclass
from math import inf

import numpy as np

from qpbridge.passes.base import PER_ENTRY, Chained, Forecast, Pass, Rewrite
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import heads_of, owners_of, unchecked_cones
from qpbridge.problem.curvature import Definiteness
from qpbridge.problem.derived import converted
from qpbridge.problem.matrices import Indices, Matrix, Vector
from qpbridge.problem.quadratic import SOCP
from qpbridge.problem.traits import Traits

# The entries under one norm, after the pass.
PIECE = 16


class SplitCones(Pass):
    """‖w‖ <= s becomes ‖wₖ‖ <= tₖ for pieces wₖ of 16 entries, and ‖t‖ <= s, split in turn.

    Applies where a cone is longer than that. It serves a backend that keeps a dense block for each
    cone. The multiplier of w is that of its pieces, side by side.

    Examples:
        >>> import numpy as np
        >>> import qpbridge as qb
        >>> problem = qb.SOCP(np.ones(40), [qb.Cone(np.eye(40), e=1)])
        >>> qb.passes.SplitCones().apply(problem).problem.cones.sizes.tolist()
        [4, 17, 17, 9]
    """

    name = "split_cones"

    def forecast(self, traits: Traits) -> Forecast | str:
        if traits.longest_cone <= PIECE + 1:
            return f"a cone of over {PIECE + 1} entries"
        # A tree has under 1/15 as many nodes as leaves, and each level may end in a short piece.
        pieces = 2 * traits.cone_rows // (PIECE - 1)
        result = traits._replace(
            variables=traits.variables + pieces,
            cones=traits.cones + pieces,
            true_cones=traits.cones + pieces,
            hidden_objective=None,
            cone_rows=traits.cone_rows + 2 * pieces,
            longest_cone=PIECE + 1,
            sparse=True,
            constraint_entries=traits.constraint_entries + 2 * pieces,
            definiteness=Definiteness.PSD,
            condition=inf,
        )
        reason = "each long cone becomes a tree of short ones"
        return Forecast(result, reason, 4 * PER_ENTRY * result.constraint_entries)

    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        first = _Split.of(problem)
        if first.problem.cones.sizes.max(initial=0) <= PIECE + 1:
            return first
        return Chained(problem, first, self.rewrite(first.problem))


@dataclass(frozen=True, eq=False)
class _Split(Rewrite[Problem]):
    """One level. Its rows are t, the old rows and t again, in the given `order`."""

    piece: Indices  # of each old row, or -1 for one that stays in its cone
    order: Indices
    sizes: Indices
    matrices: dict[str, Matrix]
    cone_matrix: Matrix

    @classmethod
    def of(cls, problem: Problem) -> "_Split":
        cones, n = problem.cones, problem.n
        counts = np.where(cones.sizes > PIECE + 1, -((1 - cones.sizes) // PIECE), 0)
        place, total = (
            np.arange(len(cones.offset)) - heads_of(cones)[owners_of(cones)],
            int(counts.sum()),
        )
        piece = (np.cumsum(counts) - counts)[owners_of(cones)] + (place - 1) // PIECE
        piece = np.where((counts[owners_of(cones)] > 0) & (place > 0), piece, -1)
        owners = np.concatenate([
            len(cones) + np.arange(total),
            np.where(piece < 0, owners_of(cones), len(cones) + piece),
            np.repeat(np.arange(len(cones)), counts),
        ])  # fmt: skip
        order, t = np.argsort(owners, kind="stable"), mx.selection(n + np.arange(total), n + total)
        rows = mx.stack([t, mx.widen(mx.sparse(cones.matrix), total), t])
        matrices: dict[str, Matrix] = {
            "G": mx.widen(problem.G, total),
            "A": mx.widen(problem.A, total),
        }
        if mx.count(P := problem.objective_matrix):
            matrices["P"] = mx.stack([mx.widen(mx.sparse(P), total), mx.zeros(total, n + total)])
        return cls(problem, piece, order, np.bincount(owners), matrices, mx.take_rows(rows, order))

    @property
    def _count(self) -> int:
        return (len(self.order) - len(self.piece)) // 2

    def build(self) -> Problem:
        source, zeros = self.source, np.zeros(self._count)
        assert isinstance(source, SOCP)
        offset = np.concatenate([zeros, source.cones.offset, zeros])[self.order]
        return converted(
            source,
            SOCP,
            **{"P": None} | self.matrices,
            q=np.append(source.q, zeros),
            cones=unchecked_cones(self.cone_matrix, offset, self.sizes),
            lb=np.append(source.lb, zeros - inf),
            ub=np.append(source.ub, zeros + inf),
        )

    def forward(self, point: Point) -> Point:
        cones, tau = self.source.cones, self._norms(point.z_cone)
        t = self._norms(mx.times(cones.matrix, point.x) + cones.offset)
        z_cone = np.concatenate([tau, point.z_cone, -tau])[self.order]
        return Point(np.append(point.x, t), point.y, point.z, np.append(point.z_box, 0 * t), z_cone)

    def back(self, point: Point) -> Point:
        n, z_cone = self.source.n, mx.scatter(point.z_cone, self.order, len(self.order))
        own = z_cone[self._count : self._count + len(self.piece)]
        return Point(point.x[:n], point.y, point.z, point.z_box[:n], own)

    def _norms(self, stacked: Vector) -> Vector:
        return np.sqrt(np.bincount(self.piece + 1, stacked**2, self._count + 1)[1:])
