"""One solve: the loop over the strategies, and what they have found so far."""

from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from itertools import islice
from math import inf, sqrt
from time import perf_counter
from typing import NamedTuple, TypeAlias

from qpbridge import size_rules
from qpbridge.kernels.check import Assessment, Level
from qpbridge.kernels.data import Work
from qpbridge.kernels.finish import Options, Step
from qpbridge.planning.choice import choose
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.search import Route, Rules
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, Status, is_finite
from qpbridge.problem.base import Problem
from qpbridge.problem.facts import structure_of
from qpbridge.problem.immutable import cached_property
from qpbridge.problem.solution import Solution
from qpbridge.problem.stacked import split
from qpbridge.size_rules import ESTIMATE_RUNS
from qpbridge.solving.backoff import Backoff
from qpbridge.solving.config import Config, backends_of, rules_of
from qpbridge.solving.engines import Engine, KeptEngines
from qpbridge.solving.examination import FINISHING_RUNS, JUDGE_ONLY, Goal, against_distance, examine
from qpbridge.solving.results import Record, announce, as_solution, stated_point
from qpbridge.solving.runs import FirstRoute, Run, accuracies_of, first_route, run
from qpbridge.solving.statement import Statement
from qpbridge.solving.status import NO_CERTIFICATES, is_narrow, status_of
from qpbridge.verify.balance import RotatedConeScaling
from qpbridge.verify.certificates import checked_farkas, checked_ray
from qpbridge.verify.forward_error import against_feasible_point
from qpbridge.verify.ledger import charged_to
from qpbridge.verify.optimality import ROUNDING_LEVEL, is_feasible

# An answer at rounding level that misses `abs_tol` by less than this may pass by another route.
REACHABLE_EXCESS = 30.0

CLAIMS_NO_SOLUTION = (Status.INFEASIBLE, Status.UNBOUNDED)
_OPTIMAL, _CONFIRMED = Status.OPTIMAL, Level.CONFIRMED

# A strategy is told how often it has acted. It offers its next step, with the estimated seconds.
# Those at the top of the table, which no offer could beat, act at once and return `DONE`.
Offer: TypeAlias = "tuple[float, Callable[[Solve], None] | None] | None"
Strategy: TypeAlias = "Callable[[Solve, int], Offer]"
DONE = 0.0, None


class Role(Enum):
    """What a solve is for."""

    ANSWER = auto()
    FEASIBLE_POINT = auto()
    WIDENED = auto()  # the answer to a problem whose rounded bounds have been moved out
    ESTIMATE = auto()  # a point that need not pass, since something else will judge it


class Memory:
    """What earlier solves have left for this one. `RepeatedSession` fills it in."""

    engines: KeptEngines | None = None
    warm_cones: Backoff | None = None
    repeated = False  # whether a route may pay for a set-up that later solves gain from

    def first_route(self, problem: Problem, config: Config) -> FirstRoute:
        return first_route(problem.traits, config, repeated=self.repeated)

    def pipeline(self, route: Route) -> Pipeline:
        return Pipeline(route)

    def unrefined(self, accuracies: tuple[float, ...]) -> tuple[float, ...]:
        """Return those of the accuracies that are worth a run, where answers are not refined."""
        return accuracies


class Job(NamedTuple):
    """A run to make. Without a `statement`, it is on the problem as it stands."""

    pipeline: Pipeline
    accuracies: tuple[float, ...]  # for this run, and the tighter ones
    statement: Statement | None
    start: Point | None = None
    rough: bool = False  # whether it is meant only to show the face
    rules: Rules | None = None  # if they are not the solve's own
    restatements: int = 0  # on this route so far
    unshifted: "Job | None" = None  # the same before its origin was moved


