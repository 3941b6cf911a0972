"""Whether an answer whose residuals are small may be, or is, far from the minimiser."""

from dataclasses import replace

import numpy as np

from qpbridge.kernels.data import THRESHOLDS, product
from qpbridge.problem import matrices as mx
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import EPS, Vector
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.verify.faces import face_blocks, find_face
from qpbridge.verify.kkt import flattest_direction
from qpbridge.verify.optimality import ROUNDING_LEVEL, Checked
from qpbridge.verify.units import Floors, floors_at

# An objective that is off by this share is far off. So is x at its root, since the objective is
# flat to first order there.
FAR_OFF = 1e-4

# Rounded entries leave a singular P more relative curvature than this. Exact ones leave less.
EXACTLY_FLAT = 1e-4 * EPS

VIOLATED = THRESHOLDS["violated"]

_AS_LSQ = (
    "If P came from a product such as C'C, state the problem as an LSQ; in MPC, keep the states "
    "as variables"
)


def may_be_far_off(constraints: StackedConstraints, checked: Checked) -> bool:
    """Say whether the conditioning, or the size of x, could turn the errors into large ones."""
    problem, error = constraints.problem, max(checked.report._backward_error, EPS)
    growth = problem.curvature.condition if problem.curvature.definite else 1.0
    shift = max(error * max(mx.largest(checked.point.x), 1.0), EPS / checked.local_scale)
    if max(growth * shift, VIOLATED * checked.spread) > FAR_OFF:
        return True
    if isinstance(problem, LSQ):
        return False
    # Errors of stationarity that cancel in the duality gap may add up on the way to the minimiser.
    slopes = np.abs(checked.cost.gradient + constraints.force(checked.point))
    change = float(np.abs(checked.point.x) @ (slopes + EPS * checked.cost.terms))
    return _is_notable(constraints, checked, change) or _is_graded(constraints, checked)


def against_feasible_point(
    constraints: StackedConstraints, checked: Checked, other: Checked, remedy: str
) -> Checked:
    """Fail an answer that passes, if another feasible point shows that it is far off."""
    if (
        other is checked
        or not checked.report.ok
        or other.report.errors["feasibility"] > ROUNDING_LEVEL
    ):
        return checked
    # That point may have gained something from what little it violates.
    gain = checked.cost.value - other.cost.value - _worth_of_rounding(constraints, other)
    if _is_notable(constraints, checked, gain):
        better = f"a feasible point has the objective {other.report.objective:.6g}"
        return _far_off(checked, f"{better}, not {checked.report.objective:.6g}", remedy)
    return checked


def against_minimiser(
    constraints: StackedConstraints, checked: Checked, exact: Checked, remedy: str
) -> Checked:
    """Fail an answer that passes, if it is far from the only minimiser."""
    problem = constraints.problem
    if checked.report.ok and problem.curvature.definite and not isinstance(problem, LSQ):
        distance = mx.largest(checked.point.x - exact.point.x)
        if distance > FAR_OFF**0.5 * mx.largest(_sizes(constraints, exact)):
            return _far_off(checked, f"x is {distance:.2g} away from the minimiser", remedy)
    return against_feasible_point(constraints, checked, exact, remedy)


def against_rounding(constraints: StackedConstraints, checked: Checked) -> Checked:
    """Fail an answer that the rounding of P's entries decides.

    That takes a direction on the answer's face in which P's curvature is hardly more than its
    rounding, and variables beside it whose whole cost is smaller than what that rounding is worth.
    """
    if not (checked.report.ok and _is_graded(constraints, checked)):
        return checked
    blocks = face_blocks(constraints, checked.point, find_face(constraints, checked.point))
    direction, curvature = flattest_direction(blocks)
    if not EXACTLY_FLAT < curvature < EPS / FAR_OFF**0.5:
        return checked
    P, x = blocks.P, checked.point.x
    weights = np.abs(direction) * np.sqrt(np.abs(P.diagonal()))
    moving = weights > FAR_OFF * mx.largest(weights)
    shift = EPS * float(np.abs(x * moving) @ product(P, x)[1]) * EPS / max(curvature, EPS)
    coupled = product(P, moving.astype(float))[1] > 0.0
    costs = (_quadratic_costs(constraints, checked) * coupled)[blocks.free]
    if shift <= FAR_OFF * costs[costs > 0.0].min(initial=np.inf):
        return checked
    cause = f"the rounding of P's entries decides x, and moves the objective by about {shift:.0e}"
    return _far_off(checked, cause, _AS_LSQ)


def _is_graded(constraints: StackedConstraints, checked: Checked) -> bool:
    """Say whether P couples two variables, and one's cost is lost in the other's rounding."""
    problem = constraints.problem
    if isinstance(problem, LSQ) or problem.curvature.condition * EPS < FAR_OFF**2:
        return False
    P = problem.objective_matrix
    if mx.count(P) <= np.count_nonzero(P.diagonal()):
        return False
    i, j, _ = mx.triplets(P)
    rounding = EPS * np.abs(checked.point.x) * product(P, checked.point.x)[1] * mx.row_counts(P)
    if not (rounding[i] > FAR_OFF * (np.abs(P.diagonal()) * checked.point.x**2)[j]).any():
        return False  # without fitting the floors, which only add to the costs
    costs = _quadratic_costs(constraints, checked)
    return bool(((rounding[i] > FAR_OFF * costs[j]) & (costs[j] > 0.0)).any())


def _quadratic_costs(constraints: StackedConstraints, checked: Checked) -> Vector:
    sizes = _sizes(constraints, checked)
    return np.abs(constraints.problem.diagonal_model()[0]) * sizes**2


def _far_off(checked: Checked, cause: str, remedy: str) -> Checked:
    message = (
        f"the residuals are small, but the problem is so ill-conditioned that {cause}. {remedy}"
    )
    return checked._replace(report=replace(checked.report, far_off=message))


def _worth_of_rounding(constraints: StackedConstraints, checked: Checked) -> float:
    point, cones = checked.point, constraints.problem.cones
    terms = np.abs(constraints.multipliers(point)) @ constraints.evaluate(point.x)[1]
    terms += point.z_cone[cones.heads] @ cones.sums(product(cones.matrix, point.x)[1])
    return 2.0 * max(checked.report.errors["feasibility"], EPS) * float(terms)


def _is_notable(constraints: StackedConstraints, checked: Checked, change: float) -> bool:
    """Compare a change with the objective. Where that is 0, the cheapest variable gives a size."""
    if not change > FAR_OFF * abs(checked.cost.value):
        return False
    curvature, sizes = (
        np.abs(constraints.problem.diagonal_model()[0]),
        _sizes(constraints, checked),
    )
    sizes = sizes * checked.local_scale
    costs = sizes * np.where(curvature > 0.0, curvature * sizes, checked.cost.terms)
    return bool(change > FAR_OFF * costs[costs > 0.0].min(initial=np.inf))


def _sizes(constraints: StackedConstraints, checked: Checked) -> Vector:
    return np.abs(checked.point.x) + floors_of(constraints, checked).x


def floors_of(constraints: StackedConstraints, checked: Checked) -> Floors:
    return checked.floors or floors_at(constraints, checked.point.x)
