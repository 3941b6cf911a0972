"""`check`: the optimality test, for anyone's answer."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from math import inf, sqrt

import numpy as np

from qpbridge.kernels.check import BOTH_SIDES, Assessment, Level
from qpbridge.kernels.data import THRESHOLDS, total, transposed_terms
from qpbridge.passes.magnify import Magnified
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, Status, is_finite, require_length, sizes
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.cones import Cones, heads_of, owners_of, tangents
from qpbridge.problem.facts import cost_at, curvature_of, has_cones, structure_of
from qpbridge.problem.inputs import Data
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Mask, Vector
from qpbridge.problem.solution import Residuals
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.size_rules import FULL_FINISH, typical_run
from qpbridge.solving.cone_form import ConeForm
from qpbridge.solving.config import Config, resolve
from qpbridge.solving.examination import Goal, may_pass
from qpbridge.solving.loop import CLAIMS_NO_SOLUTION, Role, Solve
from qpbridge.solving.results import stated_point
from qpbridge.solving.status import status_of
from qpbridge.solving.strategies import new_solve
from qpbridge.verify.balance import RotatedConeScaling
from qpbridge.verify.faces import APEX, Face, find_face
from qpbridge.verify.ledger import charged_to
from qpbridge.verify.optimality import Report, assess, report_of
from qpbridge.verify.projection import assess_fully
from qpbridge.verify.units import floors_at

VIOLATED = THRESHOLDS["violated"]
_LARGEST = float(np.finfo(float).max)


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
    return report_on(problem, Point.of(problem, **parts), set(parts), config.tol, config.abs_tol)


def report_on(
    problem: Problem, point: Point, known: set[str], tol: float, abs_tol: float | None
) -> Report:
    """`check`, for a point of which the `known` parts were given."""
    if not is_finite(point):
        return Report(np.nan, {"value": inf}, Residuals(inf, inf, inf), tol, abs_tol)
    if (tiny := Magnified.of(problem)) is not None:
        # Any finite `abs_tol` has the residuals summed exactly. The real one is for those below.
        report = report_on(tiny.problem, tiny.forward(point), known, tol, abs_tol and _LARGEST)
        value, residuals = problem.objective(point.x), tiny.own_residuals(report.residuals, point.x)
        return replace(report, objective=value, residuals=residuals, abs_tol=abs_tol)
    form = ConeForm.of(problem)
    solve = new_solve(form.problem, Config(tol=tol, abs_tol=abs_tol, refine=False))
    with charged_to(solve.work):
        found = _against_finished_copy(solve, assess_given(solve, form, point, known))
        if form.steps:  # the form has no slacks, so it cannot show that theirs are wrong
            exact = found.better and form.back(stated_point(found.better, form.problem))
            constraints = StackedConstraints(problem)
            stated = assess(constraints, point, tol, None, minimiser=exact)
            missed = mx.largest(total([-problem.b], [(problem.A, point.x)]))
            error = 0.0
            if {"y", "z_cone"} <= known:
                fitted = form.back(stated_point(found, form.problem))
                whole = replace(fitted, **{name: getattr(point, name) for name in known})
                error = _stationarity(constraints, whole)
            found = found.as_stated(stated, missed, error)
    report, status = report_of(found, problem), status_of(found, solve.certificates)
    if status in CLAIMS_NO_SOLUTION or (report.ok and status is not Status.OPTIMAL):
        what = "problem" if status in CLAIMS_NO_SOLUTION else "answer"
        return replace(report, far_off=f"the residuals are small, but the {what} is {status}")
    return report


def _stationarity(constraints: StackedConstraints, point: Point) -> float:
    """Return the error over all its terms. The judge would refuse unbalanced cones' multipliers."""
    cost, cones = cost_at(constraints.problem, point.x), constraints.problem.cones
    terms = cost.terms + floors_at(constraints, point.x).gradient
    terms += transposed_terms(constraints.normals, constraints.multipliers(point))
    terms += transposed_terms(cones.matrix, point.z_cone[heads_of(cones)][owners_of(cones)])
    return mx.largest((cost.gradient + constraints.force(point)) * mx.reciprocal(terms))


def assess_given(solve: Solve, form: ConeForm, point: Point, known: set[str]) -> Assessment:
    """Measure a caller's point in that form, with cones balanced and other multipliers fitted.

    All of that is charged to the ledger of `solve`, which is one of the form's problem.
    """
    problem, point, tol, work = form.problem, form.forward(point), solve.config.tol, solve.work
    work.run = typical_run(structure_of(problem))
    if form.without_interior.any():  # then some rows of A were those of cones
        given = "z_cone" in known and ("y" in known or not len(form.source.b))
        known = known | {"y"} if given else known - {"y"}
        point = replace(point, y=point.y * given)
    scaling = RotatedConeScaling.of(problem).at(point.x)
    constraints, point, found = scaling.constraints, scaling.carry(point, None), list[Assessment]()
    with charged_to(work):
        for fitted in _with_multipliers(solve, constraints, point, known):
            work.allow(FULL_FINISH)
            found.append(assess_fully(constraints, fitted, tol, solve.config.abs_tol))
            violation = found[-1].errors["feasibility"] * found[-1].errors["local_scale"]
            if found[-1].passes or violation > sqrt(tol):  # whatever the fit
                break
    return min(found, key=lambda each: (not may_pass(each), each.excess)).replace(scaling=scaling)


