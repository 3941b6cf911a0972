"""Projection of a nearly valid certificate onto the equations that it nearly satisfies.

Each entry moves in proportion to its own size, so zeros stay zero and signs are kept. `noise`
is the assumed relative error of its cones: entries of about its square root are set to zero.
"""

import numpy as np

from qpbridge.kernels.check import unresolved
from qpbridge.kernels.data import product, transposed_terms
from qpbridge.problem import matrices as mx
from qpbridge.problem.cones import head_and_tail, owners_of, tangents
from qpbridge.problem.derived import derived
from qpbridge.problem.matrices import EPS, Mask, Matrix, Vector
from qpbridge.problem.quadratic import QP
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.verify.faces import on_equalities

# An equation that holds to this share of its terms is meant to hold exactly.
NEARLY = 1e-4

# Equations that contradict each other by less than this share were rounded when they were written.
INCONSISTENT_BY_ROUNDING, MOST_ROUNDS = 1e-9, 4


def polished_farkas(
    constraints: StackedConstraints, w: Vector, z_cone: Vector, noise: float
) -> tuple[Vector, Vector]:
    problem, cones = constraints.problem, constraints.problem.cones
    z_cone = z_cone * ~unresolved(cones, z_cone, noise)
    normals = mx.stack([constraints.matrix, mx.canonical(-cones.matrix)])
    stacked = np.concatenate([w, z_cone])
    # A multiplier on the surface of its cone may only move along it.
    surface = _tangents(constraints, z_cone)
    surface = mx.beside([mx.zeros(surface.shape[0], len(w)), surface])

    def must_vanish(v: Vector, least: float) -> Mask:
        """Find the columns whose sum no bound can cancel, or is within `least` of its terms."""
        normal_sum, terms = mx.transposed_times(normals, v), transposed_terms(normals, v)
        bounded = np.isfinite(np.where(normal_sum < 0.0, problem.ub, problem.lb))
        return np.asarray(~bounded | (np.abs(normal_sum) <= least * terms))

    def project(v: Vector, columns: Mask) -> tuple[Vector, float]:
        return on_null_space(mx.stack([mx.take_rows(mx.transpose(normals), columns), surface]), v)

    moved, error = project(stacked, must_vanish(stacked, NEARLY))
    if EPS < error < INCONSISTENT_BY_ROUNDING:  # not all can vanish, so impose those that must
        columns = np.zeros(problem.n, dtype=bool)
        for _ in range(MOST_ROUNDS):
            before, columns = columns, columns | must_vanish(moved, 0.0)
            if (columns == before).all():
                break
            moved = project(moved, columns)[0]
    multipliers = np.concatenate([moved[: len(w)], np.zeros(problem.n)])
    tidy = constraints.tidy(constraints.point(np.zeros(problem.n), multipliers, moved[len(w) :]))
    return constraints.multipliers(tidy)[: len(w)], tidy.z_cone


def polished_ray(constraints: StackedConstraints, ray: Vector, noise: float) -> Vector:
    problem, cones = constraints.problem, constraints.problem.cones
    values, terms = (part[: constraints.rows] for part in constraints.evaluate(ray))
    bounded = np.isfinite(constraints.lower) | np.isfinite(constraints.upper)
    leaving = np.isfinite(constraints.at(np.append(values, 0.0 * ray)))[: constraints.rows]
    tight = bounded[: constraints.rows] & (leaving | (np.abs(values) <= NEARLY * terms))
    s, s_terms = product(cones.matrix, ray)
    size, whole = (np.add(*head_and_tail(cones, np.abs(part))) for part in (s, s_terms))
    vanishing = (size <= NEARLY * whole)[owners_of(cones)] | unresolved(cones, s, noise, s_terms)
    blocks = [
        problem.objective_matrix,
        mx.take_rows(constraints.matrix, tight),
        mx.take_rows(cones.matrix, vanishing),
        mx.multiply(_tangents(constraints, s * ~vanishing), cones.matrix),
    ]
    return constraints.tidy_ray(on_null_space(mx.stack(blocks), ray)[0])


def _tangents(constraints: StackedConstraints, stacked: Vector) -> Matrix:
    """Return the row (1, −û) for each block (t, u) that is near its cone's surface or outside."""
    cones = constraints.problem.cones
    head, tail = head_and_tail(cones, stacked)
    return mx.take_rows(tangents(cones, stacked), (tail > 0.0) & (head < (1.0 + NEARLY) * tail))


def on_null_space(N: Matrix, v: Vector) -> tuple[Vector, float]:
    """Return v(1 + t) with N v(1 + t) = 0, for the shortest t, and the error that is left."""
    support = np.flatnonzero(v)
    if not (len(support) and np.isfinite(v).all()):
        return v, 0.0
    N = mx.scaled(mx.take_columns(N, support), columns=v[support])
    N, k = mx.take_rows(N, mx.row_counts(N) > 0), len(support)
    nearest = derived(QP(mx.identity(k), -np.ones(k)), A=N, b=np.zeros(N.shape[0]))
    factors, error = np.ones(k), np.inf
    for thorough in (False, True):  # more exact factors could only take away more of v
        if step := on_equalities(StackedConstraints(nearest), np.ones(k), thorough=thorough):
            # Entries that the equations force to zero come out as rounding error, so zero them.
            factors, error = step.point.x * (step.point.x > 1e-7), step.error
        if error == 0.0 or not factors.any():
            break
    return mx.scatter(v[support] * factors, support, len(v)), error
