"""The `least_norm` setting: from any minimiser to the one nearest the origin."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from time import perf_counter

import numpy as np

from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import warn
from qpbridge.problem.facts import curvature_of
from qpbridge.problem.matrices import Vector
from qpbridge.problem.quadratic import QP
from qpbridge.problem.solution import Solution, Timings
from qpbridge.solving.activity import activity_at
from qpbridge.solving.check import check
from qpbridge.solving.config import Config, without
from qpbridge.solving.minimisers import over_minimisers, scale_of_columns
from qpbridge.solving.results import point_of
from qpbridge.verify.optimality import Report

# The second problem has other constraints than the first, so it goes to the automatic backends.
_OF_THE_FIRST = ("backend", "via", "options", "max_iter", "refine", "abs_tol", "least_norm")


def of_least_norm(
    problem: Problem,
    found: Solution,
    config: Config,
    solve: Callable[[Problem, Config], Solution],
    counted: int | None,
) -> Solution:
    """Return a solution moved to the minimiser whose first `counted` variables have least norm.

    Multipliers are the same for all minimisers, so they stay, and the new x is checked with them.
    """
    if found.status is not Status.OPTIMAL or curvature_of(problem).definite:
        return found
    began, in_norm = perf_counter(), np.arange(problem.n) < (counted or np.inf)
    norm = QP(mx.diagonal(in_norm.astype(float)), None)
    with np.errstate(all="ignore"):
        scale = scale_of_columns([problem])
    nearest = solve(
        over_minimisers(norm, problem, found, config, scale), without(config, *_OF_THE_FIRST)
    )
    result, cause = copy(found), f"its search ended as {nearest.status}"
    if nearest.status is Status.OPTIMAL and nearest.x is not None:
        point, report = _checked(problem, replace(point_of(found), x=nearest.x), config)
        cause = report.message and f"a nearer point failed the check, as {report.message}"
        if not cause:
            result.x, result.objective = point.x, report.objective
            result.residuals = report.residuals
    if cause:
        warn(note := f"x is a minimiser, but perhaps not that of least norm: {cause}")
        result.message = "; ".join(filter(None, (result.message, note)))
    result.timings = Timings(found.timings.total + perf_counter() - began, found.timings.backend)
    return result


def _checked(problem: Problem, point: Point, config: Config) -> tuple[Point, Report]:
    """The point inherits the first answer's error, which may be too much at its own vertex."""
    multipliers = {name: getattr(point, name) for name in ("y", "z", "z_box", "z_cone")}

    def test(x: Vector) -> Report:
        return check(problem, x, **multipliers, tol=config.tol, abs_tol=config.abs_tol)

    if (report := test(point.x)).message:
        with np.errstate(all="ignore"):
            x = activity_at(problem, point, np.inf).point.x
        if mx.largest(x - point.x) <= config.tol * mx.largest(x):
            return replace(point, x=x), test(x)
    return point, report
