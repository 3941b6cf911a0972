"""The constraints that an optimal answer lies on, and its optimality conditions there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpbridge.analysis.iterative_inverse import IterativeInverse
from qpbridge.analysis.pseudoinverse import Pseudoinverse
from qpbridge.kernels.check import BOTH_SIDES
from qpbridge.kernels.data import product
from qpbridge.kernels.finish import second_order
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, sizes
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import cone_sums, derived_cones, heads_of, owners_of, tangents
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.factors import triangular_factor
from qpbridge.problem.facts import cost_at, shown_names
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import EPS, Mask, Matrix, Vector
from qpbridge.problem.names import label
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.size_rules import is_worth_compressing
from qpbridge.solving.check import assess_given
from qpbridge.solving.cone_form import ConeForm
from qpbridge.solving.config import DEFAULTS
from qpbridge.solving.examination import finish_thoroughly
from qpbridge.solving.strategies import new_solve
from qpbridge.support.tables import printable
from qpbridge.verify.faces import APEX, SURFACE, Face, find_face
from qpbridge.verify.kkt import RANK_DEFICIENT_RESOLUTION, Blocks, resolution_of
from qpbridge.verify.optimality import ROUNDING_LEVEL
from qpbridge.verify.units import floors_at

# An answer with a larger error belongs to another problem, however loose its tolerance was.
ROUGHEST = 1e-2
# A multiplier below this share of its terms is rounding, and so is a slack 100 times smaller.
NEGLIGIBLE = 100 * ROUNDING_LEVEL
# At a kink of a cone, answers have only half of the digits.
NEGLIGIBLE_WITH_CONES = 1e-6
# A cone whose multiplier is this many times the gradient has next to no interior.
UNBOUNDED_MULTIPLIER = 1e5
# A message names this many constraints of each kind.
MOST_NAMED = 5


class Activity(NamedTuple):
    """A refined answer, its constraints with a multiplier, and all that are tight."""

    point: Point
    strong: Face
    tight: Face
    without_interior: Mask  # the cones whose multipliers are as good as unbounded
    at_rounding_level: bool  # whether refinement reached rounding level


def _with_large_multipliers(form: ConeForm, point: Point) -> Point:
    """Give each cone without an interior a multiplier so large that it holds s to its ray."""
    if not form.without_interior.any():
        return point
    cones = form.source.cones
    normals = tangents(cones, mx.times(cones.matrix, point.x) + cones.offset)
    sizes = np.where(
        form.without_interior, UNBOUNDED_MULTIPLIER**2 * (mx.largest(point.z_cone) or 1.0), 0.0
    )
    return replace(point, z_cone=point.z_cone + mx.transposed_times(normals, sizes))


def activity_at(problem: Problem, point: Point) -> Activity:
    form = ConeForm.of(problem)
    solve = new_solve(form.problem, DEFAULTS)
    scaling, found = assess_given(solve, form, point, set(sizes(problem)), None)
    constraints, cones = scaling.constraints, scaling.constraints.problem.cones
    if not found.error <= ROUGHEST:
        raise ProblemError("the solution is not that of this problem: it fails the check")
    if found.error > ROUNDING_LEVEL:
        found = finish_thoroughly(constraints, found)
    point, floors = constraints.point_of(found), floors_at(constraints, found.x)
    least = NEGLIGIBLE_WITH_CONES if len(cones) else NEGLIGIBLE
    strong = find_face(constraints, point, least=least)
    tight = find_face(constraints, point, least=least, reach=least / 100)
    signs = np.where(constraints.multipliers(point) < 0.0, -1, 1)
    np.copyto(tight.sides, signs, "unsafe", tight.sides == BOTH_SIDES)
    per_force = mx.reciprocal(cost_at(constraints.problem, point.x).terms + floors.gradient)
    forces = cone_sums(cones, np.abs(point.z_cone) * product(cones.matrix, per_force)[1])
    restored = replace(point, z_cone=scaling.restore(point.z_cone))
    return Activity(
        _with_large_multipliers(form, form.back(restored)),
        form.stated_face(strong),
        form.stated_face(tight),
        (forces > UNBOUNDED_MULTIPLIER) | form.without_interior,
        found.error <= ROUNDING_LEVEL,
    )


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


def cone_maps(
    problem: Problem, point: Point, face: Face, pattern: "Matrix | None" = None
) -> tuple[Matrix, Matrix]:
    """Return W and T, which are the second-order model of the cones with s as the variable.

    Ws = 0 holds s to its ray. With a `pattern`, whose product with W is to stay sparse, that may
    take Ts = 0 too.
    """
    cones, rows = problem.cones, len(problem.cones.offset)
    if not face.contacts.any():
        return mx.zeros(0, rows), mx.zeros(0, rows)
    s = mx.times(cones.matrix, point.x) + cones.offset
    # Rounding in s would give a flat direction a curvature, which scaling then makes look real.
    at = replace(point, x=s * (np.abs(s) > 16 * EPS * s[heads_of(cones)][owners_of(cones)]))
    own = derived_cones(cones, mx.identity(rows), np.zeros(rows))
    curved, normals = second_order(
        own, face.contacts, at, own.matrix if pattern is None else pattern
    )
    return mx.sparse(mx.from_rows(curved, rows)), mx.sparse(-mx.from_rows(normals, rows))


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
