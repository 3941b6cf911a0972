"""The runs of one solve, and the record of what each gave."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from time import perf_counter
from typing import NamedTuple

from qpbridge import size_rules
from qpbridge.passes.recenter import Recentered
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.search import Route, Rules
from qpbridge.problem.answers import Outcome, Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.blocks import Part
from qpbridge.problem.solution import Attempt
from qpbridge.solving.config import Config
from qpbridge.solving.evidence import Evidence, Refinement
from qpbridge.solving.runs import Pipelines, Run, announce, deadline_of, run
from qpbridge.solving.statement import Statement
from qpbridge.verify.optimality import Checked
from qpbridge.verify.refine import NO_BUDGET, Quick, first_budget, refine_quickly

CLAIMS_NO_SOLUTION = (Status.INFEASIBLE, Status.UNBOUNDED)


class Role(Enum):
    """What a solve is for."""

    ANSWER = auto()
    FEASIBLE_POINT = auto()
    WIDENED = auto()  # the answer to a problem whose rounded bounds have been moved out


class FirstTry(NamedTuple):
    """A session's run of the first route, and what the finisher made of it."""

    ran: Run
    quick: Quick | None
    pipeline: Pipeline


class Job(NamedTuple):
    """A run to make."""

    statement: Statement
    pipeline: Pipeline
    rules: Rules
    accuracies: tuple[float, ...]  # for this run, and the tighter ones
    start: Point | None = None
    restatements: int = 0  # on this route so far
    unshifted: "Job | None" = None  # the same before its origin was moved


class Trial(NamedTuple):
    job: Job
    ran: Run
    checked: Checked | None


