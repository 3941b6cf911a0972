"""`examine`: judge a point, finish it, and judge it again."""

from enum import Enum, auto

from qpbridge.kernels.check import Assessment, Level
from qpbridge.kernels.data import THRESHOLDS, Work
from qpbridge.kernels.finish import Finisher, Mode, Options, Step
from qpbridge.passes.orthogonalize import Orthogonalize, has_parallel_columns
from qpbridge.passes.recenter import Recentered
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.solving.config import Config
from qpbridge.verify.balance import RotatedConeScaling
from qpbridge.verify.forward_error import (
    FAR_OFF,
    REFINE,
    against_feasible_point,
    against_minimiser,
    against_minimum,
    against_rounding,
    far_off,
)
from qpbridge.verify.gap import with_closed_gap
from qpbridge.verify.kkt import assembled_factor
from qpbridge.verify.ledger import work_for
from qpbridge.verify.optimality import assess, is_feasible, judge_of
from qpbridge.verify.projection import assess_fully, with_projection

FINISHING_RUNS = THRESHOLDS["finishing_runs"]

_CONFIRMED = Level.CONFIRMED
_WITH_FLOORS = Options(Mode.CHEAP, with_floors=True)
JUDGE_ONLY, _THOROUGH = Options(Mode.JUDGE_ONLY), Options(Mode.THOROUGH)


class Goal(Enum):
    """What is wanted of a point that cheap finishing does not confirm."""

    FINISH = auto()
    FINISH_IF_PASSING = auto()  # a failing point is better left to another run
    KEEP = auto()  # the caller wants this very point, and is only told if it is far off


def examine(
    point: Point,
    source: RotatedConeScaling,
    config: Config,
    work: Work,
    goal: Goal,
    options: Options = JUDGE_ONLY,
    first: Assessment | None = None,
    runs: float = FINISHING_RUNS,
) -> Assessment:
    """Return what becomes known of a point, whose cones are scaled as in `source`, within `runs`.

    `options` are those of cheap finishing. `first` is its result, if an engine has done that.
    """
    exact = None
    if goal is Goal.KEEP and first is not None:  # which is then of a copy
        exact, first = first if first.level == _CONFIRMED else None, None
    scaling, on_engine = source.at(point.x), first is not None
    constraints, point, spent = scaling.constraints, scaling.carry(point, source), work.spent
    work.allow(runs)
    first = first or finish_cheaply(constraints, point, config, options, work)
    if first.level == _CONFIRMED and scaling.at(first.x) is scaling:
        return first.replace(scaling=scaling)
    if first.level == _CONFIRMED and first.refined and options is not _WITH_FLOORS:
        found = examine(constraints.point_of(first), scaling, config, work, goal, _WITH_FLOORS)
        return found.replace(raw=first.raw, refined=True)  # the cones needed another balance

    left = runs - (work.spent - spent) / work.run
    best = given = _judged_fully(constraints, point, first, work, runs)
    has_stopped = options is not JUDGE_ONLY and not on_engine and first.stop == Step.OUT_OF_WORK
    is_wanted = may_pass(given) if goal is Goal.KEEP else given.passes or goal is Goal.FINISH
    if given.level != _CONFIRMED and is_wanted and not has_stopped:
        work.allow(left)  # which pays for one face, however little it is
        best = exact or _finish(constraints, given)
        best = _kept(constraints, given, best) if goal is Goal.KEEP else best
    work.allow(runs)
    if (better := best.better) and (suitable := scaling.at(better.x)) is not scaling:
        better = _rescaled(better, scaling, suitable)  # an unbalanced cone hides its violation
        best = best.replace(better=better if is_feasible(better) else None)
    if (suitable := scaling.at(best.x)) is not scaling:
        best, scaling = _rescaled(best, scaling, suitable), suitable
    best = best if goal is Goal.KEEP else with_closed_gap(scaling.constraints, best)
    raw = first.raw if given.refined else given.raw
    return best.replace(scaling=scaling, raw=raw)


def may_pass(found: Assessment) -> bool:
    """Say whether a point passes, or fails only at a local scale that its own error may set."""
    return found.passes or found.errors["unshifted"] <= found.tol < found.error


def finish_cheaply(
    constraints: StackedConstraints, point: Point, config: Config, options: Options, work: Work
) -> Assessment:
    finisher = Finisher(judge_of(constraints, config.tol, config.abs_tol))
    factor = assembled_factor(constraints, work, thorough=False)
    return finisher.finish(point, factor, options, work)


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


