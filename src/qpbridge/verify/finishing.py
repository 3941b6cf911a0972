"""The finisher, on factors that are assembled for each face."""

from qpbridge.kernels.check import Assessment, Level
from qpbridge.kernels.data import Work
from qpbridge.kernels.finish import Finisher, Mode, Options, Step
from qpbridge.problem.answers import Point
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.verify.forward_error import against_rounding
from qpbridge.verify.gap import with_closed_gap
from qpbridge.verify.kkt import assembled_factor
from qpbridge.verify.ledger import work_for
from qpbridge.verify.optimality import judge_of
from qpbridge.verify.projection import with_projection

JUDGE_ONLY, _THOROUGH = Options(Mode.JUDGE_ONLY), Options(Mode.THOROUGH)


def finish_cheaply(
    constraints: StackedConstraints,
    point: Point,
    tol: float,
    abs_tol: float | None,
    options: Options,
    work: Work,
) -> Assessment:
    factor = assembled_factor(constraints, work, thorough=False)
    return Finisher(judge_of(constraints, tol, abs_tol)).finish(point, factor, options, work)


def finish_thoroughly(constraints: StackedConstraints, given: Assessment) -> Assessment:
    """Go from the face that a point shows to the minimiser, as far as the allowance lasts.

    Return the better of the two points, with all that was met on the way.
    """
    work, judge = work_for(constraints.problem), judge_of(constraints, given.tol, given.abs_tol)
    factor = assembled_factor(constraints, work)
    found = Finisher(judge).finish(constraints.point_of(given), factor, _THOROUGH, work)
    best = given
    if found.refined:
        work.renew()
        other = with_projection(constraints, found)
        other = other if other.passes else with_closed_gap(constraints, other)
        if other.passes and found.stop == Step.FINISHED:
            best = other.replace(level=Level.CONFIRMED, refined=True)
        elif other.excess < given.excess:
            best = other.replace(refined=True)
    return against_rounding(constraints, best).replace(
        ray=found.ray, contradiction=found.contradiction, better=found.better, stop=found.stop
    )
