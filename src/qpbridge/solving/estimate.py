"""`estimate_error`: how far an answer is from the exact one."""

from math import inf
from typing import NamedTuple

import numpy as np

from qpbridge.kernels.check import BOTH_SIDES, Assessment
from qpbridge.kernels.data import total
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, point_from, sizes
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.factors import solve_rows
from qpbridge.problem.facts import cost_at, curvature_of, in_stated_sense
from qpbridge.problem.inputs import Data
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import EPS
from qpbridge.problem.solution import Solution
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.solving.check import VIOLATED, assess_given
from qpbridge.solving.cone_form import ConeForm
from qpbridge.solving.config import DEFAULTS, Config
from qpbridge.solving.examination import finish_thoroughly
from qpbridge.solving.solve import solve_with
from qpbridge.solving.strategies import new_solve
from qpbridge.verify.faces import FaceMinimiser, face_blocks, find_face, minimisers
from qpbridge.verify.forward_error import sizes_of
from qpbridge.verify.optimality import ROUNDING_LEVEL

# x is not unique if this share of a random displacement stays, when it is refined again.
STAYS = 1e-4
# A row with this little outside the others repeats them, but for rounding.
DEPENDENT = 1e-14


class ErrorEstimate(NamedTuple):
    """Absolute errors: the largest among the entries of x, and that of the objective."""

    x: float
    objective: float


def estimate_error(problem: Problem, solution: "Solution | Data") -> ErrorEstimate:
    """Estimate how far an answer is from the exact minimiser of the problem's float64 data.

    The answer is refined with residuals in twice the precision. The estimate is the distance that
    it moves, plus the last correction.

    Args:
        problem: Any problem.
        solution: A `Solution` that has a point, or a plain x.

    Returns:
        The absolute errors: `.x` for the worst entry of x, and `.objective`. The first is inf where
            the minimiser is not unique, and both are where none can be found.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP([[2, 0], [0, 2]], [-2, -4])  # the minimiser is (1, 2)
        >>> qb.estimate_error(problem, [1.0, 2.5])
        ErrorEstimate(x=0.5, objective=0.25)
    """
    require_problem(problem)
    curvature_of(problem)  # raises unless the problem is convex
    point = point_from(problem, solution, "solution")
    with np.errstate(all="ignore"):
        known = set(sizes(problem)) if isinstance(solution, Solution) else {"x"}
        form = ConeForm.of(problem)
        constraints, exact = _refined(form, point, known)
        if exact.error > ROUNDING_LEVEL:  # then the answer was too rough to start from
            fresh = solve_with(problem, Config())
            if fresh.x is None:
                return ErrorEstimate(inf, inf)
            other = _refined(form, point_from(problem, fresh, "solution"), set(sizes(problem)))
            constraints, exact = min((constraints, exact), other, key=lambda pair: pair[1].error)
        if not exact.passes:
            return ErrorEstimate(inf, inf)

        best, distance = constraints.point_of(exact), inf
        step = next(minimisers(constraints, best, find_face(constraints, best)), None)
        if step is not None and _is_unique(constraints, exact):
            left = np.abs(step.point.x - exact.x) + np.abs(step.correction)
            if not step.complete and exact.error <= ROUNDING_LEVEL:  # a step on another face
                left, step = EPS * np.abs(exact.x), None
            distance = mx.largest(point.x - form.back(best).x)
            distance += max(mx.largest(left), _along_tight_rows(constraints, exact))
        reported = solution.objective if isinstance(solution, Solution) else None
        values = (problem.objective(point.x), reported or problem.objective(point.x))
        missed = max(abs(value - in_stated_sense(problem, exact.value)) for value in values)
        return ErrorEstimate(distance, missed + _error_of_objective(constraints, exact, step))


def _refined(
    form: ConeForm, point: Point, known: set[str]
) -> tuple[StackedConstraints, Assessment]:
    given = assess_given(new_solve(form.problem, DEFAULTS), form, point, known)
    assert given.scaling is not None
    return given.scaling.constraints, finish_thoroughly(given.scaling.constraints, given)


def _along_tight_rows(constraints: StackedConstraints, exact: Assessment) -> float:
    """Return the least move that makes the tight rows hold exactly, however nearly dependent.

    The optimality conditions square their smallest singular value, and lose it.
    """
    x, rows, point = exact.x, constraints.rows, constraints.point_of(exact)
    sides = find_face(constraints, point, least=ROUNDING_LEVEL, reach=VIOLATED).sides
    active, free = np.flatnonzero(sides[:rows]), sides[rows:] == 0
    N, units = mx.take_rows(constraints.matrix, active), sizes_of(constraints, exact)
    missed, N = total([constraints.at(sides)[active]], [(N, -x)]), mx.scaled(N, columns=units)
    scale = mx.reciprocal(mx.row_max(N))
    N = mx.take_columns(mx.scaled(N, scale), free)
    if not (missed.any() and free.any()):
        return 0.0
    return mx.largest(solve_rows(N, missed * scale, DEPENDENT) * units[free])


def _error_of_objective(
    constraints: StackedConstraints, exact: Assessment, step: FaceMinimiser | None
) -> float:
    """Return the first-order change from what is left of the error in x, and the rounding."""
    if step is None or exact.error > ROUNDING_LEVEL:
        return exact.residuals[2]
    left = step.point.x - exact.x + step.correction
    M = constraints.problem.objective_matrix
    image = mx.times(M, left)
    curved = image @ (image if isinstance(constraints.problem, LSQ) else left)
    return float(abs(cost_at(constraints.problem, exact.x).gradient @ left) + abs(curved))


def _is_unique(constraints: StackedConstraints, exact: Assessment) -> bool:
    """Look for a direction that changes neither the cost nor a constraint with a multiplier."""
    if curvature_of(constraints.problem).definite:
        return True
    point, x = constraints.point_of(exact), exact.x
    face, units = find_face(constraints, point, least=ROUNDING_LEVEL), sizes_of(constraints, exact)
    push = units * np.random.default_rng(0).standard_normal(len(x))
    step = next(minimisers(constraints, point, face, push=push), None)
    if step is None:
        return False
    stayed, blocks = (step.point.x - x) / units, face_blocks(constraints, point, face)
    if mx.largest(stayed) <= STAYS:
        return True
    # Constraints that are tight without a multiplier may still block every such direction.
    tight = find_face(constraints, point, least=inf, reach=ROUNDING_LEVEL).sides
    lower = np.where((tight < 0) | (tight == BOTH_SIDES), 0.0, -inf)
    upper = np.where(tight > 0, 0.0, inf)
    if np.isinf([lower, upper])[:, face.sides == 0].all():
        return False
    lower[face.sides != 0] = upper[face.sides != 0] = 0.0
    # Project what has stayed on the flat directions that they leave open.
    rows, flat = constraints.rows, mx.stack([mx.canonical(block) for block in blocks[:3]])
    G, A = (mx.scaled(M, columns=units) for M in (constraints.matrix, flat))
    bounds = np.zeros(A.shape[0]), lower[rows:], upper[rows:]
    tangent = LSQ(mx.identity(len(x)), stayed, G, upper[:rows], A, *bounds, h_lower=lower[:rows])
    found = (solve_with(tangent.replace(d=sign * stayed), Config()) for sign in (1.0, -1.0))
    return all(s.x is not None and mx.largest(s.x) <= STAYS * mx.largest(stayed) for s in found)
