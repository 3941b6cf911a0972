"""The table of strategies, and those that come before any remedy."""

from time import perf_counter

from qpbridge import size_rules
from qpbridge.kernels.check import Assessment, Level
from qpbridge.kernels.data import Work
from qpbridge.kernels.finish import Mode, Options
from qpbridge.planning.registry import AUTO
from qpbridge.problem.base import Problem
from qpbridge.problem.facts import has_cones, structure_of
from qpbridge.problem.stacked import split
from qpbridge.solving import remedies
from qpbridge.solving.backoff import Backoff
from qpbridge.solving.config import Config, backends_of, is_built_in
from qpbridge.solving.engines import engine_for
from qpbridge.solving.examination import FINISHING_RUNS, Goal, finish_cheaply
from qpbridge.solving.loop import DONE, Job, Offer, Role, Solve, Strategy
from qpbridge.solving.sparse_engine import KeptSparseEngine
from qpbridge.verify.certificates import contradiction
from qpbridge.verify.ledger import charged_to, in_force

_CONFIRMED, _WARM = Level.CONFIRMED, Options(Mode.CHEAP, warm=True)


def engine(solve: Solve, count: int) -> Offer:
    """Solve by a built-in engine: the kept one from its last face, or a fresh one."""
    if count:
        return None
    kept, start, found = solve.memory.engines, solve.start, solve.by_engine
    own, goes_first = engine_for(solve.problem, solve.config, kept)
    solve.engine, solve.engine_went_first = own, goes_first
    if own is not None and goes_first and not (found or solve.work.is_late()):
        if start is not None and not (kept and kept.warm is own):
            own.start_from(start)
        found = solve.by_engine = own.solve({}, solve.work)
    if found is not None and (found.passes or found.certificate is not None):
        solve.record(found)
    elif found is not None and found.x is not None:
        _examine_answer(solve, found)
    if found is not None and found.contradiction is None and solve.best is None:
        if solve.work.is_late():
            solve.start = split(solve.problem, found.answer)
        elif kept is not None and kept.sparse is not None:
            kept.sparse.note_failure()
    if kept is not None:
        goes_on = solve.best is not None or (found is not None and solve.work.is_late())
        kept.warm = own if goes_first and goes_on else None
    return DONE


def _examine_answer(solve: Solve, found: Assessment) -> None:
    """Treat an unconfirmed answer as a backend's. Unless it then passes, a route takes over."""
    with charged_to(solve.work):
        best = solve.consider(split(solve.problem, found.answer), solve.first.scaling, Goal.FINISH)
    solve.best = (
        best.replace(method=found.method, iterations=found.iterations) if best.passes else None
    )


def warm_cones(solve: Solve, count: int) -> Offer:
    """Finish the last step's answer for the new data. No engine takes cones."""
    if count or solve.start is None or not _is_automatic(config := solve.config):
        return None
    backoff, work = _backoff_of_warm_cones(solve), solve.work
    if backoff is None or work.is_late():
        return DONE
    work.run = size_rules.typical_run(structure_of(solve.problem))
    work.allow(FINISHING_RUNS)
    scaling = solve.first.scaling.at((start := solve.first.carried(solve.start)).x)
    start = scaling.carry(start, solve.first.scaling)
    found = finish_cheaply(scaling.constraints, start, config, _WARM, work)
    if found.level == _CONFIRMED and scaling.at(found.x) is scaling:
        solve.record(found.replace(scaling=scaling))
    else:
        backoff.note_failure()
    return DONE


def _is_automatic(config: Config) -> bool:
    return backends_of(config)[0] == AUTO and is_built_in(config)


def _backoff_of_warm_cones(solve: Solve) -> Backoff | None:
    """Return it, if this step may start from the last answer."""
    backoff = solve.memory.warm_cones
    applies = solve.start and has_cones(solve.problem) and solve.config.refine
    return backoff if applies and backoff and backoff.may_try() else None


def first_route(solve: Solve, count: int) -> Offer:
    """Run the route that `plan` shows, unless a single constraint rules out every x."""
    if count:
        return None
    problem, config, memory, own = solve.problem, solve.config, solve.memory, solve.engine
    statement, start = None, solve.start
    backoff: Backoff | KeptSparseEngine | None = None
    if has_cones(problem):
        statement = solve.first
        problem, start = statement.problem, statement.carried(start) if start else None
        backoff = None if _is_automatic(config) else _backoff_of_warm_cones(solve)
    elif memory.engines and memory.engines.sparse and own and not solve.engine_went_first:
        backoff = memory.engines.sparse
    first = memory.first_route(problem, config)
    if first.may_contradict and (proof := contradiction(solve.first.scaling.constraints)):
        solve.prove(farkas=proof[0], cause=proof[1])
        return DONE
    # The finisher corrects a wrong face for less than a backend's last digits cost.
    is_cheap = own is not None or backoff is not None
    is_likely = first.suits_a_rough_run and not (statement and statement.scaling.rotated)
    rough = config.refine and (is_cheap or is_likely)
    accuracies = first.rough if is_cheap else first.rough_if_large
    one_of_many = memory.engines is not None and (rough or statement is None)
    options = first.options_if_repeated if one_of_many else first.options
    pipeline = memory.pipeline(first.route)
    if not rough:
        accuracies = first.accuracies if config.refine else memory.unrefined(first.unrefined)
    solve.run_job(Job(pipeline, accuracies, statement, start, rough), options, own)
    if backoff is not None and not (solve.best and solve.best.level == _CONFIRMED):
        backoff.note_failure()
    return DONE


STRATEGIES: tuple[Strategy, ...] = (
    engine,
    warm_cones,
    first_route,
    remedies.wider_bounds,
    remedies.narrow_contradiction,
    remedies.nearest_point,
    remedies.steepest_ray,
    remedies.orthogonal_columns,
    remedies.restatement,
    remedies.accuracy,
    remedies.full_run,
    remedies.independent_blocks,
    remedies.other_backend,
    remedies.full_finish,
    remedies.other_route,
)


def new_solve(problem: Problem, config: Config, role: Role = Role.ANSWER) -> Solve:
    """Return a solve for those who need more than a `Solution`, on the ledger in force if any."""
    work = in_force.get() or Work(config.time_limit, perf_counter(), config.max_attempts)
    return Solve(problem, config, work, STRATEGIES, role=role)
