"""Refinement: from any backend's answer to the exact minimiser on the face that it points at."""

from itertools import islice
from math import sqrt
from time import perf_counter

import numpy as np

from qpbridge.kernels.views import product, transposed_terms
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.verify.faces import Contact, Face, walk
from qpbridge.verify.limits import Limits
from qpbridge.verify.optimality import SETTLED, Checked, assess
from qpbridge.verify.units import floors_at

# Each face costs one factorisation, about as much as one iteration of an interior-point method.
MOST_FACES = 12

# Along the null space of a rank-deficient C, rounding moves x by eps ‖r‖ / resolution².
RANK_DEFICIENT_RESOLUTION = 1e-6


def is_settled(checked: Checked) -> bool:
    return checked.report.ok and checked.report.error <= SETTLED


def refine(limits: Limits, given: Checked, deadline: float) -> Checked:
    """Return the best checked point among `given` and its refinements."""
    best, report = given, given.report
    steps = walk(limits, given.point, _guess(limits, given), _resolution(limits.problem))
    for step in islice(steps, MOST_FACES):
        checked = assess(limits, limits.tidy(step.point), report.tol, report.abs_tol)
        if checked.report._excess < best.report._excess:
            best = checked
        if is_settled(best) or perf_counter() > deadline:
            break
    return best


def on_equalities(limits: Limits) -> Point | None:
    """Return the minimiser under the equalities alone, by one sparse or dense factorisation."""
    face = Face(limits.equal.astype(float), np.empty(0, dtype=int))
    start = Point.of(limits.problem)
    step = next(walk(limits, start, face, _resolution(limits.problem)), None)
    return None if step is None else step.point


def _resolution(problem: Problem) -> float:
    """Return a singular value safely below those of C that are real."""
    curvature = problem._curvature
    return 1e-3 / sqrt(curvature.condition) if curvature.definite else RANK_DEFICIENT_RESOLUTION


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
    contacts[(tau - v) * pull > head + tail] = Contact.APEX
    return Face(sides, contacts)
