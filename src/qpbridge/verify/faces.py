"""Faces of the feasible set: the one that an answer points at, and single steps of the finisher."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qpbridge.kernels.check import Contact
from qpbridge.kernels.data import gather
from qpbridge.kernels.finish import Finisher, second_order
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Vector
from qpbridge.problem.stacked import StackedConstraints, split
from qpbridge.verify.kkt import RANK_DEFICIENT_RESOLUTION, Blocks, assembled_factor
from qpbridge.verify.ledger import work_for

INSIDE, SURFACE, APEX = map(int, Contact)


class Face(NamedTuple):
    """The constraints that hold with equality: ±1 or 0 for each bound, and a contact a cone."""

    sides: NDArray[np.int8]
    contacts: NDArray[np.int8] = np.empty(0, np.int8)


class FaceMinimiser(NamedTuple):
    point: Point
    feasible: bool
    complete: bool  # the face needs no correction
    correction: Vector  # the last one to x
    error: float  # the worst residual of the face's equations, as a share of its terms


def find_face(
    constraints: StackedConstraints,
    point: Point,
    *,
    least: float = 0.0,
    reach: float = 0.0,
    floors: bool = True,
) -> Face:
    """Call a constraint active where its relative multiplier exceeds its slack, and `least`.

    With a `reach`, one whose relative slack is within that is active too, perhaps on `BOTH_SIDES`.
    """
    face, count = constraints.judge().face(point, least, reach, floors), len(constraints.lower)
    return Face(face[:count], face[count:])


def minimisers(
    constraints: StackedConstraints,
    start: Point,
    face: Face,
    *,
    resolution: float = RANK_DEFICIENT_RESOLUTION,
    push: Vector | None = None,
    thorough: bool = True,
) -> Iterator[FaceMinimiser]:
    """Yield the minimiser on each face that the finisher goes through, while work is left.

    `push` displaces x.
    """
    problem, finisher = constraints.problem, Finisher(constraints.judge())
    work = work_for(problem)
    factor = assembled_factor(constraints, work, resolution, thorough=thorough)
    finisher.start_from(start, np.concatenate(face).astype(np.int8), work)
    while (found := finisher.next_step(factor, push)) is not None:
        point = split(problem, found[0])
        yield FaceMinimiser(point, finisher.feasible, finisher.complete, *found[1:])


def on_equalities(
    constraints: StackedConstraints, x: Vector | None = None, *, thorough: bool = True
) -> FaceMinimiser | None:
    """Return the minimiser under the equalities alone. Where there are many, it is near x."""
    face = Face((constraints.equal & constraints.movable).astype(np.int8))
    start = Point.of(constraints.problem, x)
    return next(minimisers(constraints, start, face, thorough=thorough), None)


def face_blocks(constraints: StackedConstraints, point: Point, face: Face) -> Blocks:
    """Return the matrices of the optimality conditions on a face."""
    problem, (rows, bounds) = constraints.problem, np.split(face.sides, [constraints.rows])
    active, free = (np.flatnonzero(mask).astype(np.int32) for mask in (rows, bounds == 0))
    n, M = problem.n, problem.objective_matrix
    N = mx.from_rows(gather((problem.G, problem.A), active, dense=False), n)
    if isinstance(problem, LSQ):
        return Blocks(mx.zeros(n, n), M, N, free)
    if not face.contacts.any():
        return Blocks(M, mx.zeros(0, n), N, free)
    arrays = second_order(problem.cones, face.contacts, point, problem.cones.matrix)
    B, normals = (mx.from_rows(part, n) for part in arrays)
    return Blocks(M, B, mx.from_rows(gather((N, normals), dense=False), n), free)
