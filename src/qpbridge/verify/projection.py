"""The extra test for least squares: how much of the residual could still be removed?

When C is ill-conditioned, C'r is small at points far from the minimiser. The projection of r on
the range of C, over the directions that the tight constraints leave open, is not.
"""

from itertools import islice
from math import inf, sqrt

import numpy as np
import scipy.linalg as la

from qpbridge.kernels.compensated import total
from qpbridge.kernels.views import product
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import EPS, Mask, Vector
from qpbridge.verify.faces import Face, resolution, walk
from qpbridge.verify.kkt import KKTOptions
from qpbridge.verify.stacked import StackedConstraints

# Rounding x alone moves Cx by eps/2 of |C||x|. A stable solver adds a small multiple of that.
PROJECTION_ROUNDING = 32 * EPS

# A singular value that is only rounding, 1e-16, shows as (1e-16/1e-11)² = 1e-10 of the residual.
RESOLUTION = 1e-11

MOST_FACES = 20

# Below this, C'r underflows, and zero would pass for a vanishing gradient.
UNDERFLOWS = 1e-280


def projection_error(
    problem: LSQ, constraints: StackedConstraints, point: Point, floors: Vector | float, tol: float
) -> float:
    """Return the projection beyond rounding as a share of ‖r‖, or a bound on it below `tol`."""
    C, d = problem.objective_matrix, problem.target
    r = total([-d], [(C, point.x)])
    norm = float(la.norm(r))
    rounding = PROJECTION_ROUNDING * float(la.norm(product(C, point.x)[1] + np.abs(d)))
    if norm <= rounding:
        return 0.0
    if norm * mx.largest(mx.row_max(C)) < UNDERFLOWS and mx.count(C):
        return inf

    values, terms = constraints.evaluate(point.x)
    reach = tol * (2.0 * terms + floors)
    at_upper, at_lower = values >= constraints.upper - reach, values <= constraints.lower + reach
    multipliers = constraints.multipliers(point)
    multipliers *= np.where(multipliers > 0.0, at_upper, at_lower)

    projection = _bound(problem, constraints, r, multipliers)
    if projection > tol * norm + rounding:
        projection = _project(problem, constraints, r, multipliers, at_lower, at_upper)
    return max(projection - rounding, 0.0) / norm


def _bound(problem: LSQ, constraints: StackedConstraints, r: Vector, multipliers: Vector) -> float:
    """Bound the projection by the stationarity error over the smallest singular value."""
    if not problem.curvature.definite:
        return inf
    C, rows = problem.objective_matrix, constraints.rows
    error = total([multipliers[rows:]], (), [(C, r), (constraints.matrix, multipliers[:rows])])
    return float(la.norm(error * mx.reciprocal(mx.column_norms(C)))) * sqrt(
        problem.curvature.condition
    )


def _project(
    problem: LSQ,
    constraints: StackedConstraints,
    r: Vector,
    multipliers: Vector,
    at_lower: Mask,
    at_upper: Mask,
) -> float:
    """Minimise ‖Cp + r‖ over the tangent cone, and return ‖Cp‖."""
    C, m, rows = problem.objective_matrix, len(problem.h), constraints.rows
    lower, upper = np.where(at_lower, 0.0, -inf), np.where(at_upper, 0.0, inf)
    tangent = StackedConstraints(
        problem.derived(
            C=C, d=-r, weights=None, ridge=0.0,
            h_lower=lower[:m], h=upper[:m], b=np.zeros(rows - m), lb=lower[rows:], ub=upper[rows:],
        )
    )  # fmt: skip
    start = tangent.point(np.zeros(problem.n), multipliers, np.empty(0))
    face = Face(np.where(tangent.equal, 1.0, np.sign(multipliers)))
    steps = islice(
        walk(tangent, start, face, KKTOptions(resolution(problem, RESOLUTION))), MOST_FACES
    )
    gains = [(step.feasible, float(la.norm(mx.times(C, step.point.x)))) for step in steps]
    # A step that leaves the cone gains more than any inside it on the same face.
    inside = [gain for feasible, gain in gains if feasible]
    return max(inside) if inside else min((gain for _, gain in gains), default=inf)