class Solve:
    """`best` and `certificates` are all that is known, and `runs` are those of backends so far."""

    best: Assessment | None = None
    certificates = NO_CERTIFICATES
    status = status_of(None)
    chosen: Run | None = None  # the run that gave the answer
    job: Job | None = None  # of the last run
    backend_seconds = 0.0
    spent_before = 0.0  # on a ledger that is shared
    engine: Engine | None = None
    engine_went_first = False
    by_engine: Assessment | None = None  # its result, which a compiled step brings along
    lowest: Assessment | None = None  # the feasible point of least cost
    repeats = False  # whether two runs have been finished to one point, which narrowly fails
    exhausted = False  # whether each independent part has had all its remedies
    other_routes: Iterator[tuple[Route, Rules]] | None = None
    backends_done = 0  # how many backends have no other route left

    def __init__(
        self,
        problem: Problem,
        config: Config,
        work: Work,
        table: Sequence[Strategy],
        memory: Memory = Memory(),  # noqa: B008  (it keeps nothing)
        start: Point | None = None,
        role: Role = Role.ANSWER,
    ) -> None:
        self.problem, self.config, self.work, self.table = problem, config, work, table
        self.memory, self.start, self.role = memory, start, role
        self.acted: dict[Strategy, int] = {}
        self.runs: list[Run] = []

    def run(self) -> "Solve":
        """Take the cheapest offer, and of equal ones the first, until none is needed or left."""
        if self._step():  # the engine, which is handed the ledger, and usually decides
            with charged_to(self.work):
                while self._step():
                    pass
                if self.start and self.status in (Status.FAILED, Status.INACCURATE):
                    self._consider_start(self.start)
        return self

    def _consider_start(self, start: Point) -> None:
        """Once time is up, the best point may be the start, or where the engine has got to."""
        if self.runs and self.work.is_late() and is_finite(start):
            found = self.consider(self.first.carried(start), self.first.scaling, Goal.KEEP)
            if found is self.best:
                self.conclude(self.runs[-1], found)
            self.is_open()

    def _step(self) -> bool:
        least, chosen, step, acted = inf, None, None, self.acted
        for strategy in self.table:
            offer = strategy(self, acted.get(strategy, 0))
            if offer is not None and offer[0] < least:
                (least, step), chosen = offer, strategy
                if not least:
                    break
        if chosen is None:
            return False
        acted[chosen] = acted.get(chosen, 0) + 1
        if step is not None:
            step(self)
        return self.is_open()

    def is_open(self) -> bool:
        """Bring `status` up to date, and say whether further work could change it."""
        best, certificates = self.best, self.certificates
        status = self.status = status_of(best, certificates)
        if status is _OPTIMAL or status is Status.UNBOUNDED:
            return False
        role, work = self.role, self.work
        if self.exhausted or not work.runs_left or (self.runs and work.is_late()):
            return False
        if status is Status.INFEASIBLE:
            return role is Role.ANSWER and is_narrow(self.problem, certificates, self.config.tol)
        if role is Role.FEASIBLE_POINT and certificates.feasible_point is not None:
            return False
        if role is Role.ESTIMATE and work.spent > self.spent_before + ESTIMATE_RUNS * work.run:
            return best is None
        if best is None:
            return True
        out_of_reach = best.error <= ROUNDING_LEVEL and best.excess > REACHABLE_EXCESS
        return not (out_of_reach or best.is_ill_posed)

    @cached_property
    def first(self) -> Statement:
        return Statement.first(self.problem, cost=self.role is not Role.FEASIBLE_POINT)

    @cached_property
    def rules(self) -> Rules:
        return rules_of(self.config)._replace(repeated=self.memory.repeated)

    @cached_property
    def _routes(self) -> tuple[list[Route], Iterator[Route]]:
        return [], choose(backends_of(self.config), self.first.problem.traits, self.rules)

    def routes(self, count: int) -> list[Route]:
        """Return the best routes to the first `count` backends. Each is searched for on demand."""
        known, rest = self._routes
        known += islice(rest, max(count - len(known), 0))
        return known[:count]

    @property
    def capped(self) -> bool:
        """Whether a run has stopped at a limit that the caller set to bound the work."""
        return any(run.capped for run in self.runs)

    def job_on(self, route: Route, rules: Rules | None = None) -> Job:
        pipeline = self.memory.pipeline(route)
        accuracies = accuracies_of(pipeline.adapter, self.config.tol, self.config.refine)
        if not self.config.refine:  # a run that is looser than tol seldom passes as it is
            accuracies = tuple(each for each in accuracies if each <= self.config.tol) or accuracies
        return Job(pipeline, accuracies, self.first, rules=rules)

    def run_job(
        self, job: Job, options: Options | None = None, engine: Engine | None = None
    ) -> None:
        """Run a backend, and check its claim. An `engine` lends its factors for finishing."""
        statement, config, work, began = job.statement, self.config, self.work, perf_counter()
        problem, shift = (statement.problem, statement.shift) if statement else (self.problem, None)
        start = shift.forward(job.start) if shift and job.start else job.start
        work.allow(inf)
        ran = run(job.pipeline, problem, config, job.accuracies[0], start, work.deadline, job.rough)
        if shift:
            ran.outcome, ran.shifted = shift.restore_outcome(ran.outcome), True
        read = ran.outcome.iterations * problem.traits.entries
        work.charge(cost := size_rules.run_cost(ran.route.seconds, read))
        self.job, self.backend_seconds = job, self.backend_seconds + ran.backend_seconds
        self.runs.append(ran)
        work.runs_left -= 1
        found = None
        if engine is not None and options is not None and ran.answer is not None:
            may_iterate = config.refine and not self.engine_went_first
            found = engine.finish_from(ran.answer, options, work, may_iterate)
        work.run = cost
        is_proved = found and (found.level == _CONFIRMED or found.certificate is not None)
        if found and is_proved and (config.refine or not found.refined):
            self.record(found)
        elif (point := ran.outcome.point) is not None:
            found = self._check_claim(job, ran, point, options, found)
        ran.seconds = perf_counter() - began
        self.conclude(ran, found)

    def _check_claim(
        self, job: Job, ran: Run, point: Point, options: Options | None, first: Assessment | None
    ) -> Assessment | None:
        scaling = (job.statement or self.first).scaling
        if ran.outcome.status in CLAIMS_NO_SOLUTION:
            is_ray = ran.outcome.status is Status.UNBOUNDED
            self.test(scaling, point, is_ray=is_ray, runs=size_rules.FULL_FINISH)
            return None
        if ran.capped or not self.config.refine:
            return self.consider(point, scaling, Goal.KEEP, first=first)
        if ran.answer is None:  # the backend has not converged, and others go first
            return self.consider(point, scaling, Goal.FINISH_IF_PASSING)
        goal = Goal.FINISH_IF_PASSING if job.rough and len(job.accuracies) > 1 else Goal.FINISH
        options = options or self.memory.first_route(self.first.problem, self.config).options
        return self.consider(point, scaling, goal, options, first)

    def consider(
        self,
        point: Point,
        source: RotatedConeScaling,
        goal: Goal,
        options: Options = JUDGE_ONLY,
        first: Assessment | None = None,
        runs: float = FINISHING_RUNS,
    ) -> Assessment:
        """Examine a point, test the candidates that this met, and keep the point if it is best."""
        self.work.run = self.work.run or size_rules.typical_run(structure_of(self.problem))
        found = examine(point, source, self.config, self.work, goal, options, first, runs)
        if found.level == _CONFIRMED and self.lowest is None and found.better is None:
            self.record(found)
            return found
        assert found.scaling is not None
        scaling, problem = found.scaling, found.scaling.constraints.problem
        if found.ray is not None:
            self.test(scaling, Point.of(problem, found.ray), is_ray=True, runs=runs)
        own = found if is_feasible(found) else None
        # For a point that fails, the remedies follow anyway.
        if found.contradiction is not None and found.passes and not own:
            self.test(scaling, split(problem, found.contradiction), is_ray=False, runs=runs)
        feasible = filter(None, (self.lowest, found.better, own))
        self.lowest = min(feasible, key=lambda other: other.value, default=None)
        if self.lowest is not None:
            found = against_feasible_point(scaling.constraints, found, self.lowest)
        contradicts = self.certificates.farkas is not None
        found = against_distance(scaling.constraints, found, contradicts=contradicts)
        self.repeats |= self.best is not None and _is_repeat(found, self.best)
        self.record(found)
        return found

    def record(self, found: Assessment) -> None:
        best = self.best
        if best is None or found.certificate is not None or not best.excess <= found.excess:
            self.best = found
        # Far along a ray any point looks feasible. Only the nearest point to the origin counts.
        counts = self.role is Role.FEASIBLE_POINT and found.certificate is None
        counts &= not found.reason
        if counts and found.errors["feasibility"] <= self.config.tol:
            self.prove(feasible_point=found.x)

    def test(self, source: RotatedConeScaling, claim: Point, *, is_ray: bool, runs: float) -> None:
        """Keep a ray or a certificate of infeasibility, if the claim makes one."""
        self.work.allow(runs)
        if is_ray and self.certificates.ray is None:
            self.prove(ray=checked_ray(source.constraints, claim.x, self.config.tol))
        elif not is_ray and self.certificates.farkas is None:
            farkas = checked_farkas(source.constraints, claim, self.config.tol)
            self.prove(farkas=source.restore_proof(farkas))

    def prove(self, **proofs: object) -> None:
        if any(proof is not None for proof in proofs.values()):
            strict = self.role in (Role.FEASIBLE_POINT, Role.WIDENED)
            self.certificates = self.certificates._replace(strict=strict, **proofs)  # type: ignore[arg-type]

    def conclude(self, run: Run, found: Assessment | None = None) -> None:
        """Give a run the status that its point, or a better one, and the certificates now have."""
        run.found = found or run.found
        known = found or (run.found and self.best)  # the run may be that of an independent block
        run.status = status_of(known, self.certificates, run.outcome.status is Status.LIMIT)
        if run.found is self.best or run.status in CLAIMS_NO_SOLUTION:
            self.chosen = run
        if self.config.verbose:
            announce(run)

    def solve_other(
        self, problem: Problem, config: Config, role: Role, known_point: Point | None = None
    ) -> "Solve":
        """Solve another problem on the same ledger, unless the point `known_point` does."""
        other, unit = Solve(problem, config, self.work, self.table, role=role), self.work.run
        other.spent_before = self.work.spent
        if known_point is not None:
            self.work.run, scaling = 0.0, other.first.scaling
            goal = Goal.FINISH_IF_PASSING if config.refine else Goal.KEEP
            other.consider(scaling.carry(known_point, None), scaling, goal)
        if other.is_open():
            other.run()
        self.backend_seconds += other.backend_seconds
        self.work.run = unit
        return other

    @property
    def stated_point(self) -> Point | None:
        best = self.best
        if best is None or best.certificate is not None:
            return None
        return stated_point(best, self.problem)

    def solution(self, began: float) -> Solution:
        status, record, runs, cause = self.status, None, self.runs, ""
        if runs and (status is Status.INACCURATE or status is Status.FAILED):
            late, at_limit = self.work.is_late(), (self.chosen or runs[-1]).status is Status.LIMIT
            gave_up = at_limit and not (self.best and self.best.reason)
            status = status_of(self.best, self.certificates, late or gave_up or self.capped)
            cause = "the time limit" if late else "" if self.work.runs_left else "max_attempts"
        if runs or self.certificates is not NO_CERTIFICATES:
            planned = "" if runs else self.routes(1)[0].backend
            known = self.chosen, self.certificates, self.backend_seconds
            record = Record(runs, *known, cause, planned)
        solution = as_solution(status, self.best, self.problem, perf_counter() - began, record)
        if self.config.verbose and not runs:
            for attempt in solution.attempts:
                announce(attempt)
        return solution


def _is_repeat(found: Assessment, other: Assessment) -> bool:
    """Say whether two points were finished to the same x, which misses by the same small error."""
    finished = all(a.refined and a.stop != Step.OUT_OF_WORK for a in (found, other))
    if found.passes or found.error > sqrt(found.tol) or not finished:
        return False
    same_x = mx.largest(found.x - other.x) <= ROUNDING_LEVEL * mx.largest(found.x)
    return same_x and 0.99 * other.excess <= found.excess <= 1.01 * other.excess
