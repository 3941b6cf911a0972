"""The checks behind `infeasible` and `unbounded`.

Every equation of a certificate must hold relative to its own terms, with no floor. Noise in
entries that should be zero is removed beforehand and the rest is polished; a wrong guess there
can only fail the check.
"""

from collections.abc import Iterator
from itertools import chain
from math import sqrt

import numpy as np

from qpbridge.kernels.check import is_convincing, unresolved
from qpbridge.kernels.data import THRESHOLDS, product, total
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Certificate, Point
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import head_and_tail, heads_of, owners_of
from qpbridge.problem.facts import has_cones
from qpbridge.problem.matrices import EPS, Mask, Matrix, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.stacked import StackedConstraints, split
from qpbridge.verify.ledger import work_for
from qpbridge.verify.polish import on_null_space, polished_farkas, polished_ray
from qpbridge.verify.units import Units, equilibrate

SUM_ROUNDING = THRESHOLDS["sum_rounding"]

# Shares of a certificate's largest entry, in equilibrated units, below which entries may be noise.
NOISE_LEVELS = (1e-4, 1e-6, 1e-8, 1e-10, 1e-13, 0.0)

# The error to suppose of a certificate's cones, beside rounding: an interior-point method's.
CONE_NOISE = 1e-8

# Rounding a flat direction gives it this share of its terms as curvature. A P that is singular but
# for rounding is all but sure to curve downwards among this many flat directions, if it has them.
SQUARED_ROUNDING, FLAT_DIRECTIONS = 16 * EPS**2, 6


def contradiction(constraints: StackedConstraints) -> tuple[Certificate, str] | None:
    """Find a single constraint that no x satisfies: crossed limits, or an all-zero row."""
    i = constraints.judge().contradiction()
    if i < 0:
        return None
    problem, lower, upper = constraints.problem, constraints.lower[i], constraints.upper[i]
    m, rows = len(problem.h), constraints.rows
    if lower > upper or lower == np.inf or upper == -np.inf:
        low, high, kind, k = ("h_lower", "h", "G", i) if i < m else ("lb", "ub", "x", i - rows)
        where = f"row {k} of G" if i < m else f"variable {k}"
        return Certificate(crossed=(kind, k)), (
            f"nothing lies between the limits of {where}: "
            f"{low}[{k}] = {float(lower)!r} and {high}[{k}] = {float(upper)!r}"
        )
    bound, multipliers = lower if lower > 0.0 else upper, np.zeros(rows + problem.n)
    multipliers[i], where = -1.0 / bound, f"row {i} of G" if i < m else f"row {i - m} of A"
    proof = constraints.point(np.zeros(problem.n), multipliers, 0.0 * problem.cones.offset + 0.0)
    return as_certificate(proof), f"{where} is all zeros, but its limit is {bound:g}"


def as_certificate(proof: Point) -> Certificate:
    return Certificate(y=proof.y, z=proof.z, z_box=proof.z_box, z_cone=proof.z_cone)


def as_point(problem: Problem, proof: Certificate) -> Point:
    return Point.of(problem, None, proof.y, proof.z, proof.z_box, proof.z_cone)


def checked_farkas(constraints: StackedConstraints, claim: Point, tol: float) -> Certificate | None:
    """Return a certificate of infeasibility from a backend's multipliers, if they make one."""
    claim, cones = constraints.tidy(claim), constraints.problem.cones
    # All-zero rows are judged by `contradiction` alone.
    w = constraints.multipliers(claim)[: constraints.rows] * (mx.row_counts(constraints.matrix) > 0)
    units, work = equilibrate(constraints, cost=False), work_for(constraints.problem)
    sizes, cone_sizes = np.abs(w) * units.rows, claim.z_cone[heads_of(cones)] * units.cones
    for kept in _supports(np.concatenate([sizes, cone_sizes])):
        candidate = w * kept[: len(w)], claim.z_cone * kept[len(w) :][owners_of(cones)]
        certificate = _judged(constraints, *candidate, tol)
        for noise in _noise_levels(constraints.problem) if work.available > 0.0 else ():
            certificate = certificate or _judged(
                constraints, *polished_farkas(constraints, *candidate, noise), tol
            )
        if certificate is not None:
            return certificate
    return None


