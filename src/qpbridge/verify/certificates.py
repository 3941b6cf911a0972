"""The checks behind `infeasible` and `unbounded`.

Every equation of a certificate must hold relative to its own terms, with no floor. Noise in
entries that should be zero is removed beforehand and the rest is polished; a wrong guess there
can only fail the check.
"""

from collections.abc import Iterator
from itertools import chain
from math import sqrt

import numpy as np

from qpbridge.kernels import farkas
from qpbridge.kernels.optimality import margin_of_zero_rows
from qpbridge.kernels.views import product
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Certificate, Point
from qpbridge.problem.cones import Cones
from qpbridge.problem.matrices import EPS, Mask, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.verify.polish import polished_farkas, polished_ray, unresolved
from qpbridge.verify.stacked import StackedConstraints
from qpbridge.verify.units import Units, equilibrate

# Sums of data that is itself rounded cancel no better than this.
SUM_ROUNDING = 64 * EPS

# The limits must contradict each other, or the cost must fall, by this many times the error in the
# certificate's equations, or rounding. Their terms include the equilibrated units: constraints with
# zero limits can cancel on a large scale, and rounding in that must not pass for a contradiction.
LEAST_MARGIN = 64.0

# An inexact certificate only rules out points of bounded size. It must reach this many times the
# size that the limits themselves suggest.
REACH = 1e6

# Polishing brings a true certificate to rounding. One that stays short of this belongs to a nearby
# problem, such as one whose nearly parallel rows are parallel. Cones are polished only to first
# order, and get the second number.
POLISHED = (1e-13, 1e-10)

# Shares of a certificate's largest entry, in equilibrated units, below which entries may be noise.
NOISE_LEVELS = (1e-4, 1e-6, 1e-8, 1e-10, 1e-13, 0.0)

# The errors to suppose of a certificate's cones: rounding, and an interior-point method's.
CONE_NOISE = (EPS, 1e-8)


def contradiction(constraints: StackedConstraints) -> tuple[Certificate, str] | None:
    """Find a single constraint that no x satisfies: crossed limits, or an all-zero row."""
    problem, lower, upper = constraints.problem, constraints.lower, constraints.upper
    m, rows = len(problem.h), constraints.rows
    for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1].tolist():
        low, high, kind, k = ("h_lower", "h", "G", i) if i < m else ("lb", "ub", "x", i - rows)
        where = f"row {k} of G" if i < m else f"variable {k}"
        return Certificate(crossed=(kind, k)), (
            f"nothing lies between the limits of {where}: "
            f"{low}[{k}] = {float(lower[i])!r} and {high}[{k}] = {float(upper[i])!r}"
        )
    missed = np.flatnonzero(np.maximum(lower, -upper)[:rows] > 0.0)
    empty = missed[mx.row_counts(constraints.matrix)[missed] == 0]
    margin = margin_of_zero_rows(problem) if len(empty) else 0.0
    for i in empty.tolist():
        limit = lower[i] if lower[i] > 0.0 else upper[i]
        if abs(limit) > margin:
            multipliers = mx.scatter(np.array([-1.0 / limit]), np.array([i]), len(lower))
            where = f"row {i} of G" if i < m else f"row {i - m} of A"
            certificate = _farkas(constraints, multipliers, np.zeros(len(problem.cones.offset)))
            return certificate, f"{where} is all zeros, but its limit is {limit:g}"
    return None


def checked_farkas(constraints: StackedConstraints, claim: Point, tol: float) -> Certificate | None:
    """Return a certificate of infeasibility from a backend's multipliers, if they make one."""
    claim, cones = constraints.tidy(claim), constraints.problem.cones
    # All-zero rows are judged by `contradiction` alone.
    w = constraints.multipliers(claim)[: constraints.rows] * (mx.row_counts(constraints.matrix) > 0)
    units = equilibrate(constraints, cost=False)
    sizes, cone_sizes = np.abs(w) * units.rows, claim.z_cone[cones.heads] * units.cones
    for kept in _supports(np.concatenate([sizes, cone_sizes])):
        candidate = w * kept[: len(w)], claim.z_cone * kept[len(w) :][cones.owners]
        certificate = _check_farkas(constraints, units, *candidate, tol)
        for noise in CONE_NOISE[: 1 + bool(len(cones))]:
            certificate = certificate or _check_farkas(
                constraints, units, *polished_farkas(constraints, *candidate, noise), tol
            )
        if certificate is not None:
            return certificate
    return None


