"""The extra test for least squares: how much of the residual could still be removed?

When C is ill-conditioned, C'r is small at points far from the minimiser. The projection of r on
the range of C, over the directions that the tight constraints leave open, is not. The judge bounds
it where it can. Where it cannot, the projection is computed here and handed to the judge.
"""

from math import inf

import numpy as np
import scipy.linalg as la

from qpbridge import size_rules
from qpbridge.kernels.check import BOTH_SIDES, Assessment, Level
from qpbridge.kernels.data import THRESHOLDS, product, total
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.derived import derived, with_curvature
from qpbridge.problem.facts import cost_at, curvature_of
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.verify.faces import Face, find_face, minimisers
from qpbridge.verify.kkt import iterative_solver
from qpbridge.verify.ledger import work_for
from qpbridge.verify.optimality import ROUNDING_LEVEL, assess

# A singular value that is only rounding, 1e-16, shows as (1e-16/1e-11)² = 1e-10 of the residual.
RESOLUTION = 1e-11


def assess_fully(
    constraints: StackedConstraints, point: Point, tol: float, abs_tol: float | None
) -> Assessment:
    return with_projection(constraints, assess(constraints, point, tol, abs_tol))


def with_projection(
    constraints: StackedConstraints, found: Assessment, minimiser: Point | None = None
) -> Assessment:
    """Judge a fit again with its projection, if it has failed only for want of that."""
    problem = constraints.problem
    if found.projection < inf or not isinstance(problem, LSQ):
        return found
    point, tol = constraints.point_of(found), found.tol
    projection, is_known = _projection(problem, constraints, found)
    work = work_for(problem)
    if is_known or work.allowance < size_rules.FULL_FINISH * work.run or work.is_late():
        return assess(constraints, point, tol, found.abs_tol, projection, minimiser)
    found = assess(constraints, point, tol, found.abs_tol, 0.0, minimiser)  # no allowance is larger
    return found.replace(level=min(found.level, Level.PASSES))


def _projection(fit: LSQ, constraints: StackedConstraints, found: Assessment) -> tuple[float, bool]:
    """Minimise ‖Cp + r‖ over the tangent cone. Return ‖Cp‖ beyond rounding, as a share of ‖r‖.

    If the allowance ends before that is known, it is only an upper bound.
    """
    C, d, point = fit.objective_matrix, fit.target, constraints.point_of(found)
    r, m, rows = total([-d], [(C, point.x)]), len(fit.h), constraints.rows
    tight = find_face(constraints, point, least=inf, reach=found.tol, floors=found.has_floors).sides
    at_lower, at_upper = (tight < 0) | (tight == BOTH_SIDES), tight > 0
    lower, upper = np.where(at_lower, 0.0, -inf), np.where(at_upper, 0.0, inf)
    norm, work = float(la.norm(r)), work_for(fit)
    rounding = THRESHOLDS["product_rounding"] * float(la.norm(product(C, point.x)[1] + np.abs(d)))
    if (solver := iterative_solver(fit, work)) is not None:
        # A gradient below this could hide no more than is allowed, down to the same resolution.
        most, gradient = found.tol * norm + rounding, cost_at(fit, point.x).gradient
        gain = solver.projection(gradient, lower, upper, RESOLUTION * most, most, work)
        is_rough = max(found.errors[name] for name in ("stationarity", "gap")) > ROUNDING_LEVEL
        return max(gain - rounding, 0.0) / norm, gain < inf or is_rough
    multipliers = constraints.multipliers(point)
    multipliers *= np.where(multipliers > 0.0, at_upper, at_lower)
    cone = derived(
        fit, C=C, d=-r, weights=None, ridge=0.0,
        h_lower=lower[:m], h=upper[:m], b=np.zeros(rows - m), lb=lower[rows:], ub=upper[rows:],
    )  # fmt: skip
    tangent = StackedConstraints(with_curvature(cone, curvature_of(fit)))
    start = tangent.point(np.zeros(fit.n), multipliers, np.empty(0))
    face = Face(np.where(tight == BOTH_SIDES, 1, np.sign(multipliers)).astype(np.int8))
    steps = minimisers(tangent, start, face, resolution=RESOLUTION)
    gains = [(step.feasible, float(la.norm(mx.times(C, step.point.x)))) for step in steps]
    # A step that leaves the cone gains more than any inside it on the same face.
    inside = [gain for feasible, gain in gains if feasible]
    gain = max(inside) if inside else min((gain for _, gain in gains), default=inf)
    share = max(gain - rounding, 0.0) / norm
    return share, bool(inside) or share <= found.tol or work.left > 0.0