def checked_ray(constraints: StackedConstraints, claim: Vector, tol: float) -> Vector | None:
    """Return a direction of unbounded descent from a backend's ray, if it makes one."""
    problem = constraints.problem
    if not isinstance(problem, Quadratic):
        return None
    claim = constraints.tidy_ray(claim / (mx.largest(claim) or 1.0))  # or its squares underflow
    if not problem.q @ claim < 0.0:
        return None
    units = equilibrate(constraints)
    for kept in _supports(np.abs(claim) / units.x):
        polished = (polished_ray(constraints, claim * kept, k) for k in _noise_levels(problem))
        for ray in chain(polished, [claim * kept]):
            if _is_ray(problem, constraints, units, ray / (mx.largest(ray) or 1.0), tol):
                definite = _is_definite_around(problem.objective_matrix, ray)
                return None if definite else np.asarray(ray / -(problem.q @ ray))
    return None


def _noise_levels(problem: Problem) -> tuple[float, ...]:
    return (EPS, CONE_NOISE) if has_cones(problem) else (EPS,)


def _is_definite_around(P: Matrix, ray: Vector) -> bool:
    """Say whether P curves upwards, in twice the precision, in all its flat directions near a ray.

    A product such as C'C has rounding of either sign there, and a definite P has not.
    """
    ray = ray * (mx.row_counts(P) > 0)
    random, directions, shares = np.random.default_rng(0), [ray], mx.reciprocal(ray, 0.0)
    for _ in range(FLAT_DIRECTIONS):
        Z = np.array(directions)
        curvatures = Z @ np.array([total([0.0 * z], [(P, z)]) for z in Z]).T
        terms = np.abs(ray) @ product(P, ray)[1]
        if not np.linalg.eigvalsh(curvatures + curvatures.T)[0] > SQUARED_ROUNDING * terms:
            return False
        other = on_null_space(P, ray * random.uniform(0.5, 1.5, len(ray)))[0] * shares
        known = np.linalg.qr((Z * shares).T)[0]
        other -= known @ (known.T @ other)
        if not mx.largest(other) > NOISE_LEVELS[0]:
            break
        directions.append(ray * other / mx.largest(other))
    return True


def _supports(sizes: Vector) -> Iterator[Mask]:
    """Yield each distinct guess at the entries that are more than noise, the smallest first."""
    count = 0
    for level in NOISE_LEVELS:
        kept = sizes > level * mx.largest(sizes)
        if kept.sum() > count:
            count = int(kept.sum())
            yield kept


def _judged(
    constraints: StackedConstraints, w: Vector, z_cone: Vector, tol: float
) -> Certificate | None:
    zeros = np.zeros(constraints.problem.n)
    proof = constraints.judge(tol).refutation(constraints.point(zeros, np.append(w, zeros), z_cone))
    return None if proof is None else as_certificate(split(constraints.problem, proof))


def _is_ray(
    problem: Quadratic, constraints: StackedConstraints, units: Units, ray: Vector, tol: float
) -> bool:
    values, terms = constraints.evaluate(ray)
    leaving = np.isfinite(constraints.at(values)) * np.abs(values) * mx.reciprocal(terms)
    cones = problem.cones
    s, s_terms = product(cones.matrix, ray)
    head, tail = head_and_tail(cones, s)
    outside = np.maximum(tail - head, 0.0) * mx.reciprocal(np.add(*head_and_tail(cones, s_terms)))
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
    return bool(flat and steep) and is_convincing(gain, float(size), error, tol, len(cones) > 0)
