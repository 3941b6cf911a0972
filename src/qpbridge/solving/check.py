"""`check`: the optimality test, for anyone's answer."""

from dataclasses import replace
from itertools import product as pairs
from math import inf, sqrt

import numpy as np

from qpbridge.kernels.check import BOTH_SIDES, Assessment, Level
from qpbridge.kernels.data import THRESHOLDS
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, Status, is_finite, parts_of, require_length, sizes
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.cones import (
    Cones,
    cone_sums,
    head_and_tail,
    heads_of,
    owners_of,
    summing_matrix,
    tangents,
)
from qpbridge.problem.facts import cost_at, curvature_of, has_cones, structure_of
from qpbridge.problem.inputs import Data
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Mask, Vector
from qpbridge.problem.quadratic import SOCP
from qpbridge.problem.solution import Residuals
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.size_rules import FULL_FINISH, typical_run
from qpbridge.solving.cone_form import ConeForm
from qpbridge.solving.config import Config, resolve
from qpbridge.solving.examination import Goal
from qpbridge.solving.loop import CLAIMS_NO_SOLUTION, Role, Solve
from qpbridge.solving.status import status_of
from qpbridge.solving.strategies import new_solve
from qpbridge.verify.balance import RotatedConeScaling
from qpbridge.verify.faces import APEX, find_face
from qpbridge.verify.ledger import charged_to
from qpbridge.verify.optimality import Report, assess, report_of
from qpbridge.verify.projection import assess_fully
from qpbridge.verify.units import floors_at

VIOLATED = THRESHOLDS["violated"]
_SMALL = "the residuals are small, but"


def check(
    problem: Problem,
    x: Data,
    y: "Data | None" = None,
    z: "Data | None" = None,
    z_box: "Data | None" = None,
    z_cone: "Data | None" = None,
    *,
    tol: float | None = None,
    abs_tol: float | None = None,
) -> Report:
    """Test any solver's answer by the conditions behind `optimal`.

    Args:
        problem: Any problem.
        x: The point.
        y: The multipliers of A, with the signs of `Solution`. Any that are left out are fitted to
            x.
        z: Those of G.
        z_box: Those of the bounds.
        z_cone: Those of the cones: stacked, or as a list with (τ, v) for each.
        tol: The relative tolerance. By default that of the settings in force.
        abs_tol: The absolute tolerance, likewise.

    Returns:
        A `Report`, which is true if the answer passes.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP([[1]], [-3], ub=1)
        >>> qb.check(problem, [1.0]).ok, qb.check(problem, [0.9]).ok
        (True, False)
    """
    require_problem(problem)
    tolerances = {"tol": tol, "abs_tol": abs_tol}
    config = resolve(None, None, {k: value for k, value in tolerances.items() if value is not None})
    curvature_of(problem)  # the conditions prove nothing unless the problem is convex
    if isinstance(z_cone, list | tuple) and z_cone:
        z_cone = np.concatenate([inputs.unchecked_vector("z_cone", part) for part in z_cone])
    given = {"x": x, "y": y, "z": z, "z_box": z_box, "z_cone": z_cone}
    parts = {
        name: require_length(name, inputs.unchecked_vector(name, given[name]), length)
        for name, length in sizes(problem).items()
        if name == "x" or not inputs.is_empty(given[name])
    }
    point = Point.of(problem, **parts)
    if not is_finite(point):
        return Report(np.nan, {"value": inf}, Residuals(inf, inf, inf), config.tol, config.abs_tol)
    with np.errstate(all="ignore"):
        form = ConeForm.of(problem)
        solve = new_solve(form.problem, Config(tol=config.tol, refine=False))
        scaling, found = assess_given(solve, form, point, set(parts), config.abs_tol)
        if form.steps:  # the form has no slacks, so it cannot show that theirs are wrong
            stated = assess(StackedConstraints(problem), point, config.tol, config.abs_tol)
            found = found.as_stated(stated)
        status, reason = _status(solve, scaling, found)
    if found.passes and status is not Status.OPTIMAL:
        what = "problem" if status in CLAIMS_NO_SOLUTION else "answer"
        reason = reason if reason and what == "answer" else f"{_SMALL} the {what} is {status}"
    return report_of(found.replace(reason=reason), problem)


