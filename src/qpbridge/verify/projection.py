"""The extra test for least squares: how much of the residual could still be removed?

When C is ill-conditioned, C'r is small at points far from the minimiser. The projection of r on
the range of C, over the directions that the tight constraints leave open, is not. The judge bounds
it where it can. Where it cannot, the projection is computed here and handed to the judge.
"""

from math import inf

import numpy as np
import scipy.linalg as la

from qpbridge.kernels.check import BOTH_SIDES, Assessment
from qpbridge.kernels.data import THRESHOLDS, product, total
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.derived import derived, with_curvature
from qpbridge.problem.facts import curvature_of
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.size_rules import FULL_FINISH
from qpbridge.verify.faces import Face, find_face, minimisers
from qpbridge.verify.ledger import work_for
from qpbridge.verify.optimality import assess

# A singular value that is only rounding, 1e-16, shows as (1e-16/1e-11)² = 1e-10 of the residual.
RESOLUTION = 1e-11


def assess_fully(
    constraints: StackedConstraints, point: Point, tol: float, abs_tol: float | None
) -> Assessment:
    return with_projection(constraints, assess(constraints, point, tol, abs_tol))


def with_projection(constraints: StackedConstraints, found: Assessment) -> Assessment:
    """Judge a fit again with its projection, if it has failed only for want of that."""
    problem = constraints.problem
    if found.projection < inf or not isinstance(problem, LSQ):
        return found
    projection = _projection(problem, constraints, found)
    return assess(constraints, constraints.point_of(found), found.tol, found.abs_tol, projection)


def _projection(problem: LSQ, constraints: StackedConstraints, found: Assessment) -> float:
    """Minimise ‖Cp + r‖ over the tangent cone. Return ‖Cp‖ beyond rounding, as a share of ‖r‖."""
    C, d, point = problem.objective_matrix, problem.target, constraints.point_of(found)
    r, m, rows = total([-d], [(C, point.x)]), len(problem.h), constraints.rows
    tight = find_face(constraints, point, least=inf, reach=found.tol, floors=found.has_floors).sides
    at_lower, at_upper = (tight < 0) | (tight == BOTH_SIDES), tight > 0
    multipliers = constraints.multipliers(point)
    multipliers *= np.where(multipliers > 0.0, at_upper, at_lower)
    lower, upper = np.where(at_lower, 0.0, -inf), np.where(at_upper, 0.0, inf)
    fit = derived(
        problem, C=C, d=-r, weights=None, ridge=0.0,
        h_lower=lower[:m], h=upper[:m], b=np.zeros(rows - m), lb=lower[rows:], ub=upper[rows:],
    )  # fmt: skip
    tangent = StackedConstraints(with_curvature(fit, curvature_of(problem)))
    start, work = tangent.point(np.zeros(problem.n), multipliers, np.empty(0)), work_for(problem)
    face = Face(np.where(tight == BOTH_SIDES, 1, np.sign(multipliers)).astype(np.int8))
    steps = minimisers(tangent, start, face, resolution=RESOLUTION)
    gains = [(step.feasible, float(la.norm(mx.times(C, step.point.x)))) for step in steps]
    # A step that leaves the cone gains more than any inside it on the same face.
    inside = [gain for feasible, gain in gains if feasible]
    gain = max(inside) if inside else min((gain for _, gain in gains), default=inf)
    if gains and not inside and work.left <= 0.0 and work.allowance >= FULL_FINISH * work.run:
        return 0.0  # that is only an upper bound, and no allowance is larger
    terms = float(la.norm(product(C, point.x)[1] + np.abs(d)))
    return max(gain - THRESHOLDS["product_rounding"] * terms, 0.0) / float(la.norm(r))
