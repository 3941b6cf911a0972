"""Newton steps on a face of the feasible set, and the correction of a guess at that face."""

from collections.abc import Iterator
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from qpbridge.kernels import activity, cone_faces
from qpbridge.kernels.compensated import total
from qpbridge.kernels.kkt import Solved
from qpbridge.kernels.rows import gather, join
from qpbridge.kernels.views import product
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Cost, Problem
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import EPS, Integers, Matrix, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.verify.kkt import Equations, KKTOptions, solve_equations
from qpbridge.verify.stacked import StackedConstraints
from qpbridge.verify.units import Floors

# The cost falls along a flat direction if it does so by this share of its terms. A step that way is
# this many times as long as x, to meet whichever constraint blocks it.
LEAST_SLOPE = 64 * EPS
LONG_STEP = 1e6

# Where a point lies in a cone, as in kernels/activity.pxd.
INSIDE, SURFACE, APEX = range(3)


class Face(NamedTuple):
    """The constraints that hold with equality: ±1 or 0 for each bound, and a contact a cone."""

    sides: Vector
    contacts: Integers = np.empty(0, np.int32)


class Step(NamedTuple):
    point: Point
    feasible: bool
    complete: bool  # the face needs no correction
    solved: Solved
    ray: Vector | None  # a direction along the face in which the cost seems to fall without end


def guess_face(
    problem: Problem, point: Point, cost: Cost, floors: Floors | None, least: float = 0.0
) -> Face:
    """Call a constraint active where its relative multiplier exceeds its relative slack.

    A multiplier must also exceed `least`, so that rounding does not count as one.
    """
    return Face(*activity.guess(problem, point, cost, floors, least))


def resolution(problem: Problem, otherwise: float) -> float:
    """Return a singular value safely below those of C, if it is known to have full rank."""
    curvature = problem.curvature
    return 1e-3 / sqrt(curvature.condition) if curvature.definite else otherwise


def walk(
    constraints: StackedConstraints, start: Point, face: Face, options: KKTOptions
) -> Iterator[Step]:
    """Yield the minimiser on each face of a primal-dual active-set iteration, until it settles.

    On the way from the last point to a face's minimiser, constraints get violated and multipliers
    change sign. Correcting all of them at once is fast, but a face that leaves a flat direction
    open, or is overdetermined, has a minimiser far away, where nearly everything is wrong. So only
    the first such events are acted on, and the point moves only as far as the first.

    Multipliers that are only rounding, as in an exact fit, can make the faces cycle. From then on
    no constraint is dropped while another is to be added.
    """
    start, seen, cycling = _on_face(constraints, start, face), set[bytes](), False
    while (found := _newton(constraints, start, face, options)) is not None:
        point, solved, falling = found
        end = point if falling is None else Point(point.x + falling, *point.parts[1:])
        first, feasible, sides, contacts = activity.events(constraints.problem, start, end, *face)
        yield Step(point, feasible, first == inf, solved, falling if first == inf else None)
        if first == inf:
            if SURFACE not in face.contacts:
                return
            start = point
        else:
            cycling |= face.sides.tobytes() in seen
            seen.add(face.sides.tobytes())
            kept = np.where(sides == 0, face.sides, sides)
            face = Face(kept if cycling and (kept != face.sides).any() else sides, contacts)
            parts = zip(start.parts, end.parts, strict=True)
            start = _on_face(constraints, Point(*(a + first * (b - a) for a, b in parts)), face)


def _on_face(constraints: StackedConstraints, point: Point, face: Face) -> Point:
    return constraints.point(
        point.x, constraints.multipliers(point) * (face.sides != 0), point.z_cone
    )


def face_equations(
    constraints: StackedConstraints, start: Point, face: Face
) -> tuple[Equations, Vector]:
    """Return the optimality conditions on a face, and the start's multipliers for their rows."""
    problem, rows, n = constraints.problem, constraints.rows, constraints.problem.n
    active = face.sides[:rows].nonzero()[0].astype(np.int32)
    N: Matrix = mx.from_rows(gather((problem.G, problem.A), active, dense=False), n)
    t, guess = constraints.at(face.sides)[active], join(start.z, start.y)[active]
    free = (face.sides[rows:] == 0).nonzero()[0].astype(np.int32)
    if isinstance(problem, LSQ):
        fit = problem.objective_matrix, problem.target
        return Equations(mx.zeros(n, n), inputs.filled(n, 0.0), *fit, N, t, free), guess
    assert isinstance(problem, Quadratic)
    B, d = mx.zeros(0, n), t[:0]
    if face.contacts.any():
        curved, normals, right, weights = cone_faces.second_order(
            problem.cones, face.contacts, start
        )
        B, t, guess = mx.from_rows(curved, n), join(t, right), join(guess, weights)
        N, d = (
            mx.from_rows(gather((N, mx.from_rows(normals, n)), dense=False), n),
            product(B, start.x)[0],
        )
    return Equations(problem.objective_matrix, problem.q, B, d, N, t, free), guess


def _newton(
    constraints: StackedConstraints, start: Point, face: Face, options: KKTOptions
) -> tuple[Point, Solved, Vector | None] | None:
    """Return the minimiser on a face, how its equations went, and what is left to go."""
    rows, (equations, guess) = constraints.rows, face_equations(constraints, start, face)
    active, fixed = face.sides[:rows].nonzero()[0], face.sides[rows:] != 0
    x = np.where(fixed, constraints.at(face.sides)[rows:], start.x)
    solved = solve_equations(equations, x, guess, options)
    if solved is None or not solved.error < inf:
        return None
    x, found, cones = solved.x, solved.multipliers, constraints.problem.cones
    multipliers = join(mx.scatter(found[: len(active)], active, rows), -solved.gradient * fixed)
    z_cone = cone_faces.multipliers(cones, face.contacts, found[len(active) :], x)
    return constraints.point(x, multipliers, z_cone), solved, _descent(equations, solved)


def _descent(equations: Equations, solved: Solved) -> Vector | None:
    """Return a long step down a flat face, along which regularised steps only creep."""
    if not solved.moving:
        return None
    step, q = solved.correction, equations.q
    slope = -float(solved.gradient @ step)
    if not (q @ step < 0.0 and slope > LEAST_SLOPE * (np.abs(q) @ np.abs(step))):
        return None
    fitted = product(equations.B, step)[0]
    curved = total([0.0 * step], [(equations.P, step)]) @ step + fitted @ fitted
    length = LONG_STEP * max(mx.largest(solved.x), 1.0) / mx.largest(step)
    return np.asarray(step * (length if curved * length <= slope else slope / curved))