def _with_multipliers(
    solve: Solve, constraints: StackedConstraints, point: Point, known: set[str]
) -> Iterator[Point]:
    # Far from the origin every constraint looks tight, so there only a share of its terms counts.
    local = 1.0 / max(mx.largest(point.x), 1.0)
    shares = (local, 1.0) if local < sqrt(solve.config.tol) else (1.0,)
    # Complementarity all but fixes the cones' multipliers at an accurate x, and not otherwise.
    ways = (False, True) if has_cones(constraints.problem) and "z_cone" not in known else (False,)
    for share, turns in product(shares, ways):
        yield _fitted(solve, constraints, point, known, share, turns)
    # The multipliers of one minimiser serve for all, and are more exact than a fit.
    if known == {"x"}:
        solved = solve.solve_other(constraints.problem, Config(), Role.ESTIMATE).stated_point
        yield point if solved is None else replace(solved, x=point.x)


def _against_finished_copy(solve: Solve, found: Assessment) -> Assessment:
    """Learn of a point what `solve` does with `refine=False`."""
    if found.level == Level.CONFIRMED or not may_pass(found) or found.scaling is None:
        return found
    kept = solve.consider(found.scaling.constraints.point_of(found), found.scaling, Goal.KEEP)
    if solve.is_open() and solve.certificates.ray is not None:  # which needs a feasible point
        solve.run()
    if kept.reason:
        return found.replace(level=Level.FAILS, reason=kept.reason)
    return kept if kept.passes and not found.passes else found


def _fitted(
    solve: Solve,
    constraints: StackedConstraints,
    point: Point,
    known: set[str],
    share: float,
    turns: bool,
) -> Point:
    """Choose the unknown multipliers to minimise the stationarity and complementarity errors.

    Only `share` of a constraint's terms counts as its size. If it `turns`, a cone's multiplier may
    leave the cone's normal by a small angle, whose square is an error of complementarity.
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
    normals, prices = mx.take_rows(constraints.normals, open_), slack[open_]
    basis, least = mx.zeros(0, len(cones.offset)), np.empty(0)
    if fit_cones:
        close = find_face(constraints, point, least=inf, reach=(tol * share + VIOLATED) / 100)
        basis, least, turning = _cone_basis(cones, point.x, tight, close.contacts == APEX, turns)
        prices = np.append(prices, sqrt(tol) * turning)
        normals = mx.stack([normals, mx.multiply(basis, mx.canonical(-cones.matrix))])
    if normals.shape[0] == 0:
        return point
    weights, k = mx.reciprocal(cost.terms + floors.gradient), len(open_)
    normals = mx.scaled(normals, columns=weights)
    scale = mx.reciprocal(mx.row_max(normals))
    fit = LSQ(
        mx.stack([mx.transpose(mx.scaled(normals, scale)), mx.diagonal(prices)]),
        np.append(-(cost.gradient + constraints.force(point)) * weights, 0.0 * prices),
        lb=np.append(np.where(at_lower[open_], -inf, 0.0), least),
        ub=np.append(np.where(at_upper[open_], inf, 0.0), np.full(len(least), inf)),
    )
    # The check is what judges fitted multipliers, so the fit itself need not pass it.
    solved = solve.solve_other(fit, Config(), Role.ESTIMATE).stated_point
    if solved is None:
        return point
    found, multipliers = solved.x * scale, constraints.multipliers(point)
    multipliers[open_] = found[:k]
    fitted = constraints.point(point.x, multipliers, mx.transposed_times(basis, found[k:]))
    return replace(fitted, z_cone=constraints.tidy(fitted).z_cone if fit_cones else point.z_cone)


def _cone_basis(
    cones: Cones, x: Vector, tight: Face, apex: Mask, turns: bool
) -> tuple[mx.Sparse, Vector, Mask]:
    """Return rows that span the multipliers, their weights' lower bounds, and which of them turn.

    That is the normal of a cone on whose surface s lies, and everything at an apex.
    """
    s, surface = mx.times(cones.matrix, x) + cones.offset, (tight.contacts > 0) & ~apex
    normals = mx.take_rows(tangents(cones, s), surface)
    owners, is_head = owners_of(cones), np.isin(np.arange(len(s)), heads_of(cones))
    free = np.flatnonzero(apex[owners] | (surface[owners] & ~is_head & turns))
    least = np.append(np.zeros(normals.shape[0]), np.where(is_head[free], 0.0, -inf))
    turning = np.append(np.zeros(normals.shape[0], bool), surface[owners[free]])
    return mx.sparse(mx.stack([normals, mx.selection(free, len(s))])), least, turning
