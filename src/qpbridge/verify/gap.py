"""Choosing how to round an answer, so that its duality gap is below `abs_tol`.

With an objective of 1e8, rounding the exact answer to float64 leaves a gap of about 1e-8. Moving a
few entries by some units in their last place takes that away, and hardly shows in the residuals.

A caller who sums the gap in float64 adds as much rounding again, which differs from one such answer
to the next. So of those that pass exactly, one that also passes in float64 is preferred.
"""

from itertools import permutations
from math import inf

import numpy as np

from qpbridge.kernels.check import Assessment
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.facts import cost_at, diagonal_model
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import EPS, Vector
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.verify.optimality import ROUNDING_LEVEL, assess

# Shares of `abs_tol`: the gap to aim for, and what one move may add to the other residuals.
TARGET = 1e-3
ALLOWANCE = 0.05

MOST_MOVES = 12
MOST_ROUNDINGS = 100


def with_closed_gap(constraints: StackedConstraints, given: Assessment) -> Assessment:
    """Return the answer, or one beside it that meets `abs_tol` better."""
    abs_tol, best, answer = given.abs_tol, given, constraints.point_of(given)
    only_the_gap = not given.reason and given.error <= given.tol
    if abs_tol == inf or not only_the_gap or max(given.residuals[:2]) > abs_tol:
        return given
    if max(given.residuals[2], gap := _float64_gap(constraints, answer)) <= abs_tol:
        return given
    values, slopes, room = _moves(constraints, answer, abs_tol)
    random = np.random.default_rng(0)
    for count in range(MOST_ROUNDINGS if gap <= MOST_ROUNDINGS * abs_tol else 1):
        jitter = np.minimum(room, 16.0 * EPS * np.abs(values)) * random.uniform(-1, 1, len(values))
        point = _closed(constraints, answer, values + jitter * (count > 0), slopes, room, abs_tol)
        in_float64 = _float64_gap(constraints, point) <= abs_tol
        if in_float64 or count == 0:
            found = assess(constraints, point, given.tol, abs_tol, given.projection)
            best = found if found.excess <= max(best.excess, 1.0) else best
            if not best.passes or (in_float64 and best is found):
                break
    level = max(best.level, given.level) if best.passes else best.level
    return best.replace(level=level, refined=given.refined or best is not given, stop=given.stop)


def _moves(
    constraints: StackedConstraints, point: Point, abs_tol: float
) -> tuple[Vector, Vector, Vector]:
    """Return x and the multipliers, the gap's derivative by each, and how far each may move."""
    problem, x = constraints.problem, point.x
    multipliers, M = constraints.multipliers(point), problem.objective_matrix
    curved = mx.times(M, x)
    curved = mx.transposed_times(M, curved) if isinstance(problem, LSQ) else curved
    values = np.concatenate([x, multipliers])
    slopes = np.concatenate([cost_at(problem, x).gradient + curved, constraints.at(multipliers)])
    columns = [mx.row_max(mx.transpose(B)) for B in (M, constraints.matrix, problem.cones.matrix)]
    of_x = np.max([*columns, np.abs(diagonal_model(problem)[0])], axis=0)
    effects = np.concatenate([of_x, mx.row_max(constraints.matrix), np.ones(len(x))])
    room = np.minimum(
        ALLOWANCE * abs_tol * mx.reciprocal(effects), 0.1 * ROUNDING_LEVEL * np.abs(values)
    )
    room[: len(x)] *= np.minimum(x - problem.lb, problem.ub - x) > 2.0 * room[: len(x)]
    return values, slopes, room


def _closed(
    constraints: StackedConstraints,
    model: Point,
    values: Vector,
    slopes: Vector,
    room: Vector,
    abs_tol: float,
) -> Point:
    """Make the move that leaves the least gap, again and again."""
    n, room = constraints.problem.n, room.copy()
    point = constraints.point(values[:n], values[n:], model.z_cone)  # views, which follow the moves
    gap = constraints.judge().exact_gap(point)
    for _ in range(MOST_MOVES):
        moved = values + np.clip(-gap * mx.reciprocal(slopes, 0.0), -room, room)
        left = gap + slopes * (moved - values)
        k = np.abs(left).argmin()
        gap, values[k], room[k] = left[k], moved[k], 0.0
        if abs(gap) <= TARGET * abs_tol:
            break
    return point


def _float64_gap(constraints: StackedConstraints, point: Point) -> float:
    """Return the largest gap that the usual formula gives, in any order of its dual terms."""
    problem, x, m = constraints.problem, point.x, len(point.z)
    if isinstance(problem, LSQ):  # which has no usual formula
        return 0.0
    bounds = constraints.at(constraints.multipliers(point))
    primal = x @ mx.times(problem.objective_matrix, x) + diagonal_model(problem)[1] @ x
    dual = (problem.b @ point.y, bounds[:m] @ point.z, bounds[constraints.rows :] @ point.z_box)
    primal += problem.cones.offset @ point.z_cone
    return max(abs(float(primal + a + b + c)) for a, b, c in permutations(dual))
