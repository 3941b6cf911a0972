"""Whether a problem's constraints can all hold, for the loop, `conflict` and `relax`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qpbridge.passes.recenter import Recentered
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Certificate, Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.derived import converted, derived
from qpbridge.problem.facts import has_cones
from qpbridge.problem.matrices import Vector
from qpbridge.problem.quadratic import QP, SOCP
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.solving.cone_form import ConeForm
from qpbridge.solving.loop import Solve
from qpbridge.solving.results import farkas_of
from qpbridge.solving.statement import FAR_FROM_ORIGIN
from qpbridge.verify.certificates import as_point, checked_farkas
from qpbridge.verify.optimality import is_feasible


def feasibility(
    problem: Problem, solve: Callable[[Problem], Solve]
) -> tuple[Certificate | None, Vector | None]:
    """Return a certificate of infeasibility and a feasible point, as far as they are found.

    Far from the origin `tol` allows large violations, so a point there is made the origin next.
    Where the variables differ greatly in size, the distance is a harder cost than none.
    """
    first = solve(nearest := nearest_point_problem(problem))
    best, point = first.best, first.certificates.feasible_point
    farkas = farkas_of(best, problem, first.certificates)
    if not farkas and best and not is_feasible(best) and mx.largest(best.x) > FAR_FROM_ORIGIN:
        again = solve(nearest_point_problem(Recentered(problem, best.x).problem))
        if proof := farkas_of(again.best, again.problem, again.certificates):
            # Rows alone are polished more exactly, and an interior-point method adds idle cones.
            for claim in (as_point(problem, proof), as_point(problem, replace(proof, z_cone=None))):
                farkas = farkas or checked_farkas(StackedConstraints(problem), claim, best.tol)
    if not farkas and point is None:
        free = solve(derived(nearest, P=None))
        point = free.certificates.feasible_point if free.status is Status.OPTIMAL else None
    if not farkas and (form := ConeForm.of(nearest)).without_interior.any():
        # Far out, a point can pass such a cone's check although none lies in it.
        point = solve(form.problem).certificates.feasible_point
        point = None if point is None else form.back(Point.of(form.problem, point)).x
    return farkas, point


def nearest_point_problem(problem: Problem) -> Problem:
    """Return the same constraints under the cost ½‖x‖², which every backend takes."""
    kind = SOCP if has_cones(problem) else QP
    return converted(problem, kind, P=mx.identity(problem.n), q=np.zeros(problem.n), constant=0.0)
