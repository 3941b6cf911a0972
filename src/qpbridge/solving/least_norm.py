"""The `least_norm` setting: from any minimiser to the one nearest the origin."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from time import perf_counter

import numpy as np

from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Status, sizes
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import warn
from qpbridge.problem.facts import curvature_of
from qpbridge.problem.quadratic import QP
from qpbridge.problem.solution import Solution, Timings
from qpbridge.solving.check import report_on
from qpbridge.solving.config import Config, without
from qpbridge.solving.minimisers import over_minimisers, scale_of_columns
from qpbridge.solving.results import point_of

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
    second = over_minimisers(norm, problem, found, config, scale_of_columns([problem]))
    nearest = solve(second, without(config, *_OF_THE_FIRST))
    has_run = nearest.attempts or not config.max_attempts
    cause = f"its search ended as {nearest.status}" if has_run else "max_attempts was reached"
    result = copy(found)
    if nearest.status is Status.OPTIMAL and nearest.x is not None:
        point = replace(point_of(found), x=nearest.x)
        report = report_on(problem, point, set(sizes(problem)), config.tol, config.abs_tol)
        cause = report.message and f"a nearer point failed the check, as {report.message}"
        if not cause:
            result.x, result.objective = nearest.x, report.objective
            result.residuals = report.residuals
    if cause:
        warn(note := f"x is a minimiser, but perhaps not that of least norm: {cause}")
        result.message = "; ".join(filter(None, (result.message, note)))
    result.timings = Timings(found.timings.total + perf_counter() - began, found.timings.backend)
    return result
