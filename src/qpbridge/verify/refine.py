"""The two budgets that the finisher is run with: a first try, and refinement in earnest."""

from math import inf
from typing import NamedTuple

import numpy as np

from qpbridge import size_rules
from qpbridge.kernels.finish import Budget, Finisher, Result
from qpbridge.problem.answers import Point
from qpbridge.problem.matrices import Vector
from qpbridge.problem.stacked import StackedConstraints, split
from qpbridge.problem.traits import Traits
from qpbridge.verify.balance import RotatedConeScaling
from qpbridge.verify.forward_error import against_rounding, may_be_far_off
from qpbridge.verify.gap import with_closed_gap
from qpbridge.verify.kkt import assembled_factor
from qpbridge.verify.optimality import ROUNDING_LEVEL, Checked, assess, judge_of
from qpbridge.verify.projection import assess_fully


class Quick(NamedTuple):
    """What a first try made of a point, in the scaling of the cones that suits that point."""

    scaling: RotatedConeScaling
    result: Result
    proved: bool

    def in_stated_terms(self) -> Result:
        if len(self.scaling.gains):
            z_cone = split(self.scaling.stated, self.result.answer).z_cone
            z_cone[:] = self.scaling.restore(z_cone)
        return self.result


NO_BUDGET = Budget(0)
WARM_BUDGET = Budget(size_rules.FIRST_FACES, unsolved=size_rules.FIRST_FACES // 3)


def first_budget(traits: Traits, *, repeated: bool) -> Budget:
    """Return that of a first try: a few faces, and the cheapest factorisation of each."""
    faces = size_rules.first_faces(traits, repeated=repeated)
    return Budget(
        faces,
        unsolved=size_rules.FIRST_FACES // 3,
        # With more cones than that near a kink, a few faces do not reach the last digits.
        cone_changes=traits.cones if repeated else faces,
        with_floors=traits.badly_scaled,
        # In a repeated solve, the last digits of a well-conditioned fit are too expensive.
        polish=traits.entries <= size_rules.CHEAP_ENTRIES and not repeated,
    )


def refine_quickly(
    source: RotatedConeScaling,
    point: Point,
    budget: Budget,
    tol: float,
    abs_tol: float | None,
    deadline: float,
) -> Quick:
    """Make a first try with assembled factors."""
    with np.errstate(all="ignore"):  # backends return garbage at times
        scaling = source.at(point.x)
        factor = assembled_factor(scaling.constraints.problem, thorough=False, deadline=deadline)
        finisher = Finisher(judge_of(scaling.constraints, tol, abs_tol))
        result = finisher.finish(scaling.carry(point, source), factor, budget, deadline)
        return Quick(scaling, result, result.proved and scaling.at(result.x) is scaling)


class Refined(NamedTuple):
    """The best point among an answer and its refinements, and the feasible one of least cost."""

    best: Checked
    lowest: Checked
    doubtful: bool  # whether there was reason to find the exact answer, and it was not found
    ray: Vector | None  # a direction to test, where the walk found no minimiser


def refine(
    constraints: StackedConstraints,
    given: Checked,
    deadline: float = inf,
    faces: int = size_rules.MOST_FACES,
    *,
    exact: bool = False,
) -> Refined:
    """Walk from the face that an answer points at to the minimiser, as far as that succeeds.

    With `exact`, rounding-level residuals are not enough: the face itself must be right.
    """
    problem, tolerances = constraints.problem, (given.report.tol, given.report.abs_tol)
    exact = exact or (given.report.ok and may_be_far_off(constraints, given))
    finisher = Finisher(judge_of(constraints, *tolerances))
    budget = Budget(
        faces, unsolved=size_rules.effort_for(problem.structure).unsolved, thorough=True
    )
    result = finisher.finish(given.point, assembled_factor(problem), budget, deadline, exact)
    best = lowest = given
    if result.refined:
        point = split(problem, result.answer)
        if result.proved:  # by a bound on the projection, or by convergence
            best = assess(constraints, point, *tolerances, 0.0)
        else:
            best = assess_fully(constraints, point, *tolerances)
            best = best if best.report.ok else with_closed_gap(constraints, best)
    if (answer := finisher.lowest_answer) is not None:
        other = assess(constraints, split(problem, answer), *tolerances)
        lowest = min(given, other, key=feasible_cost)
    finished = finisher.finished and best.report.ok
    if not (finished or best.report.excess < given.report.excess):
        best = given
    doubtful = not (finished and finisher.complete) and (
        finisher.in_doubt or (best.report.ok and may_be_far_off(constraints, best))
    )
    if doubtful and best.report.ok and not finisher.in_doubt:
        return refine(constraints, best, deadline, faces, exact=True)
    return Refined(against_rounding(constraints, best), lowest, doubtful, finisher.ray)


def feasible_cost(checked: Checked) -> float:
    return checked.cost.value if checked.report.errors["feasibility"] <= ROUNDING_LEVEL else inf