def _judged_fully(
    constraints: StackedConstraints, point: Point, first: Assessment, work: Work, runs: float
) -> Assessment:
    """Return the better of a point and its cheap finish, with floors and a fit's projection."""
    points = [constraints.point_of(first)] * first.refined + [constraints.tidy(point)]
    found: list[Assessment] = []
    for k, each in enumerate(points):
        work.allow(runs)
        new = assess_fully(constraints, each, first.tol, first.abs_tol)
        stop = first.stop if work.left > 0.0 else Step.OUT_OF_WORK
        ray = first.ray if new.passes else None  # of a failing point, it would rarely be one
        found.append(new.replace(refined=first.refined and k == 0, stop=stop, ray=ray))
        if new.passes:
            break
    return min(found, key=lambda assessment: assessment.excess)


def _kept(constraints: StackedConstraints, given: Assessment, finished: Assessment) -> Assessment:
    """Return the given point, with what finishing it has shown."""
    if finished.level == _CONFIRMED and not given.passes:
        point, exact = map(constraints.point_of, (given, finished))
        again = assess(constraints, point, given.tol, given.abs_tol, minimiser=exact)
        given = again if (again := with_projection(constraints, again, exact)).passes else given
    if not given.passes:
        kept = given
    elif finished.reason:
        kept = given.replace(level=Level.FAILS, reason=finished.reason)
    elif finished.level == _CONFIRMED:
        kept = against_minimiser(constraints, given.replace(level=_CONFIRMED), finished)
        stricter = against_minimum(constraints, kept, finished)
        if stricter is not kept and has_parallel_columns(constraints.problem):
            kept = stricter  # since those make any change seem small
    else:
        kept = against_feasible_point(constraints, given, finished, REFINE)
    return _with_findings_of(finished, kept).replace(refined=False)


def against_distance(
    constraints: StackedConstraints, found: Assessment, *, contradicts: bool
) -> Assessment:
    """Fail an unconfirmed point that passes only because it lies far from the origin.

    There `tol` allows large errors, which show when the origin is moved to the point. A proof
    that the problem `contradicts` itself explains a violation, unless a smaller local scale shows.
    """
    excused = contradicts and found.errors["unshifted"] >= found.errors["feasibility"]
    error = found.errors["stationarity"] if excused else found.error
    most = max(FAR_OFF, found.tol)
    if found.level != Level.PASSES or error * mx.largest(found.x) <= most:
        return found
    shift = Recentered(constraints.problem, found.x)
    point = shift.forward(constraints.point_of(found))
    errors = assess(StackedConstraints(shift.problem), point, found.tol, None).errors
    violation = 0.0 if excused or is_feasible(found) else errors["feasibility"]
    if max(violation, errors["stationarity"]) <= most:
        return found
    return far_off(found, "the distance from the origin hides a larger error")


def _rescaled(best: Assessment, old: RotatedConeScaling, new: RotatedConeScaling) -> Assessment:
    """Judge a point again, in the scaling of the cones that suits it."""
    point = new.constraints.tidy(new.carry(old.constraints.point_of(best), old))
    found = assess_fully(new.constraints, point, best.tol, best.abs_tol)
    found = found.replace(level=best.level, reason=best.reason) if found.passes else found
    return _with_findings_of(best, found).replace(contradiction=None)


def _with_findings_of(other: Assessment, found: Assessment) -> Assessment:
    names = ("ray", "contradiction", "better", "stop", "refined", "is_ill_posed")
    return found.replace(**{name: getattr(other, name) for name in names})


def _finish(constraints: StackedConstraints, given: Assessment) -> Assessment:
    """Finish a point thoroughly, in variables in which no columns are nearly parallel.

    Beside a column of ones, a column of timestamps makes the optimality conditions singular in
    float64, and its terms hide the error in a fit's slope.
    """
    if not has_parallel_columns(constraints.problem):
        return finish_thoroughly(constraints, given)
    rewrite = Orthogonalize().rewrite(constraints.problem)
    other = StackedConstraints(rewrite.problem)
    start = assess_fully(other, rewrite.forward(constraints.point_of(given)), given.tol, None)
    found = finish_thoroughly(other, start)
    point = constraints.tidy(rewrite.back(other.point_of(found)))
    back = assess_fully(constraints, point, given.tol, given.abs_tol)
    back = back.replace(refined=found.refined, stop=found.stop)
    if found.passes and back.passes:
        return back.replace(level=found.level)
    best = finish_thoroughly(constraints, min(given, back, key=lambda each: each.excess))
    if best.level == Level.PASSES and not found.passes:
        return far_off(best, "nearly parallel columns hide a larger error")
    return best
