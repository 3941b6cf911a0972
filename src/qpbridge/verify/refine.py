"""Refinement: from any backend's answer to the exact minimiser on the face that it points at."""

from itertools import islice
from time import perf_counter

import numpy as np

from qpbridge.kernels.views import product, transposed_terms
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.lsq import LSQ
from qpbridge.verify.faces import Contact, Face, resolution, walk
from qpbridge.verify.kkt import Care
from qpbridge.verify.limits import Limits
from qpbridge.verify.optimality import SETTLED, Checked, assess
from qpbridge.verify.units import floors_at

# Each face costs one factorisation, about as much as one iteration of an interior-point method.
MOST_FACES = 60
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


def is_settled(limits: Limits, checked: Checked) -> bool:
    """Say whether an answer is at rounding level for its conditioning."""
    report, problem = checked.report, limits.problem
    if not report.ok or report._backward_error > SETTLED:
        return False
    if isinstance(problem, LSQ) and problem._curvature.definite:
        # Rounding in r alone costs digits of x. Buying them back is cheap, or else it matters.
        return problem._curvature.condition <= WELL_CONDITIONED and problem._sizes.entries > CHEAP
    return True


def refine(limits: Limits, given: Checked, deadline: float) -> Checked:
    """Return the best checked point among `given` and its refinements."""
    best, report, idle = given, given.report, 0
    # On a large problem, an answer that passes already is worth one quick try, and no more.
    quick = report.ok and limits.problem._sizes.entries > CHEAP
    care = Care(resolution(limits.problem, RANK_DEFICIENT_RESOLUTION), thorough=not quick)
    steps = walk(limits, given.point, _guess(limits, given), care)
    for count, step in enumerate(islice(steps, 1 if quick else MOST_FACES)):
        idle += 1
        if step.complete or count < FIRST_CHECKED or count % CHECK_EVERY == 0:
            checked = assess(limits, limits.tidy(step.point), report.tol, report.abs_tol)
            settled = checked.report.ok and checked.report._backward_error <= SETTLED
            if settled and (step.complete or not isinstance(limits.problem, LSQ)):
                return checked
            if checked.report._excess < best.report._excess:
                idle *= checked.report._excess > 0.5 * best.report._excess
                best = checked
        patience = PATIENCE_WHEN_OK if best.report.ok or step.complete else MOST_FACES
        if idle >= patience or perf_counter() > deadline:
            break
    return best


def on_equalities(limits: Limits) -> Point | None:
    """Return the minimiser under the equalities alone, by one sparse or dense factorisation."""
    face = Face(limits.equal.astype(float), np.empty(0, dtype=int))
    start = Point.of(limits.problem)
    step = next(
        walk(limits, start, face, Care(resolution(limits.problem, RANK_DEFICIENT_RESOLUTION))), None
    )
    return None if step is None else step.point


def _guess(limits: Limits, given: Checked) -> Face:
    """Call a constraint active where its relative multiplier exceeds its relative slack."""
    point, cones, rows = given.point, limits.problem.cones, limits.rows
    floors = given.floors or floors_at(limits, point.x, given.cost)
    multipliers = limits.multipliers(point)
    forces = given.cost.terms + floors.gradient + np.abs(point.z_box)
    forces += transposed_terms(limits.matrix, multipliers[:rows])
    forces += transposed_terms(cones.matrix, point.z_cone)
    per_force = mx.reciprocal(forces)

    pull = np.concatenate([mx.row_max(mx.scaled(limits.matrix, columns=per_force)), per_force])
    values, terms = limits.evaluate(point.x)
    sides, limit = np.sign(multipliers), limits.at(multipliers)
    slack = sides * (limit - values) * mx.reciprocal(terms + np.abs(limit) + floors.limits)
    sides[(np.abs(multipliers) * pull <= slack) | (pull == 0.0)] = 0.0
    sides[limits.equal & (pull > 0.0)] = 1.0

    s, s_terms = product(cones.matrix, point.x)
    head, tail = cones._parts(s + cones.offset)
    size = np.add(*cones._parts(s_terms + np.abs(cones.offset))) + floors.cones
    tau, v = cones._parts(point.z_cone)
    pull = size * np.add(*cones._parts(mx.row_max(mx.scaled(cones.matrix, columns=per_force))))
    # In the cone's two eigendirections, s pairs with z crosswise.
    contacts = np.where((tau + v) * pull > head - tail, Contact.SURFACE, Contact.INSIDE)
    contacts[((tau - v) * pull > head + tail) | cones._flat] = Contact.APEX
    return Face(sides, contacts)