def assess_given(
    solve: Solve, form: ConeForm, point: Point, known: set[str], abs_tol: float | None
) -> tuple[RotatedConeScaling, Assessment]:
    """Measure a caller's point in that form, with cones balanced and other multipliers fitted.

    All of that is charged to the ledger of `solve`, which is one of the form's problem.
    """
    problem, point, tol, work = form.problem, form.forward(point), solve.config.tol, solve.work
    work.run = typical_run(structure_of(problem))

    def judged(point: Point) -> Assessment:
        work.allow(FULL_FINISH)
        with charged_to(work):
            return assess_fully(constraints, point, tol, abs_tol)

    if form.without_interior.any():  # then some rows of A were those of cones
        given = "z_cone" in known and ("y" in known or not len(form.source.b))
        known, point = (
            (known | {"y"}, point) if given else (known - {"y"}, replace(point, y=0.0 * point.y))
        )
    scaling = RotatedConeScaling.of(problem).at(point.x)
    constraints, point, found = scaling.constraints, scaling.carry(point, None), list[Assessment]()
    # Complementarity all but fixes the cones' multipliers at an accurate x, and not otherwise.
    ways = (True, False) if has_cones(problem) and "z_cone" not in known else (True,)
    # Far from the origin every constraint looks tight, so there only a share of its terms counts.
    local = 1.0 / max(mx.largest(point.x), 1.0)
    for share, aligned in pairs((local, 1.0) if local < sqrt(tol) else (1.0,), ways):
        found.append(judged(_fit_multipliers(solve, constraints, point, known, share, aligned)))
        if found[-1].passes or found[-1].errors["feasibility"] > sqrt(tol):  # whatever the fit
            return scaling, min(found, key=lambda each: each.excess)
    if known == {"x"} and min(each.errors["feasibility"] for each in found) <= tol:
        # The multipliers of one minimiser serve for all, and are more exact than a fit.
        solved = solve.solve_other(constraints.problem, Config(), Role.ESTIMATE).stated_point
        if solved is not None:
            found.append(judged(replace(solved, x=point.x)))
    return scaling, min(found, key=lambda each: each.excess)


def _status(solve: Solve, scaling: RotatedConeScaling, found: Assessment) -> tuple[Status, str]:
    """Return a point's status as `solve` finds it with `refine=False`, and why it is far off."""
    if found.level != Level.PASSES:
        return status_of(found), found.reason
    reason = solve.consider(scaling.constraints.point_of(found), scaling, Goal.KEEP).reason
    if solve.is_open() and solve.certificates.ray is not None:  # which needs a feasible point
        solve.run()
    found = found.replace(level=Level.FAILS) if reason else found
    return status_of(found.replace(scaling=scaling), solve.certificates), reason


