"""The driver: runs and remedies, cheapest first, until an answer passes the check."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from math import inf
from time import perf_counter

import numpy as np

from qpbridge.passes.recenter import Recentered
from qpbridge.planning import registry
from qpbridge.planning.choice import alternative_routes, choose
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.registry import AUTO
from qpbridge.planning.search import Route, Rules, best_route
from qpbridge.problem.answers import Outcome, Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.solution import Attempt, Solution, Timings
from qpbridge.solving.config import Config
from qpbridge.solving.evidence import (
    Evidence,
    Refinement,
    nearest_point_problem,
    steepest_ray_problem,
)
from qpbridge.solving.runs import Pipelines, Run, deadline_of, run
from qpbridge.solving.statement import Statement
from qpbridge.verify.forward_error import FAR_OFF
from qpbridge.verify.optimality import Checked
from qpbridge.verify.refine import MOST_FACES, is_small

# A backend gets no further route once the planner's estimates of its runs add up to this.
BACKEND_BUDGET = 30.0

# What each remedy is taken to cost, in runs of the first route or of the backend concerned.
REFINING_STALLED, DIAGNOSIS, OTHER_ROUTES = 10.0, 15.0, 20.0

# An answer that passes but is in doubt gets this many further runs, on a large and a small problem.
SECOND_OPINIONS = (3, 30)

# An answer at rounding level that misses `abs_tol` gets this many runs to come out luckier.
MOST_LUCKY_RUNS = 10

# Each move of the origin gains the backend's digits again, and each balance of the cones some more.
MOST_RESTATEMENTS = 3

# A large problem's refinement gets a face for each of the backend's iterations, or this many.
LEAST_FACES = 10

CLAIMS_NO_SOLUTION = (Status.INFEASIBLE, Status.UNBOUNDED)


class Driver:
    """One solve of one problem. An `auxiliary` one only looks for a feasible point."""

    def __init__(
        self,
        problem: Problem,
        config: Config,
        began: float,
        *,
        auxiliary: bool = False,
        pipelines: Pipelines | None = None,
        repeated: bool = False,
        most_runs: float = inf,
    ) -> None:
        self.problem, self.config, self.began = problem, config, began
        self.deadline = deadline_of(config, began)
        with np.errstate(all="ignore"):
            self.evidence = Evidence(problem, config, self.deadline)
        self.attempts: list[Attempt] = []
        self.backend_seconds = 0.0
        self.auxiliary = auxiliary
        self._first = Statement(self.evidence.scaling, guessed=True)
        self._pipelines, self._most_runs = pipelines, most_runs
        self._rules = config._rules_if(repeated=repeated)
        self._diagnosed = auxiliary
        self._author: Attempt | None = None  # of the answer so far
        self._stopped_by_caller = False
        self._stalled: list[tuple[Run, Statement, Attempt]] = []  # still to be refined
        self._doubting_runs = self._lucky_runs = 0

    def solve(self, start: Point | None, made: Run | None = None) -> Solution:
        """`made` is a run of the first route that the compiled check could not certify."""
        # Backends return garbage at times, and the check is what deals with it.
        with np.errstate(all="ignore"):
            first, evidence = self._first, self.evidence
            routes = choose(self.config.backends, first.problem.traits, self._rules)
            planned = next(routes)
            if not evidence.find_contradiction():
                start = start and first.scaling.constraints.tidy(first.scaling.carry(start, None))
                for _ in self._steps(planned, routes, start, made):
                    if self._done:
                        break
                    self._doubting_runs += evidence.is_doubtful
                    self._lucky_runs += evidence.is_down_to_luck
                if evidence.is_doubtful and not self._stopped_by_caller:
                    self._diagnose()
                    self._find_rival()
                    evidence.end_doubt()
            return self._solution(planned)

    @property
    def _done(self) -> bool:
        evidence = self.evidence
        found = self.auxiliary and evidence.feasible_point is not None
        if found or len(self.attempts) >= self._most_runs or perf_counter() >= self.deadline:
            return True
        if evidence.is_doubtful:
            return self._doubting_runs >= SECOND_OPINIONS[is_small(self.problem)]
        return evidence.is_final or self._lucky_runs >= MOST_LUCKY_RUNS

    def _steps(
        self, planned: Route, others: Iterator[Route], start: Point | None, made: Run | None
    ) -> Iterator[None]:
        """Yield after each run or remedy. After the first route, the cheapest comes first."""
        rules = self._rules
        yield from self._runs(planned, rules, start, made)
        remedies: list[tuple[float, Callable[[], Iterator[None]]]] = []
        cost = 0.0
        for route in chain([planned], others):
            cost = max(cost, route.seconds)  # so the backends keep their order
            if route is not planned:
                remedies.append((cost, partial(self._runs, route, rules)))
            remedies.append((OTHER_ROUTES * cost, partial(self._other_routes, route)))
        remedies.append((REFINING_STALLED * planned.seconds, self._refine_stalled))
        remedies.append((DIAGNOSIS * planned.seconds, self._diagnosis))
        for _, remedy in [*sorted(remedies, key=lambda item: item[0]), (inf, self._refine_stalled)]:
            yield from remedy()

    def _other_routes(self, best: Route) -> Iterator[None]:
        spent = 0.0
        for route, rules in alternative_routes(best, self._first.problem.traits, self._rules):
            if self._stopped_by_caller or spent > BACKEND_BUDGET:
                return
            for _ in self._runs(route, rules):
                spent += route.seconds
                yield

    def _runs(
        self, route: Route, rules: Rules, start: Point | None = None, made: Run | None = None
    ) -> Iterator[None]:
        """Ask one route for more accuracy, or state the problem anew where an answer shows how."""
        base, restatements = (self._first, self._pipeline(route)), 0
        accuracies = base[1].adapter.accuracies(self.config.tol)
        if made is not None:
            accuracies = (made.accuracy, *(a for a in accuracies if a != made.accuracy))
        for accuracy in accuracies:
            statement, pipeline = base
            while True:
                ran, made = made or self._run(pipeline, statement, accuracy, start), None
                checked, status = self._judge(ran, statement), ran.outcome.status
                yield
                if ran.capped or (self._defers and status is not Status.OPTIMAL):
                    return
                start = None if status in CLAIMS_NO_SOLUTION else ran.outcome.point
                better = statement.improved(checked, self.evidence.feasible_point)
                found = better and best_route((route.backend,), better.problem.traits, rules)
                if not (better and found and restatements < MOST_RESTATEMENTS):
                    break
                statement, restatements = better, restatements + 1
                pipeline = self._pipeline(found) if better.origin is None else Pipeline(found)
                if better.origin is None:
                    base, start = (statement, pipeline), None
            if status in (Status.LIMIT, Status.FAILED):
                return

    @property
    def _defers(self) -> bool:
        """Whether a backend's failure is left until the next backend has had its turn."""
        several = self.config.backends[0] == AUTO or len(self.config.backends) > 1
        return several and not self._diagnosed and not is_small(self.problem)

    def _pipeline(self, route: Route) -> Pipeline:
        return Pipeline(route) if self._pipelines is None else self._pipelines.of(route)

    def _run(
        self, pipeline: Pipeline, statement: Statement, accuracy: float, start: Point | None
    ) -> Run:
        shift = statement.shift
        start = shift.forward(start) if shift and start else start
        ran = run(pipeline, statement.problem, self.config, accuracy, start, self.deadline)
        return ran._replace(outcome=shift.restore_outcome(ran.outcome)) if shift else ran

    def _judge(self, ran: Run, statement: Statement) -> Checked | None:
        """Weigh a run's claim, and record the attempt."""
        evidence, outcome, route = self.evidence, ran.outcome, ran.route
        self.backend_seconds += ran.backend_seconds
        self._stopped_by_caller |= ran.capped
        given, checked, postponed = None, None, False
        if outcome.status in CLAIMS_NO_SOLUTION:
            evidence.weigh_certificate(outcome, statement.scaling)
            if not self._defers:
                self._diagnose()
        elif outcome.point is not None:
            keep, converged = (
                self.config.refine and not ran.capped,
                outcome.status is Status.OPTIMAL,
            )
            later = self._tighter_first(ran) if converged else self._defers
            faces = 0 if later else self._faces(outcome)
            postponed = keep and faces == 0
            given, checked = self._weigh(ran, statement, Refinement(keep, converged, faces))
        if evidence.ray is not None:  # which needs a feasible point
            self._diagnose()
        names = (Recentered.name,) * (statement.shift is not None) + route.names
        attempt = Attempt(
            route.backend, names, Status.FAILED, outcome.status, ran.accuracy, None,
            outcome.iterations, 0.0, raw_residuals=given and given.report.residuals,
        )  # fmt: skip
        self.attempts.append(attempt)
        self._stalled += [(ran, statement, attempt)] * postponed
        self._record(attempt, outcome, given, checked)
        attempt.seconds = perf_counter() - ran.began
        return checked

    def _tighter_first(self, ran: Run) -> bool:
        """On many cones, a more accurate run is cheaper than Newton's method from face to face."""
        if not len(self.problem.cones) or is_small(self.problem):
            return False
        return ran.accuracy > min(registry.load(ran.route.backend).accuracies(self.config.tol))

    def _faces(self, outcome: Outcome) -> int:
        least = MOST_FACES if is_small(self.problem) else LEAST_FACES
        return min(max(least, outcome.iterations), MOST_FACES)

    def _weigh(self, ran: Run, statement: Statement, how: Refinement) -> tuple[Checked, Checked]:
        assert ran.outcome.point is not None
        given, checked = self.evidence.weigh_point(ran.outcome.point, statement.scaling, how)
        # Far along a ray, or where the constraints barely miss, any point looks feasible relative
        # to its own size. Only one that is as small as possible counts.
        if self.auxiliary and checked.report.errors["feasibility"] <= self.config.tol:
            self.evidence.feasible_point = checked.point.x if checked.miss <= FAR_OFF else None
        return given, checked

    def _record(
        self, attempt: Attempt, outcome: Outcome, given: Checked | None, checked: Checked | None
    ) -> None:
        evidence, claimed = self.evidence, outcome.status
        failure = "no usable point"
        if given is not None and checked is not None:
            attempt.status, failure = Status.INACCURATE, checked.report.message
            attempt.error, attempt.refined = checked.report.error, checked.point is not given.point
        elif claimed in CLAIMS_NO_SOLUTION:
            failure = f"claimed {claimed}, but no certificate passed the check"
        # A second opinion is judged on its own.
        doubting = evidence.status is Status.OPTIMAL and not (checked and checked.report.ok)
        proved = None if doubting else evidence.status
        attempt.status = proved or (Status.LIMIT if claimed is Status.LIMIT else attempt.status)
        said = f" ({attempt.backend} said: {outcome.message})" if outcome.message else ""
        attempt.message = "" if proved else failure + said
        if proved in CLAIMS_NO_SOLUTION or evidence.best is None or evidence.best is checked:
            self._author = attempt
        if self.config.verbose:
            path = " > ".join([*attempt.route, attempt.backend])
            print(f"qpbridge: {path}: {attempt.status} {attempt.message}")

    def _refine_stalled(self) -> Iterator[None]:
        while self._stalled:
            ran, statement, attempt = self._stalled.pop(0)
            how = Refinement(True, True, self._faces(ran.outcome))
            self._record(attempt, ran.outcome, *self._weigh(ran, statement, how))
            yield

    def _diagnosis(self) -> Iterator[None]:
        if not self._stopped_by_caller:
            self._diagnose()
            yield

    def _diagnose(self) -> None:
        """Compute the certificate that no backend gave, each kind once, on any backend."""
        evidence, problem = self.evidence, self.problem
        if self._diagnosed or not (evidence.status is None or evidence.is_doubtful):
            return
        self._diagnosed = True
        helper = self._helper(nearest_point_problem(problem))
        evidence.adopt(helper)
        may_fall = not (isinstance(problem, LSQ) or problem.traits.definite)
        if (
            may_fall
            and evidence.farkas is None
            and evidence.ray is None
            and evidence.feasible_point is not None
        ):
            best = self._helper(steepest_ray_problem(evidence.constraints)).best
            if best is not None:
                evidence.weigh_certificate(Outcome(Status.UNBOUNDED, best.point), evidence.scaling)

    def _find_rival(self) -> None:
        """Let the automatic backends unmask a named one's answer that is still in doubt."""
        if self.evidence.is_doubtful and not self.auxiliary and AUTO not in self.config.backends:
            self.evidence.compare_with(self._helper(self.problem, auxiliary=False))

    def _helper(self, problem: Problem, *, auxiliary: bool = True) -> Evidence:
        now = perf_counter()
        config = Config(
            tol=self.config.tol,
            time_limit=max(self.deadline - now, 0.0),
            memory_limit=self.config.memory_limit,
            threads=self.config.threads,
        )
        helper = Driver(problem, config, now, auxiliary=auxiliary)
        helper.solve(None)
        self.backend_seconds += helper.backend_seconds
        return helper.evidence

    def _solution(self, planned: Route) -> Solution:
        evidence, author = self.evidence, self._author
        status = evidence.status
        message = evidence.message
        if status is None:
            timed_out = perf_counter() >= self.deadline
            status = (
                Status.LIMIT
                if timed_out or self._stopped_by_caller
                else author.status
                if author
                else Status.INACCURATE
            )
            far_off = evidence.best and evidence.best.report.far_off
            cause = (
                far_off or (author and author.message) or "a ray was found, but no feasible point"
            )
            status = Status.INACCURATE if status is Status.OPTIMAL or far_off else status
            message = ("the time limit was reached; " if timed_out else "") + cause
        negative = self.problem.curvature.negative
        if negative:
            note = f"P has negative curvature of {negative:.1e} of its largest, taken as rounding"
            message = f"{message}; {note}" if message else note
        best = None if status in CLAIMS_NO_SOLUTION else evidence.best
        x, y, z, z_box, z_cone = (part + 0.0 for part in best.point.parts) if best else [None] * 5
        return Solution(
            status=status,
            x=x,
            objective=best.report.objective if best else None,
            y=y,
            z=z,
            z_box=z_box,
            z_cone=z_cone if z_cone is None else evidence.scaling.restore(z_cone),
            residuals=best.report.residuals if best else None,
            certificate=evidence.certificate,
            backend=author.backend if author else planned.backend,
            route=author.route if author else (),
            attempts=tuple(self.attempts),
            timings=Timings(perf_counter() - self.began, self.backend_seconds),
            message=message,
            names=self.problem.names,
            _cone_sizes=tuple(self.problem.cones.sizes.tolist()),
            _labels=self.problem.labels or None,
        )