def checked_ray(constraints: StackedConstraints, claim: Vector, tol: float) -> Vector | None:
    """Return a direction of unbounded descent from a backend's ray, if it makes one."""
    problem = constraints.problem
    if not isinstance(problem, Quadratic):
        return None
    claim = constraints.tidy_ray(claim)
    if not problem.q @ claim < 0.0:
        return None
    units = equilibrate(constraints)
    for kept in _supports(np.abs(claim) / units.x):
        levels = CONE_NOISE[: 1 + bool(len(problem.cones))]
        for ray in chain(
            (polished_ray(constraints, claim * kept, k) for k in levels), [claim * kept]
        ):
            if _is_ray(problem, constraints, units, ray, tol):
                return np.asarray(ray / -(problem.q @ ray))
    return None


def _supports(sizes: Vector) -> Iterator[Mask]:
    """Yield each distinct guess at the entries that are more than noise, the smallest first."""
    count = 0
    for level in NOISE_LEVELS:
        kept = sizes > level * mx.largest(sizes)
        if kept.sum() > count:
            count = int(kept.sum())
            yield kept


def _check_farkas(
    constraints: StackedConstraints, units: Units, w: Vector, z_cone: Vector, tol: float
) -> Certificate | None:
    claim = constraints.point(units.x, np.concatenate([w, units.x]), z_cone)
    # A bound takes up what is left in its column exactly, unless that is too little to matter.
    for negligible in (SUM_ROUNDING, tol):
        z_box, gain, size, error = farkas.errors(constraints.problem, claim, units.x, negligible)
        cones = constraints.problem.cones
        if (
            _convincing(cones, gain, size, error, tol)
            and not unresolved(cones, z_cone, error).any()
        ):
            return _farkas(constraints, np.concatenate([w, z_box]) / gain, z_cone / gain)
    return None


def _is_ray(
    problem: Quadratic, constraints: StackedConstraints, units: Units, ray: Vector, tol: float
) -> bool:
    values, terms = constraints.evaluate(ray)
    leaving = np.isfinite(constraints.at(values)) * np.abs(values) * mx.reciprocal(terms)
    cones = problem.cones
    s, s_terms = product(cones.matrix, ray)
    head, tail = cones.head_and_tail(s)
    outside = np.maximum(tail - head, 0.0) * mx.reciprocal(np.add(*cones.head_and_tail(s_terms)))
    curved, curved_terms = product(problem.objective_matrix, ray)
    error = mx.largest(np.concatenate([leaving, outside, curved * mx.reciprocal(curved_terms)]))
    # An entry of a cone that is too small to count in its norm must vanish as a row would.
    hidden = np.abs(s) * mx.reciprocal(s_terms) * unresolved(cones, s, error, s_terms)
    error = max(error, mx.largest(hidden))
    # Curvature is second order in the ray's error, so anything beyond rounding is real.
    flat = curved @ ray <= SUM_ROUNDING * (curved_terms @ np.abs(ray))
    size = np.abs(ray) @ (np.abs(problem.q) + units.cost / units.x)
    gain = -float(problem.q @ ray)
    # Where P = C'C has lost a curvature to rounding, q = −C'd keeps a slope of about its root.
    steep = not curved.any() or gain > sqrt(SUM_ROUNDING) * (np.abs(ray) @ np.abs(problem.q))
    return bool(flat and steep) and _convincing(cones, gain, float(size), error, tol)


def _convincing(cones: Cones, gain: float, terms: float, error: float, tol: float) -> bool:
    if not gain > LEAST_MARGIN * max(error, EPS) * terms:
        return False
    return error <= max(min(tol, POLISHED[len(cones) > 0], gain / terms / REACH), SUM_ROUNDING)


def _farkas(constraints: StackedConstraints, multipliers: Vector, z_cone: Vector) -> Certificate:
    point = constraints.point(np.zeros(constraints.problem.n), multipliers + 0.0, z_cone)
    return Certificate(y=point.y, z=point.z, z_box=point.z_box, z_cone=point.z_cone)
