"""The optimality conditions on the constraints that an optimal answer lies on."""

import numpy as np

from qpbridge.analysis.iterative_inverse import IterativeInverse
from qpbridge.analysis.pseudoinverse import Pseudoinverse
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.factors import triangular_factor
from qpbridge.problem.facts import shown_names
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Mask, Vector
from qpbridge.problem.names import label
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.size_rules import is_worth_compressing
from qpbridge.solving.activity import activity_at, cone_maps
from qpbridge.support.tables import printable
from qpbridge.verify.faces import APEX, SURFACE, Face
from qpbridge.verify.kkt import RANK_DEFICIENT_RESOLUTION, Blocks, resolution_of

# A message names this many constraints of each kind.
MOST_NAMED = 5


class ActiveFace:
    """What `DenseFace` is, for any problem. A cone's rows follow the other constraints.

    On the cones' faces a change δ of s = Mx + offset must satisfy Tδ = 0, and meets the curvature
    W'W. So they add −TM to the active rows, and WM to the root of the Hessian.
    """

    def __init__(self, problem: Problem, given: Point) -> None:
        self.point, strong, tight, without_interior, at_rounding_level = activity_at(problem, given)
        self.sides, self._active = tight.sides, np.flatnonzero(tight.sides)
        constraints = StackedConstraints(problem)
        self.W, self.T = cone_maps(problem, self.point, tight, problem.cones.matrix)
        self._inverse = IterativeInverse.of(problem, self._active) or self._factored(constraints)

        count, rows = len(self._active), self._inverse.dependent
        weak = (tight.sides != 0.0) & (strong.sides == 0.0) & ~constraints.equal
        owners = np.repeat(np.arange(len(problem.cones)), _rows_of_cones(problem, tight))
        dependent = np.zeros(len(self.sides) + len(problem.cones), dtype=bool)
        dependent[self._active[rows[:count]]] = dependent[len(weak) + owners[rows[count:]]] = True
        dependent[len(weak) :] |= without_interior
        self.message = _describe(
            problem,
            np.append(weak, tight.contacts != strong.contacts),
            dependent,
            self._inverse.flat,
        )
        if self._inverse.damped:
            self._note(
                "the conditions are singular or nearly so, and the derivative is regularised"
            )
        if not at_rounding_level and tight.contacts.any():
            self._note("the answer cannot be refined to rounding level, as at a kink of a cone")

    def _factored(self, constraints: StackedConstraints) -> Pseudoinverse:
        problem, n, M = constraints.problem, constraints.problem.n, constraints.problem.cones.matrix
        N = mx.stack([mx.take_rows(constraints.normals, self._active), mx.sparse(-(self.T @ M))])
        P, B, least = problem.objective_matrix, mx.multiply(self.W, M), 1.0
        if isinstance(problem, LSQ):
            P, B = mx.zeros(n, n), triangular_factor(P) if is_worth_compressing(P) else P
            least = max(resolution_of(problem, 1.0), RANK_DEFICIENT_RESOLUTION)
        elif B.shape[0] > n and not mx.is_sparse(B):
            B = triangular_factor(B)
        return Pseudoinverse(Blocks(P, B, N, np.arange(n, dtype=np.int32)), least)

    def _note(self, text: str) -> None:
        self.message = f"{self.message}; {text}" if self.message else text

    def solve(self, top: Vector, bottom: Vector | None) -> tuple[Vector, Vector]:
        count, first = len(self._active), len(self.sides)
        right = np.zeros(count + self.T.shape[0])
        if bottom is not None:
            right = np.append(bottom[self._active], bottom[first:])
        u, v = self._inverse.solve(top, right)
        return u, np.append(mx.scatter(v[:count], self._active, first), v[count:])


def _rows_of_cones(problem: Problem, face: Face) -> mx.Indices:
    return np.where(face.contacts == APEX, problem.cones.sizes, face.contacts == SURFACE)


def _describe(problem: Problem, weak: Mask, dependent: Mask, flat: Mask) -> str:
    """The first two masks are over the rows of G and A, the bounds, and the cones."""
    tops, names = np.cumsum([0, len(problem.h), len(problem.b), problem.n]), shown_names(problem)

    def variable(k: int) -> str:
        return label(names, "x", k)

    def constraint(k: int) -> str:
        place = int(tops.searchsorted(k, "right")) - 1
        block = ("G", "A", "x", "cones")[place]
        name = label(names, block, k - int(tops[place]))
        return f"the bound on {name}" if block == "x" else name

    least_norm, parts = "so the least-norm derivative is given", []
    for text, chosen, name in (
        ("active with a zero multiplier, and taken to stay active", weak, constraint),
        (f"active and linearly dependent, {least_norm}", dependent, constraint),
        (f"not determined by the active constraints, {least_norm}", flat, variable),
    ):
        if len(places := np.flatnonzero(chosen)):
            more = f" and {len(places) - MOST_NAMED} more" if len(places) > MOST_NAMED else ""
            parts.append(f"{text}: {', '.join(map(name, places[:MOST_NAMED].tolist()))}{more}")
    return printable("; ".join(parts))