def _fit_multipliers(
    solve: Solve,
    constraints: StackedConstraints,
    point: Point,
    known: set[str],
    share: float,
    aligned: bool,
) -> Point:
    """Choose the unknown multipliers to minimise the stationarity and complementarity errors.

    Only `share` of a constraint's terms counts as its size.
    """
    problem, cones, tol = constraints.problem, constraints.problem.cones, solve.config.tol
    lengths = [len(problem.h), len(problem.b), problem.n]
    unknown = np.repeat([name not in known for name in ("z", "y", "z_box")], lengths)
    unknown &= np.isfinite(constraints.lower) | np.isfinite(constraints.upper)
    fit_cones = len(cones) > 0 and "z_cone" not in known
    cost = cost_at(problem, point.x)
    if not (unknown.any() or fit_cones) or not np.isfinite(cost.size):
        return point

    floors = floors_at(constraints, point.x)
    values, terms = constraints.evaluate(point.x)
    size = 2.0 * terms + floors.constraints
    slack = np.minimum(constraints.upper - values, values - constraints.lower) - VIOLATED * size
    slack = np.maximum(slack, 0.0) * mx.reciprocal(share * size)
    # An interior-point answer is as far as √tol from a limit whose multiplier is that small.
    tight = find_face(constraints, point, least=inf, reach=sqrt(tol) * share + VIOLATED)
    at_upper, at_lower = tight.sides > 0, (tight.sides < 0) | (tight.sides == BOTH_SIDES)
    open_ = np.flatnonzero(unknown & (at_upper | at_lower))
    normals = mx.take_rows(mx.stack([mx.sparse(constraints.matrix), mx.identity(problem.n)]), open_)
    basis, least = mx.zeros(0, len(cones.offset)), np.empty(0)
    if fit_cones:
        basis = mx.identity(len(cones.offset))
        if aligned:
            close = find_face(constraints, point, least=inf, reach=(tol * share + VIOLATED) / 100)
            basis, least = _cone_basis(cones, point.x, tight.contacts > 0, close.contacts == APEX)
        normals = mx.stack([normals, mx.multiply(basis, mx.canonical(-cones.matrix))])
    conic = fit_cones and not aligned
    if normals.shape[0] == 0:
        return point
    weights = mx.reciprocal(cost.terms + floors.gradient)
    multipliers = constraints.multipliers(point)
    rest = cost.gradient + constraints.force(point)
    normals = mx.scaled(normals, columns=weights)
    k = len(open_)
    peaks = mx.row_max(normals)
    if conic:
        peaks[k:] = np.repeat(cone_sums(cones, peaks[k:]), cones.sizes)
    scale = mx.reciprocal(peaks)
    blocks = [
        mx.transpose(mx.scaled(normals, scale)),
        mx.selection(np.arange(k), len(scale), slack[open_]),
    ]
    lower = np.where(at_lower[open_], -inf, 0.0)
    upper = np.where(at_upper[open_], inf, 0.0)
    target = np.concatenate([-rest * weights, np.zeros(k)])
    if conic:
        fit = _with_cones(cones, point.x, floors.cones, mx.stack(blocks), target, lower, upper)
    else:
        fit = LSQ(
            mx.stack(blocks),
            target,
            lb=np.append(lower, least),
            ub=np.append(upper, np.full(len(least), inf)),
        )
    # The check is what judges fitted multipliers, so the fit itself need not pass it.
    solved = solve.solve_other(fit, Config(), Role.ESTIMATE).stated_point
    if solved is None:
        return point
    found = solved.x[: len(scale)] * scale
    multipliers[open_] = found[:k]
    fitted = constraints.point(
        point.x, multipliers, mx.transposed_times(basis, found[k:]) if fit_cones else point.z_cone
    )
    return Point(
        *parts_of(fitted)[:4], constraints.tidy(fitted).z_cone if fit_cones else point.z_cone
    )


def _cone_basis(cones: Cones, x: Vector, tight: Mask, apex: Mask) -> tuple[mx.Sparse, Vector]:
    """Return rows that span the multipliers orthogonal to s, and their weights' lower limits.

    That is the normal of a cone on whose surface s lies, and everything at an apex.
    """
    s = mx.times(cones.matrix, x) + cones.offset
    normals = mx.take_rows(tangents(cones, s), tight & ~apex)
    free = np.flatnonzero(apex[owners_of(cones)])
    least = np.append(
        np.zeros(normals.shape[0]), np.where(np.isin(free, heads_of(cones)), 0.0, -inf)
    )
    return mx.sparse(mx.stack([normals, mx.selection(free, len(s))])), least


def _with_cones(
    cones: Cones, x: Vector, floors: Vector, C: mx.Matrix, d: Vector, lower: Vector, upper: Vector
) -> Problem:
    """Return the fit with the cones' multipliers last, each in its cone and orthogonal to s."""
    k, rows = len(lower), len(cones.offset)
    s = mx.times(cones.matrix, x) + cones.offset
    s /= np.repeat(np.add(*map(np.abs, head_and_tail(cones, s))) + floors + 1e-300, cones.sizes)
    own = mx.selection(k + np.arange(rows), k + rows)
    inner = mx.multiply(summing_matrix(cones), mx.scaled(own, s))
    # The norm itself is minimised: its square would give only half of the digits.
    norm = mx.stack(
        [mx.selection(np.array([k + rows]), k + rows + 1), mx.widen(mx.stack([C, inner]), 1)]
    )
    offset = np.concatenate([[0.0], -d, np.zeros(len(cones))])
    free = np.full(rows + 1, inf)
    return SOCP(
        np.append(np.zeros(k + rows), 1.0),
        [Cones(mx.widen(own, 1), np.zeros(rows), cones.sizes), Cones(norm, offset, len(offset))],
        lb=np.concatenate([lower, -free]),
        ub=np.concatenate([upper, free]),
    )
