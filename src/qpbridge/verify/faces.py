"""Newton steps on a face of the feasible set, and the correction of a guess at that face."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.cones import Cones
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import EPS, Matrix, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.verify.kkt import Equations, solve_equations
from qpbridge.verify.limits import Limits

# A constraint off the face joins it when violated by more than this share of its terms.
VIOLATED = 16 * EPS


class Contact(IntEnum):
    """Where a point lies in a cone."""

    INSIDE = 0
    SURFACE = 1
    APEX = 2


@dataclass(frozen=True, slots=True)
class Face:
    """The constraints that hold with equality: ±1 or 0 for each limit, and a `Contact` a cone."""

    sides: Vector
    contacts: NDArray[np.int_]

    def same_as(self, other: "Face") -> bool:
        return np.array_equal(self.sides, other.sides) and np.array_equal(
            self.contacts, other.contacts
        )


@dataclass(frozen=True, slots=True)
class Step:
    point: Point
    feasible: bool


def walk(limits: Limits, start: Point, face: Face, resolution: float) -> Iterator[Step]:
    """Yield the minimiser on each face of a primal-dual active-set iteration, until it settles."""
    while True:
        point = _newton(limits, start, face, resolution)
        if point is None or not point._is_finite():
            return
        corrected, feasible = _correct(limits, point, face)
        yield Step(point, feasible)
        if corrected.same_as(face):
            if not (face.contacts == Contact.SURFACE).any():
                return
            start = point  # a curved face takes several steps
        face = corrected


def _newton(limits: Limits, start: Point, face: Face, resolution: float) -> Point | None:
    problem, rows = limits.problem, limits.rows
    targets = limits.at(face.sides)
    active, fixed = np.flatnonzero(face.sides[:rows]), face.sides[rows:] != 0
    x = np.where(fixed, targets[rows:], start.x)
    curved = _CurvedPart.at(problem.cones, face.contacts, start)
    P: Matrix
    if isinstance(problem, LSQ):
        P, q = mx.frozen(mx.zeros(problem.n, problem.n)), np.zeros(problem.n)
        B, d = problem._objective_matrix, problem._target
    else:
        assert isinstance(problem, Quadratic)
        P, q, B, d = problem._objective_matrix, problem.q, curved.B, mx.times(curved.B, start.x)
    N = mx.stack([mx.take_rows(limits.matrix, active), curved.N])
    equations = Equations(
        P, q, B, d, N, np.concatenate([targets[active], curved.t]), np.flatnonzero(~fixed)
    )
    guess = np.concatenate([limits.multipliers(start)[active], curved.multipliers])
    solved = solve_equations(equations, x, guess, resolution)
    if solved is None:
        return None
    x, found, gradient = solved
    multipliers = np.concatenate(
        [mx.scatter(found[: len(active)], active, rows), -gradient * fixed]
    )
    return limits.point(x, multipliers, curved.z_cone(found[len(active) :], x))


def _correct(limits: Limits, point: Point, face: Face) -> tuple[Face, bool]:
    """Add what is violated, and release what has a multiplier of the wrong sign."""
    values, terms = limits.evaluate(point.x)
    margin = VIOLATED * terms
    movable = np.concatenate([mx.row_counts(limits.matrix) > 0, np.ones(len(point.x), dtype=bool)])
    beyond = (values > limits.upper + margin) * 1.0 - (values < limits.lower - margin)
    beyond *= movable & (face.sides == 0)
    wrong = (face.sides * limits.multipliers(point) < 0.0) & ~limits.equal
    sides = np.where(wrong, 0.0, face.sides) + beyond

    cones, contacts = limits.problem.cones, face.contacts.copy()
    head, tail = cones._parts(mx.times(cones.matrix, point.x) + cones.offset)
    tau, v = cones._parts(point.z_cone)
    outside = (face.contacts == Contact.INSIDE) & (tail - head > VIOLATED * tail)
    contacts[outside] = Contact.SURFACE
    contacts[(face.contacts == Contact.SURFACE) & (head < 0.0)] = Contact.APEX
    contacts[(face.contacts == Contact.APEX) & (v > tau * (1.0 + 1e-9))] = Contact.SURFACE
    contacts[(face.contacts != Contact.INSIDE) & (tau < 0.0)] = Contact.INSIDE
    return Face(sides, contacts), not (beyond.any() or outside.any())


@dataclass(frozen=True, slots=True)
class _CurvedPart:
    """The active cones, to second order. Write s = (c'x + e, Fx + g) = (t, u).

    On the surface ‖u‖ − t = 0 is one row, with the curvature τ/‖u‖ B'B along it, B = F − ûc'.
    At the apex every row of s vanishes.
    """

    cones: Cones
    contacts: NDArray[np.int_]
    B: Matrix
    N: Matrix
    t: Vector
    multipliers: Vector

    @classmethod
    def at(cls, cones: Cones, contacts: NDArray[np.int_], start: Point) -> "_CurvedPart":
        if not contacts.any():
            none = inputs.no_rows(len(start.x))
            return cls(cones, contacts, none, none, np.empty(0), np.empty(0))
        s = mx.times(cones.matrix, start.x) + cones.offset
        rays, direction = _rays(cones, contacts, s), cones._normals(s)
        tau, norm = np.maximum(start.z_cone[cones._heads], 0.0), cones._parts(s)[1]
        tails = (contacts == Contact.SURFACE)[cones._owner]
        tails[cones._heads] = False
        tail = np.flatnonzero(tails)
        along = mx.selection(cones._heads[cones._owner[tail]], len(s), direction[tail])
        tangents = mx.add(mx.selection(tail, len(s)), along)
        weights = np.sqrt(tau * mx.reciprocal(norm, 0.0))[cones._owner[tail]]
        B = mx.multiply(mx.scaled(tangents, weights), cones.matrix)
        N = mx.canonical(-mx.multiply(rays, cones.matrix))
        at_apex = (contacts == Contact.APEX)[cones._owner]
        multipliers = np.concatenate([tau[contacts == Contact.SURFACE], start.z_cone[at_apex]])
        return cls(cones, contacts, B, N, mx.times(rays, cones.offset), multipliers)

    def z_cone(self, multipliers: Vector, x: Vector) -> Vector:
        if len(multipliers) == 0:
            return np.zeros(len(self.cones.offset))
        s = mx.times(self.cones.matrix, x) + self.cones.offset
        return mx.transposed_times(_rays(self.cones, self.contacts, s), multipliers)


def _rays(cones: Cones, contacts: NDArray[np.int_], s: Vector) -> Matrix:
    """Return the directions that the multipliers may take, as rows."""
    apex = mx.selection(np.flatnonzero((contacts == Contact.APEX)[cones._owner]), len(s))
    return mx.stack([mx.take_rows(cones._tangents(s), contacts == Contact.SURFACE), apex])
