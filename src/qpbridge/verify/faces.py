"""Newton steps on a face of the feasible set, and the correction of a guess at that face."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qpbridge.kernels.compensated import total
from qpbridge.kernels.views import product
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import Cones
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import EPS, Mask, Matrix, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.verify.kkt import Equations, KKTOptions, Solved, solve_equations
from qpbridge.verify.limits import Limits

# A constraint off the face joins it when violated by more than this share of its terms.
VIOLATED = 16 * EPS

# Events up to this many times as far along a step as the first are acted on together.
TOGETHER = 3.0

# The cost falls along a flat direction if it does so by this share of its terms. A step that way is
# this many times as long as x, to meet whichever constraint blocks it.
LEAST_SLOPE = 64 * EPS
LONG_STEP = 1e6

# Closer to the apex than this share of its terms, s has no direction of its own.
NEAR_APEX = 1e-10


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


@dataclass(frozen=True, slots=True)
class Step:
    point: Point
    feasible: bool
    complete: bool  # the face needs no correction
    solved: Solved
    ray: Vector | None  # a direction along the face in which the cost seems to fall without end


def resolution(problem: Problem, otherwise: float) -> float:
    """Return a singular value safely below those of C, if it is known to have full rank."""
    curvature = problem._curvature
    return 1e-3 / sqrt(curvature.condition) if curvature.definite else otherwise


def walk(limits: Limits, start: Point, face: Face, options: KKTOptions) -> Iterator[Step]:
    """Yield the minimiser on each face of a primal-dual active-set iteration, until it settles.

    On the way from the last point to a face's minimiser, constraints get violated and multipliers
    change sign. Correcting all of them at once is fast, but a face that leaves a flat direction
    open, or is overdetermined, has a minimiser far away, where nearly everything is wrong. So only
    the first such events are acted on, and the point moves only as far as the first.
    """
    start = _on_face(limits, start, face)
    while True:
        found = _newton(limits, start, face, options)
        if found is None:
            return
        point, solved, falling = found
        end = point if falling is None else replace(point, x=point.x + falling)
        events = [
            _linear_events(limits, start, end, face),
            _cone_events(limits, start, end, face),
        ]
        times = np.concatenate([item.times for item in events])
        feasible = all(item.feasible for item in events)
        unblocked = np.isinf(times).all().item()
        yield Step(point, feasible, unblocked, solved, falling if unblocked else None)
        if unblocked and not (face.contacts == Contact.SURFACE).any():
            return
        reach = TOGETHER * times[times > 0.0].min(initial=1.0)
        sides, contacts = (
            np.where(item.times <= reach, item.after, item.before) for item in events
        )
        face, length = Face(sides, contacts.astype(int)), times.min(initial=1.0)
        parts = zip(start._parts, (point if unblocked else end)._parts, strict=True)
        start = _on_face(limits, Point(*(a + length * (b - a) for a, b in parts)), face)


def _on_face(limits: Limits, point: Point, face: Face) -> Point:
    return limits.point(point.x, limits.multipliers(point) * (face.sides != 0), point.z_cone)


def face_equations(limits: Limits, start: Point, face: Face) -> tuple[Equations, "_CurvedPart"]:
    """Return the optimality conditions on a face, with its cones taken to second order."""
    problem, rows = limits.problem, limits.rows
    active = np.flatnonzero(face.sides[:rows])
    curved = _CurvedPart.at(problem.cones, face.contacts, start)
    P: Matrix
    if isinstance(problem, LSQ):
        P, q = mx.frozen(mx.zeros(problem.n, problem.n)), np.zeros(problem.n)
        B, d = problem._objective_matrix, problem._target
    else:
        assert isinstance(problem, Quadratic)
        P, q, B, d = problem._objective_matrix, problem.q, curved.B, mx.times(curved.B, start.x)
    N = mx.stack([mx.take_rows(limits.matrix, active), curved.N])
    t = np.concatenate([limits.at(face.sides)[active], curved.t])
    return Equations(P, q, B, d, N, t, np.flatnonzero(face.sides[rows:] == 0)), curved


def _newton(
    limits: Limits, start: Point, face: Face, options: KKTOptions
) -> tuple[Point, Solved, Vector | None] | None:
    """Return the minimiser on a face, how its equations went, and what is left to go."""
    rows, (equations, curved) = limits.rows, face_equations(limits, start, face)
    active, fixed = np.flatnonzero(face.sides[:rows]), face.sides[rows:] != 0
    x = np.where(fixed, limits.at(face.sides)[rows:], start.x)
    guess = np.concatenate([limits.multipliers(start)[active], curved.multipliers])
    solved = solve_equations(equations, x, guess, options)
    if solved is None:
        return None
    x, found = solved.x, solved.multipliers
    multipliers = np.concatenate(
        [mx.scatter(found[: len(active)], active, rows), -solved.gradient * fixed]
    )
    point = limits.point(x, multipliers, curved.z_cone(found[len(active) :], x))
    return (point, solved, _descent(equations, solved)) if point._is_finite() else None


def _descent(equations: Equations, solved: Solved) -> Vector | None:
    """Return a long step down a flat face, along which regularised steps only creep."""
    step, q = solved.correction, equations.q
    slope = -float(solved.gradient @ step)
    if not (solved.moving and q @ step < 0.0 and slope > LEAST_SLOPE * (np.abs(q) @ np.abs(step))):
        return None
    fitted = mx.times(equations.B, step)
    curved = total([0.0 * step], [(equations.P, step)]) @ step + fitted @ fitted
    length = LONG_STEP * max(mx.largest(solved.x), 1.0) / mx.largest(step)
    return np.asarray(step * (length if curved * length <= slope else slope / curved))


class _Events(NamedTuple):
    """For each constraint: how far along a step its state changes (inf for never), and to what."""

    times: Vector
    before: Vector
    after: Vector
    feasible: bool


def _crossing(before: Vector, after: Vector, happens: Mask) -> Vector:
    """Return where margins that go from `before` to a negative `after` pass zero."""
    room = np.maximum(before, 0.0)
    return np.where(happens, room * mx.reciprocal(room - after, 0.0), np.inf)


def _linear_events(limits: Limits, start: Point, end: Point, face: Face) -> _Events:
    before, (after, terms), sides = limits.evaluate(start.x)[0], limits.evaluate(end.x), face.sides
    margin = VIOLATED * terms
    beyond = (after > limits.upper + margin) * 1.0 - (after < limits.lower - margin)
    beyond *= limits.movable & (sides == 0)
    limit = limits.at(beyond)
    old, new = sides * limits.multipliers(start), sides * limits.multipliers(end)
    times = np.minimum(
        _crossing(beyond * (limit - before), beyond * (limit - after), beyond != 0),
        _crossing(old, new, (new < 0.0) & ~limits.equal),
    )
    return _Events(times, sides, beyond, not beyond.any())


def _cone_events(limits: Limits, start: Point, end: Point, face: Face) -> _Events:
    cones, contacts = limits.problem.cones, face.contacts
    if len(cones) == 0:
        return _Events(np.empty(0), np.empty(0), np.empty(0), True)

    def margins(point: Point) -> Vector:
        """What must stay positive: inside; for τ and for s on the surface; at the apex."""
        s, terms = product(cones.matrix, point.x)
        (head, tail), (tau, v) = cones._parts(s + cones.offset), cones._parts(point.z_cone)
        rounding = VIOLATED * cones._sums(terms + np.abs(cones.offset))
        return np.array([head - tail + rounding, tau, head + rounding, tau - v * (1.0 - VIOLATED)])

    old, new = margins(start), margins(end)
    state = np.array([Contact.INSIDE, Contact.SURFACE, Contact.SURFACE, Contact.APEX])[:, None]
    # A cone with a zero right side is an equality, whatever its multiplier.
    happens = (contacts == state) & (new < 0.0) & ~cones._flat
    times = _crossing(old.ravel(), new.ravel(), happens.ravel()).reshape(old.shape)
    result = np.array([Contact.SURFACE, Contact.INSIDE, Contact.APEX, Contact.SURFACE], dtype=float)
    after = result[times.argmin(axis=0)]
    after[(contacts == Contact.APEX) & (cones.sizes == 1)] = Contact.INSIDE
    return _Events(times.min(axis=0), contacts.astype(float), after, not happens[0].any())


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
        s = _heading(cones, start)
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


def _heading(cones: Cones, point: Point) -> Vector:
    """Return s. Where that has only just left the apex, the multiplier tells which way."""
    s, terms = product(cones.matrix, point.x)
    s, least = s + cones.offset, NEAR_APEX * cones._sums(terms + np.abs(cones.offset))
    away = cones._normals(point.z_cone) * least[cones._owner]
    return np.where((cones._parts(s)[1] < least)[cones._owner], away, s)


def _rays(cones: Cones, contacts: NDArray[np.int_], s: Vector) -> Matrix:
    """Return the directions that the multipliers may take, as rows."""
    apex = mx.selection(np.flatnonzero((contacts == Contact.APEX)[cones._owner]), len(s))
    return mx.stack([mx.take_rows(cones._tangents(s), contacts == Contact.SURFACE), apex])
