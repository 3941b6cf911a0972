"""Refinement: from any backend's answer to the exact minimiser on the face that it points at."""

from itertools import islice
from math import inf
from time import perf_counter
from typing import NamedTuple

from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import EPS, Vector, largest
from qpbridge.verify.faces import LEAST_SLOPE, Face, guess_face, resolution, walk
from qpbridge.verify.forward_error import against_rounding, floors_of, may_be_far_off
from qpbridge.verify.gap import with_closed_gap
from qpbridge.verify.kkt import KKTOptions
from qpbridge.verify.optimality import SETTLED, Checked, assess
from qpbridge.verify.stacked import StackedConstraints

# Each face costs one factorisation, about as much as one iteration of an interior-point method.
MOST_FACES = 60
# A large one whose equations stay unsolved has had the pivoting ones too, and counts as this many.
UNSOLVED_FACE = 4
# A first try, which most answers need no more than, gets this many. Newton's method on cones needs
# some more on the right face.
QUICK_FACES = 3
NEWTON_STEPS = 6
# Faces in a row without progress, once the answer passes or the face is right.
PATIENCE_WHEN_OK = 3
# A face that still needs correcting seldom passes, so after the first few not each one is checked.
FIRST_CHECKED = 4
CHECK_EVERY = 4

# A backward-stable answer to an LSQ has 12 digits up to this condition number of C'C. Up to CHEAP
# entries, the remaining digits cost about a millisecond.
WELL_CONDITIONED = 1e4
CHEAP = 10_000

# Along the null space of a rank-deficient C, rounding moves x by eps ‖r‖ / resolution².
RANK_DEFICIENT_RESOLUTION = 1e-6


class Refined(NamedTuple):
    """The best point among an answer and its refinements, and the feasible one of least cost."""

    best: Checked
    lowest: Checked
    doubtful: bool  # whether there was reason to find the exact answer, and it was not found
    ray: Vector | None  # a direction to test, where the walk found no minimiser


def is_small(problem: Problem) -> bool:
    return problem.structure.entries <= CHEAP


def _at_rounding_level(problem: Problem, checked: Checked) -> bool:
    report = checked.report
    # A slope along a flat direction can hide in the last digits. Large problems do not reach them.
    flat = is_small(problem) and not (isinstance(problem, LSQ) or problem.curvature.definite)
    slope = report.errors["stationarity"] if flat else 0.0
    return (
        report.ok
        and report._backward_error <= SETTLED
        and slope <= LEAST_SLOPE
        and checked.miss <= report.tol
    )


def is_settled(constraints: StackedConstraints, checked: Checked) -> bool:
    """Say whether an answer is at rounding level for its conditioning."""
    report, problem = checked.report, constraints.problem
    if not _at_rounding_level(problem, checked) or may_be_far_off(constraints, checked):
        return False
    if is_small(problem) and EPS * largest(checked.point.x) > report.tol:
        return False  # far from the origin, the digits that matter are the last ones
    curvature = problem.curvature
    if isinstance(problem, LSQ) and curvature.definite:
        # Rounding in r alone costs digits of x. Buying them back is cheap, or else it matters.
        return curvature.condition <= WELL_CONDITIONED and not is_small(problem)
    return not curvature.definite or report._backward_error * curvature.condition <= report.tol


def refine_quickly(
    constraints: StackedConstraints, given: Checked
) -> tuple[Point | None, Checked | None]:
    """Try a few faces, with neither floors nor pivoting. Return the last feasible point.

    Also return its check if it is beyond doubt. It is when the face is right, and corrections have
    converged in spite of the regularisation, which they do only if the face is well conditioned.
    """
    problem, report, last, wrong = constraints.problem, given.report, None, 0
    options = KKTOptions(resolution(problem, RANK_DEFICIENT_RESOLUTION), thorough=False)
    floors = floors_of(constraints, given) if problem.structure.badly_scaled else None
    steps = walk(
        constraints, given.point, guess_face(problem, given.point, given.cost, floors), options
    )
    for step in islice(steps, QUICK_FACES + NEWTON_STEPS):
        last, wrong = step.point if step.feasible else last, wrong + (not step.complete)
        if step.solved.error > SETTLED or wrong == QUICK_FACES:
            break
        if step.complete and not step.solved.moving:
            checked = assess(
                constraints,
                constraints.tidy(step.point),
                report.tol,
                report.abs_tol,
                fit_floors=not len(problem.cones),
            )
            if _at_rounding_level(problem, checked):
                return last, checked
    return last, None


def refine(
    constraints: StackedConstraints,
    given: Checked,
    deadline: float = inf,
    most_faces: int = MOST_FACES,
    *,
    exact: bool = False,
) -> Refined:
    """Walk from the face that an answer points at to the minimiser, as far as that succeeds.

    With `exact`, rounding-level residuals are not enough: the face itself must be right.
    """
    problem, report, idle = constraints.problem, given.report, 0
    best, lowest, settled, ray = given, given, False, None
    exact = exact or (report.ok and may_be_far_off(constraints, given))
    options = KKTOptions(resolution(problem, RANK_DEFICIENT_RESOLUTION))
    steps = walk(
        constraints,
        given.point,
        guess_face(problem, given.point, given.cost, floors_of(constraints, given)),
        options,
    )
    for count, step in enumerate(steps):
        idle, ray = idle + 1, step.ray
        most_faces -= 1 if step.solved.error <= SETTLED or is_small(problem) else UNSOLVED_FACE
        # Equations that have no solution on the face of an answer that passes may hide a slow ray,
        # a narrow contradiction or a wrong vertex.
        exact = exact or (count == 0 and step.solved.error > LEAST_SLOPE)
        if step.feasible or count < FIRST_CHECKED or count % CHECK_EVERY == 0:
            checked = assess(constraints, constraints.tidy(step.point), report.tol, report.abs_tol)
            checked = checked if checked.report.ok else with_closed_gap(constraints, checked)
            lowest = min(lowest, checked, key=feasible_cost)
            if _at_rounding_level(problem, checked):
                exact = exact or isinstance(problem, LSQ) or may_be_far_off(constraints, checked)
                if step.complete or not exact:
                    best, settled = checked, True
                    break
            if checked.report.excess < best.report.excess:
                idle *= checked.report.excess > 0.5 * best.report.excess
                best = checked
        content = step.complete or (best.report.ok and not exact)
        stalled = idle >= (PATIENCE_WHEN_OK if content else MOST_FACES)
        if stalled or most_faces <= 0 or perf_counter() > deadline:
            break
    doubtful = not settled and (exact or (best.report.ok and may_be_far_off(constraints, best)))
    return Refined(against_rounding(constraints, best), lowest, doubtful, ray)


def feasible_cost(checked: Checked) -> float:
    return checked.cost.value if checked.report.errors["feasibility"] <= SETTLED else inf


def on_equalities(constraints: StackedConstraints) -> Point | None:
    """Return the minimiser under the equalities alone, by one sparse or dense factorisation."""
    face = Face(constraints.equal.astype(float))
    start = Point.of(constraints.problem)
    step = next(
        walk(
            constraints,
            start,
            face,
            KKTOptions(resolution(constraints.problem, RANK_DEFICIENT_RESOLUTION)),
        ),
        None,
    )
    return None if step is None else step.point
