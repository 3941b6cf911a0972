"""The constraints that an optimal answer lies on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpbridge.kernels.check import BOTH_SIDES
from qpbridge.kernels.data import product
from qpbridge.kernels.finish import second_order
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, sizes
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import cone_sums, derived_cones, heads_of, owners_of, tangents
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.facts import cost_at
from qpbridge.problem.matrices import EPS, Mask, Matrix
from qpbridge.solving.check import assess_given
from qpbridge.solving.cone_form import ConeForm
from qpbridge.solving.config import DEFAULTS
from qpbridge.solving.examination import finish_thoroughly
from qpbridge.solving.strategies import new_solve
from qpbridge.verify.faces import Face, find_face
from qpbridge.verify.optimality import ROUNDING_LEVEL
from qpbridge.verify.units import floors_at

# An answer with a larger error belongs to another problem, however loose its tolerance was.
ROUGHEST = 1e-2
# A multiplier below this share of its terms is rounding, and so is a slack 100 times smaller.
NEGLIGIBLE = 100 * ROUNDING_LEVEL
# At a kink of a cone, answers have only half of the digits.
NEGLIGIBLE_WITH_CONES = 1e-6
# A cone whose multiplier is this many times the gradient has next to no interior.
UNBOUNDED_MULTIPLIER = 1e5


class Activity(NamedTuple):
    """A refined answer, its constraints with a multiplier, and all that are tight."""

    point: Point
    strong: Face
    tight: Face
    without_interior: Mask  # the cones whose multipliers are as good as unbounded
    at_rounding_level: bool  # whether refinement reached rounding level


def _with_large_multipliers(form: ConeForm, point: Point) -> Point:
    """Give each cone without an interior a multiplier so large that it holds s to its ray."""
    if not form.without_interior.any():
        return point
    cones = form.source.cones
    normals = tangents(cones, mx.times(cones.matrix, point.x) + cones.offset)
    sizes = np.where(
        form.without_interior, UNBOUNDED_MULTIPLIER**2 * (mx.largest(point.z_cone) or 1.0), 0.0
    )
    return replace(point, z_cone=point.z_cone + mx.transposed_times(normals, sizes))


def activity_at(problem: Problem, point: Point) -> Activity:
    form = ConeForm.of(problem)
    solve = new_solve(form.problem, DEFAULTS)
    found = assess_given(solve, form, point, set(sizes(problem)))
    scaling = found.scaling
    assert scaling is not None
    constraints, cones = scaling.constraints, scaling.constraints.problem.cones
    if not found.error <= ROUGHEST:
        raise ProblemError("the solution is not that of this problem: it fails the check")
    if found.error > ROUNDING_LEVEL:
        found = finish_thoroughly(constraints, found)
    point, floors = constraints.point_of(found), floors_at(constraints, found.x)
    least = NEGLIGIBLE_WITH_CONES if len(cones) else NEGLIGIBLE
    strong = find_face(constraints, point, least=least)
    tight = find_face(constraints, point, least=least, reach=least / 100)
    signs = np.where(constraints.multipliers(point) < 0.0, -1, 1)
    np.copyto(tight.sides, signs, "unsafe", tight.sides == BOTH_SIDES)
    per_force = mx.reciprocal(cost_at(constraints.problem, point.x).terms + floors.gradient)
    forces = cone_sums(cones, np.abs(point.z_cone) * product(cones.matrix, per_force)[1])
    restored = replace(point, z_cone=scaling.restore(point.z_cone))
    return Activity(
        _with_large_multipliers(form, form.back(restored)),
        form.stated_face(strong),
        form.stated_face(tight),
        (forces > UNBOUNDED_MULTIPLIER) | form.without_interior,
        found.error <= ROUNDING_LEVEL,
    )


def cone_maps(
    problem: Problem, point: Point, face: Face, pattern: "Matrix | None" = None
) -> tuple[Matrix, Matrix]:
    """Return W and T, which are the second-order model of the cones with s as the variable.

    Ws = 0 holds s to its ray. With a `pattern`, whose product with W is to stay sparse, that may
    take Ts = 0 too.
    """
    cones, rows = problem.cones, len(problem.cones.offset)
    if not face.contacts.any():
        return mx.zeros(0, rows), mx.zeros(0, rows)
    s = mx.times(cones.matrix, point.x) + cones.offset
    # Rounding in s would give a flat direction a curvature, which scaling then makes look real.
    at = replace(point, x=s * (np.abs(s) > 16 * EPS * s[heads_of(cones)][owners_of(cones)]))
    own = derived_cones(cones, mx.identity(rows), np.zeros(rows))
    curved, normals = second_order(
        own, face.contacts, at, own.matrix if pattern is None else pattern
    )
    return mx.sparse(mx.from_rows(curved, rows)), mx.sparse(-mx.from_rows(normals, rows))