class Trials:
    """Makes runs, and gives what they claim to the evidence.

    `solve_other` runs the driver on another problem.
    """

    def __init__(
        self,
        statement: Statement,
        config: Config,
        began: float,
        solve_other: Callable[[Problem, Config, Role, Point | None], "Trials"],
        *,
        role: Role,
        pipelines: Pipelines | None,
    ) -> None:
        self.first, self.problem, self.config = statement, statement.scaling.stated, config
        self.deadline = deadline_of(config, began)
        self.evidence = Evidence(statement.scaling, config, self.deadline)
        self.evidence.forgiving = role is Role.ANSWER
        self.effort = size_rules.effort_for(self.problem.structure)
        self._role, self.auxiliary = role, role is Role.FEASIBLE_POINT
        self.attempts: list[Attempt] = []
        self.author: Attempt | None = None  # of the answer so far
        self.last: Trial | None = None
        self.backend_seconds = 0.0
        self.stopped_by_caller = False
        self.runs_in_doubt = 0
        self._pipelines, self._solve_other = pipelines, solve_other

    def pipeline(self, route: Route) -> Pipeline:
        return Pipeline(route) if self._pipelines is None else self._pipelines.of(route)

    def job(self, route: Route, rules: Rules, start: Point | None = None) -> Job:
        """Return the first run on a route."""
        pipeline = self.pipeline(route)
        return Job(self.first, pipeline, rules, pipeline.adapter.accuracies(self.config.tol), start)

    def run(self, job: Job) -> None:
        shift, config, quick = job.statement.shift, self.config, None
        start = shift.forward(job.start) if shift and job.start else job.start
        if self.evidence.is_doubtful:
            self.runs_in_doubt += 1
        ran = run(
            job.pipeline, job.statement.problem, config, job.accuracies[0], start, self.deadline
        )
        ran = ran._replace(outcome=shift.restore_outcome(ran.outcome)) if shift else ran
        if ran.answer is not None:
            quick = self._first_try(job.statement, ran.answer)
        self.weigh(job, ran, quick)

    def accepts(self, point: Point) -> bool:
        """Say whether a point of the stated problem, refined, passes and leaves no doubt."""
        config, scaling = self.config, self.first.scaling
        point = scaling.carry(point, None)
        quick = self._first_try(self.first, point)
        self.evidence.weigh_point(point, scaling, Refinement(config.refine, 0), quick)
        return self.evidence.status is Status.OPTIMAL and not self.evidence.is_doubtful

    def weigh(self, job: Job, ran: Run, quick: Quick | None) -> None:
        """Weigh a run's claim, and record the attempt."""
        evidence, outcome, route, statement = self.evidence, ran.outcome, ran.route, job.statement
        self.backend_seconds += ran.backend_seconds
        self.stopped_by_caller |= ran.capped
        given, checked = None, None
        if outcome.status in CLAIMS_NO_SOLUTION:
            evidence.weigh_certificate(outcome, statement.scaling)
        elif outcome.point is not None:
            how = Refinement(self.config.refine and not ran.capped, self._faces(job, outcome))
            given, checked = evidence.weigh_point(outcome.point, statement.scaling, how, quick)
            # Far along a ray any point looks feasible. Only one that is near the origin counts.
            if self.auxiliary and checked.report.errors["feasibility"] <= self.config.tol:
                evidence.feasible_point = checked.point.x
        names = route.names if statement.shift is None else (Recentered.name, *route.names)
        attempt = Attempt(
            route.backend, names, Status.FAILED, outcome.status, ran.accuracy, None,
            outcome.iterations, perf_counter() - ran.began,
            raw_residuals=given.report.residuals if given else None,
        )  # fmt: skip
        if given is not None and checked is not None:
            attempt.error, attempt.refined = checked.report.error, checked.point is not given.point
        self.attempts.append(attempt)
        self.last = Trial(job, ran, checked)
        self.record()

    def record(self) -> None:
        """Give the last attempt the status that the evidence has for it now."""
        assert self.last is not None
        evidence, attempt, checked = self.evidence, self.attempts[-1], self.last.checked
        outcome, unproved, failure = self.last.ran.outcome, Status.FAILED, "no usable point"
        if checked is not None:
            unproved, failure = Status.INACCURATE, checked.report.message
        elif outcome.status in CLAIMS_NO_SOLUTION:
            failure = f"claimed {outcome.status}, but no certificate passed the check"
        # A second opinion is judged on its own.
        doubting = evidence.status is Status.OPTIMAL and not (checked and checked.report.ok)
        proved = None if doubting else evidence.status
        attempt.status = proved or (Status.LIMIT if outcome.status is Status.LIMIT else unproved)
        said = f" ({attempt.backend} said: {outcome.message})" if outcome.message else ""
        attempt.message = "" if proved else failure + said
        if proved in CLAIMS_NO_SOLUTION or evidence.best is None or evidence.best is checked:
            self.author = attempt
        if self.config.verbose:
            announce(attempt)

    def adopt(self, other: "Trials", point: Point) -> None:
        """Weigh the answer that another solve has found, as a point of this problem."""
        scaling = self.first.scaling
        self.evidence.weigh_point(scaling.carry(point, None), scaling, Refinement(True, 0))
        if self.evidence.status is Status.OPTIMAL:
            self.attempts += other.attempts
            self.author = other.author

    def adopt_parts(self, parts: Sequence[tuple[Part, "Trials"]]) -> None:
        for _, trials in parts:
            self.attempts += trials.attempts
            self.stopped_by_caller |= trials.stopped_by_caller
        stopped = self.stopped_by_caller or perf_counter() >= self.deadline
        self.evidence.adopt_parts([(part, t.evidence) for part, t in parts], stopped=stopped)
        # The answer is that of the part that was not optimal, or else needed the most runs.
        ranked = ((t.evidence.status is not Status.OPTIMAL, len(t.attempts), t) for _, t in parts)
        self.author = max(ranked, key=lambda item: item[:2])[2].author or self.author

    def helper(self, problem: Problem) -> Evidence:
        """Return what the automatic backends find out about another problem."""
        config = self.config
        other = Config(tol=config.tol, memory_limit=config.memory_limit, threads=config.threads)
        return self.part(problem, other, role=Role.FEASIBLE_POINT).evidence

    def part(
        self,
        problem: Problem,
        config: Config,
        at_hand: Point | None = None,
        *,
        role: Role | None = None,
    ) -> "Trials":
        """Solve another problem in the time that is left, unless the point `at_hand` does."""
        left = Config(time_limit=max(self.deadline - perf_counter(), 0.0), warm_start=None)
        other = self._solve_other(problem, config.overridden_by(left), role or self._role, at_hand)
        self.backend_seconds += other.backend_seconds
        return other

    def _first_try(self, statement: Statement, point: Point) -> Quick:
        budget = (
            first_budget(self.problem.structure, repeated=False)
            if self.config.refine
            else NO_BUDGET
        )
        tolerances = self.config.tol, self.config.abs_tol
        return refine_quickly(statement.scaling, point, budget, *tolerances, self.deadline)

    def is_rough(self, job: Job) -> bool:
        """Say whether a run was meant only to show the face."""
        return job.accuracies[0] > job.pipeline.adapter.accuracies(self.config.tol)[0]

    def _faces(self, job: Job, outcome: Outcome) -> int:
        """Return the budget for a point that does not pass: none, if a tighter run is cheaper."""
        expensive = self.problem.has_cones and not self.effort.cheap_faces
        if (
            outcome.status is Status.OPTIMAL
            and len(job.accuracies) > 1
            and (expensive or self.is_rough(job))
        ):
            return 0
        return min(max(self.effort.faces, outcome.iterations), size_rules.MOST_FACES)
