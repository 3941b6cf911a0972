"""Whether an answer whose residuals are small is far from the minimiser."""

import numpy as np

from qpbridge.kernels.check import Assessment, Level
from qpbridge.kernels.data import product
from qpbridge.problem import matrices as mx
from qpbridge.problem.cones import cone_sums, heads_of
from qpbridge.problem.facts import cost_at, curvature_of, diagonal_model, in_stated_sense
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import EPS, Vector
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.verify.faces import face_blocks, find_face
from qpbridge.verify.kkt import flattest_direction
from qpbridge.verify.ledger import work_for
from qpbridge.verify.optimality import is_feasible
from qpbridge.verify.units import floors_at

# An objective that is off by this share is far off. So is x at its root, since the objective is
# flat to first order there.
FAR_OFF = 1e-4

# Rounded entries leave a singular P more relative curvature than this. Exact ones leave less.
EXACTLY_FLAT = 1e-4 * EPS

REFINE, _RESTATE = "Solve with refine=True", "Centre and scale the data, or try another backend"
_AS_LSQ = (
    "If P came from a product such as C'C, state the problem as an LSQ; in MPC, keep the states "
    "as variables"
)


def against_feasible_point(
    constraints: StackedConstraints,
    found: Assessment,
    other: Assessment,
    remedy: str = _RESTATE,
) -> Assessment:
    """Fail an answer that passes, if another feasible point shows that it is far off."""
    is_lower = found.value - other.value > FAR_OFF * abs(found.value)
    if not (found.passes and is_lower and is_feasible(other)):
        return found
    # That point may have gained something from what little it violates.
    gain = found.value - other.value - _worth_of_rounding(constraints, other)
    if _is_notable(constraints, found, gain):
        better, own = (in_stated_sense(constraints.problem, a.value) for a in (other, found))
        cause = f"a feasible point has the objective {better:.6g}, not {own:.6g}"
        return far_off(found, cause, remedy)
    return found


def against_minimiser(
    constraints: StackedConstraints, found: Assessment, exact: Assessment
) -> Assessment:
    """Fail an answer that passes, if it is far from the only minimiser."""
    problem = constraints.problem
    if curvature_of(problem).definite and not isinstance(problem, LSQ):
        distance = mx.largest(found.x - exact.x)
        if distance > FAR_OFF**0.5 * mx.largest(sizes_of(constraints, exact)):
            return far_off(found, f"x is {distance:.2g} away from the minimiser", REFINE)
    return against_feasible_point(constraints, found, exact, REFINE)


def against_minimum(
    constraints: StackedConstraints, found: Assessment, exact: Assessment
) -> Assessment:
    """Fail an answer that passes, if it lacks four digits of a minimum that is not 0."""
    error, least = abs(found.value - exact.value), abs(exact.value)
    if not (found.passes and error > FAR_OFF * least):
        return found
    if not _worth_of_rounding(constraints, exact) < min(error, FAR_OFF**0.5 * least):
        return found
    best, own = (in_stated_sense(constraints.problem, each.value) for each in (exact, found))
    return far_off(found, f"the optimal objective is {best:.6g}, not {own:.6g}", REFINE)


def against_rounding(constraints: StackedConstraints, found: Assessment) -> Assessment:
    """Fail an answer that the rounding of P's entries decides.

    That takes a direction on the answer's face in which P's curvature is hardly more than its
    rounding, and variables beside it whose whole cost is smaller than what that rounding is worth.
    """
    if not (found.passes and _is_graded(constraints, found)):
        return found
    point, work = constraints.point_of(found), work_for(constraints.problem)
    blocks = face_blocks(constraints, point, find_face(constraints, point))
    work.renew()
    direction, curvature = flattest_direction(blocks, work)
    if not EXACTLY_FLAT < curvature < EPS / FAR_OFF**0.5:
        return found
    P, x = blocks.P, found.x
    weights = np.abs(direction) * np.sqrt(np.abs(P.diagonal()))
    moving = weights > FAR_OFF * mx.largest(weights)
    shift = EPS * float(np.abs(x * moving) @ product(P, x)[1]) * EPS / max(curvature, EPS)
    coupled = product(P, moving.astype(float))[1] > 0.0
    costs = (_quadratic_costs(constraints, found) * coupled)[blocks.free]
    if shift <= FAR_OFF * costs[costs > 0.0].min(initial=np.inf):
        return found
    cause = f"the rounding of P's entries decides x, and moves the objective by about {shift:.0e}"
    return far_off(found, cause, _AS_LSQ).replace(is_ill_posed=True)


def _is_graded(constraints: StackedConstraints, found: Assessment) -> bool:
    """Say whether P couples two variables, and one's cost is lost in the other's rounding."""
    problem = constraints.problem
    if isinstance(problem, LSQ) or curvature_of(problem).condition * EPS < FAR_OFF**2:
        return False
    P = problem.objective_matrix
    if mx.count(P) <= np.count_nonzero(P.diagonal()):
        return False
    i, j, _ = mx.triplets(P)
    rounding = EPS * np.abs(found.x) * product(P, found.x)[1] * mx.row_counts(P)
    if not (rounding[i] > FAR_OFF * (np.abs(P.diagonal()) * found.x**2)[j]).any():
        return False  # without fitting the floors, which only add to the costs
    costs = _quadratic_costs(constraints, found)
    return bool(((rounding[i] > FAR_OFF * costs[j]) & (costs[j] > 0.0)).any())


def _quadratic_costs(constraints: StackedConstraints, found: Assessment) -> Vector:
    return np.abs(diagonal_model(constraints.problem)[0]) * sizes_of(constraints, found) ** 2


def far_off(found: Assessment, cause: str, remedy: str = _RESTATE) -> Assessment:
    text = f"the residuals are small, but the problem is so ill-conditioned that {cause}. {remedy}"
    return found.replace(level=Level.FAILS, reason=text)


def _worth_of_rounding(constraints: StackedConstraints, found: Assessment) -> float:
    point, cones = constraints.point_of(found), constraints.problem.cones
    terms = np.abs(constraints.multipliers(point)) @ constraints.evaluate(point.x)[1]
    terms += point.z_cone[heads_of(cones)] @ cone_sums(cones, product(cones.matrix, point.x)[1])
    in_cost = EPS * float(cost_at(constraints.problem, point.x).terms @ np.abs(point.x))
    return 2.0 * max(found.errors["feasibility"], EPS) * float(terms) + in_cost


def _is_notable(constraints: StackedConstraints, found: Assessment, change: float) -> bool:
    """Compare a change with the objective. Where that is 0, the cheapest variable gives a size."""
    if not change > FAR_OFF * abs(found.value):
        return False
    curvature = np.abs(diagonal_model(constraints.problem)[0])
    sizes = sizes_of(constraints, found) * found.errors["local_scale"]
    terms = cost_at(constraints.problem, found.x).terms
    costs = sizes * np.where(curvature > 0.0, curvature * sizes, terms)
    return bool(change > FAR_OFF * costs[costs > 0.0].min(initial=np.inf))


def sizes_of(constraints: StackedConstraints, found: Assessment) -> Vector:
    return np.abs(found.x) + floors_at(constraints, found.x).x
