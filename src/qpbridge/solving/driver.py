"""The general path: run routes, and ask for more accuracy, until an answer passes the check."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from math import inf
from time import perf_counter

import numpy as np

from qpbridge.passes.recenter import Recentered
from qpbridge.planning.adapter import Request
from qpbridge.planning.choice import alternative_routes, choose
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.registry import AUTO
from qpbridge.planning.search import Route, Rules, best_route
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Outcome, Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Vector
from qpbridge.problem.solution import Attempt, Solution, Timings
from qpbridge.solving.config import Config
from qpbridge.solving.evidence import Evidence, nearest_point_problem, steepest_ray_problem
from qpbridge.verify.balance import NOTABLE, RotatedConeScaling
from qpbridge.verify.optimality import Checked

Pipelines = dict[tuple[str, tuple[str, ...]], Pipeline]

# A backend gets no further route once the planner's estimates of its runs add up to this.
BACKEND_BUDGET = 30.0

# An answer that passes but is doubtful gets further runs: this many, or more within this estimate.
SECOND_OPINIONS = 3
DOUBT_BUDGET = 0.15

# An answer at rounding level that misses `abs_tol` gets this many runs to come out luckier.
MOST_LUCKY_RUNS = 10

# Each move of the origin gains the backend's digits again, and each balance of the cones some more.
MOST_RESTATEMENTS = 3

# Moving the origin is worth a run where it takes away this much of the terms.
FAR_FROM_ORIGIN = 1e3

CLAIMS_NO_SOLUTION = (Status.INFEASIBLE, Status.UNBOUNDED)


@dataclass(frozen=True, eq=False)
class Statement:
    """The problem as a route gets it: with its cones balanced, and perhaps from another origin."""

    scaling: RotatedConeScaling
    origin: Vector | None = None

    @cached_property
    def shift(self) -> Recentered | None:
        return None if self.origin is None else Recentered(self.scaling.limits.problem, self.origin)

    @property
    def problem(self) -> Problem:
        return self.scaling.limits.problem if self.shift is None else self.shift.problem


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
        most_runs: float = inf,
    ) -> None:
        self.problem, self.config, self.began = problem, config, began
        self.deadline = began + (inf if config.time_limit is None else config.time_limit)
        with np.errstate(all="ignore"):
            self.evidence = Evidence(problem, config, self.deadline)
        self._first = Statement(self.evidence.scaling)
        self.attempts: list[Attempt] = []
        self.backend_seconds = 0.0
        self.auxiliary = auxiliary
        self._pipelines = {} if pipelines is None else pipelines  # kept from one solve to the next
        self._diagnosed = auxiliary
        self._author: Attempt | None = None  # of the answer so far
        self._stopped_by_caller = False
        self._lucky_runs, self._most_runs = 0, most_runs
        self._doubted: list[float] = []  # the estimate of each run that left the answer in doubt

    def solve(self, start: Point | None) -> Solution:
        # Backends return garbage at times, and the check is what deals with it.
        with np.errstate(all="ignore"):
            first = self._first
            routes = choose(self.config._backends, first.problem.traits, self.config._rules)
            planned = next(routes)
            if not self.evidence.find_contradiction():
                start = start and first.scaling.limits.tidy(first.scaling.carry(start, None))
                runs = chain([self._runs(planned, start)], (self._runs(r, None) for r in routes))
                for route in chain.from_iterable(runs):
                    if self._done:
                        break
                    self._doubted += [route.seconds] * self.evidence.is_doubtful
                    self._lucky_runs += self.evidence.is_down_to_luck
                if not self._stopped_by_caller and (not self._done or self.evidence.is_doubtful):
                    self._diagnose()
                    self._find_rival()
            return self._solution(planned)

    @property
    def _done(self) -> bool:
        found = self.auxiliary and self.evidence.feasible_point is not None
        if found or len(self.attempts) >= self._most_runs:
            return True
        affordable = len(self._doubted) < SECOND_OPINIONS or sum(self._doubted) < DOUBT_BUDGET
        doubts = affordable and not self.auxiliary and self.evidence.is_doubtful
        final = self.evidence.is_final or self._lucky_runs >= MOST_LUCKY_RUNS
        return (final and not doubts) or perf_counter() >= self.deadline

    def _runs(self, best: Route, start: Point | None) -> Iterator[Route]:
        """Run one backend by each route and at each accuracy, and yield after each run."""
        rules, spent = self.config._rules, 0.0
        others = alternative_routes(best, self._first.problem.traits, rules)
        for route, own_rules in chain([(best, rules)], others):
            for ran in self._runs_by(route, own_rules, start if route is best else None):
                spent += ran.seconds
                yield ran
                if self._stopped_by_caller or spent > BACKEND_BUDGET:
                    return

    def _runs_by(self, route: Route, rules: Rules, start: Point | None) -> Iterator[Route]:
        """Ask for more accuracy, or state the problem anew where an answer shows how."""
        base, restatements = (self._first, self._pipeline(route, self._first)), 0
        for accuracy in base[1].adapter.accuracies(self.config.tol):
            statement, pipeline = base
            while True:
                outcome, checked = self._run(pipeline, statement, accuracy, start)
                yield pipeline.route
                start = None if outcome.status in CLAIMS_NO_SOLUTION else outcome.point
                better = self._restated(statement, checked)
                found = better and best_route((route.backend,), better.problem.traits, rules)
                if not (better and found and restatements < MOST_RESTATEMENTS):
                    break
                statement, pipeline = better, self._pipeline(found, better)
                restatements += 1
                if better.origin is None:
                    base, start = (statement, pipeline), None
            if outcome.status in (Status.LIMIT, Status.FAILED):
                return

    def _restated(self, last: Statement, checked: Checked | None) -> Statement | None:
        """Return a statement that suits the last run's answer notably better, if there is one."""
        scaling = last.scaling if checked is None else last.scaling.at(checked.point.x)
        if last is self._first and (priced := last.scaling.by_cost()) is not last.scaling:
            # A backend stops short of an answer that lies far out on a parabola.
            scaling = priced if (NOTABLE * priced.gains >= scaling.gains).all() else scaling
        if scaling is not last.scaling:
            return Statement(scaling)
        x = self.evidence.feasible_point if checked is None else checked.point.x
        if x is None:
            return None
        left = 1.0 if checked is None else min(1.0, checked.local_scale * mx.largest(x))
        moved = x if last.origin is None else x - last.origin
        return Statement(scaling, x) if mx.largest(moved) > FAR_FROM_ORIGIN * left else None

    def _pipeline(self, route: Route, statement: Statement) -> Pipeline:
        if statement.origin is not None:
            return Pipeline(route)
        kept, key = self._pipelines, (route.backend, route.names)
        if key not in kept or [s for s, _ in kept[key].route.steps] != [s for s, _ in route.steps]:
            kept[key] = Pipeline(route)
        return kept[key]

    def _run(
        self, pipeline: Pipeline, statement: Statement, accuracy: float, start: Point | None
    ) -> tuple[Outcome, Checked | None]:
        config, route, began, shift = self.config, pipeline.route, perf_counter(), statement.shift
        options = config.options.get(route.backend, {})
        request = Request(
            accuracy=accuracy,
            time_limit=self.deadline - began,
            max_iter=config.max_iter,
            start=shift.forward(start) if shift and start else start,
            threads=config.threads,
            verbose=config.verbose,
            options=options,
        )
        pipeline.backend_seconds = 0.0
        outcome = pipeline.run(statement.problem, request)
        outcome = shift.restore_outcome(outcome) if shift else outcome
        self.backend_seconds += pipeline.backend_seconds
        # A limit of the caller's is meant to bound the work, so nothing more is spent after it.
        capped = outcome.status is Status.LIMIT and bool(config.max_iter or options)
        self._stopped_by_caller |= capped
        refine = config.refine and not capped
        return outcome, self._judge(route, statement, outcome, accuracy, began, refine=refine)

    def _judge(
        self,
        route: Route,
        statement: Statement,
        outcome: Outcome,
        accuracy: float,
        began: float,
        *,
        refine: bool,
    ) -> Checked | None:
        names = (Recentered.name,) * (statement.shift is not None) + route.names
        evidence, claimed = self.evidence, outcome.status
        checked: Checked | None = None
        raw, refined = None, False
        if claimed in CLAIMS_NO_SOLUTION:
            evidence.weigh_certificate(outcome, statement.scaling)
            self._diagnose()
            failure = f"claimed {claimed}, but no certificate passed the check"
        elif outcome.point is not None:
            given, checked = evidence.weigh_point(
                outcome.point, statement.scaling, refine_it=refine
            )
            raw, refined = given.report.residuals, checked.point is not given.point
            failure = checked.report.message
            if evidence.ray is not None:
                self._diagnose()
            # Far along a ray, or where the constraints barely miss, any point looks feasible
            # relative to its own size. Only one that is as small as possible counts.
            if self.auxiliary and checked.report.errors["feasibility"] <= self.config.tol:
                evidence.feasible_point = checked.point.x
        else:
            failure = "no usable point"
        # A second opinion is judged on its own.
        doubting = evidence.status is Status.OPTIMAL and not (checked and checked.report.ok)
        proved = None if doubting else evidence.status
        status = proved or (
            Status.LIMIT
            if claimed is Status.LIMIT
            else Status.INACCURATE
            if checked
            else Status.FAILED
        )
        said = f"{route.backend} said: {outcome.message}" if outcome.message else ""
        message = "" if proved else f"{failure} ({said})" if said else failure
        attempt = Attempt(
            route.backend, names, status, claimed, accuracy,
            checked.report.error if checked else None,
            outcome.iterations, perf_counter() - began, message, refined, False, raw,
        )  # fmt: skip
        self.attempts.append(attempt)
        if proved in CLAIMS_NO_SOLUTION or evidence.best is None or evidence.best is checked:
            self._author = attempt
        if self.config.verbose:
            print(f"qpbridge: {' > '.join([*names, route.backend])}: {status} {message}")
        return checked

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
            best = self._helper(steepest_ray_problem(evidence.limits)).best
            if best is not None:
                evidence.weigh_certificate(Outcome(Status.UNBOUNDED, best.point), evidence.scaling)

    def _find_rival(self) -> None:
        """Let the automatic backends unmask a named one's answer that is still in doubt."""
        if self.evidence.is_doubtful and not self.auxiliary and AUTO not in self.config._backends:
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
            assert author is not None
            timed_out = perf_counter() >= self.deadline
            status = Status.LIMIT if timed_out or self._stopped_by_caller else author.status
            far_off = evidence.best and evidence.best.report.far_off
            cause = far_off or author.message or "a ray was found, but no feasible point"
            status = Status.INACCURATE if status is Status.OPTIMAL or far_off else status
            message = ("the time limit was reached; " if timed_out else "") + cause
        negative = self.problem._curvature.negative
        if negative:
            note = f"P has negative curvature of {negative:.1e} of its largest, taken as rounding"
            message = f"{message}; {note}" if message else note
        best = None if status in CLAIMS_NO_SOLUTION else evidence.best
        x, y, z, z_box, z_cone = (part + 0.0 for part in best.point._parts) if best else [None] * 5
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
        )
