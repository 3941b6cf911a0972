"""The general path: run routes, and ask for more accuracy, until an answer passes the check."""

from collections.abc import Iterable, Iterator
from itertools import chain, takewhile
from math import inf
from time import perf_counter

import numpy as np

from qpbridge.planning.adapter import Request
from qpbridge.planning.choice import choose, detours
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.search import Route
from qpbridge.problem.answers import Outcome, Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.solution import Attempt, Solution, Timings
from qpbridge.solving.config import Config
from qpbridge.solving.evidence import Evidence, nearest_point_problem, steepest_ray_problem
from qpbridge.verify.optimality import Checked

Pipelines = dict[tuple[str, tuple[str, ...]], Pipeline]

# A backend that has had this many seconds gets no further route.
PATIENCE = 30.0

# An answer that passes but is doubtful gets further attempts for this many seconds.
DOUBT = 1.0

CLAIMS_NO_SOLUTION = (Status.INFEASIBLE, Status.UNBOUNDED)


class Effort:
    """One solve of one problem. An `auxiliary` one only looks for a feasible point."""

    def __init__(
        self,
        problem: Problem,
        config: Config,
        began: float,
        *,
        auxiliary: bool = False,
        pipelines: Pipelines | None = None,
    ) -> None:
        self.problem, self.config, self.began = problem, config, began
        self.deadline = began + (inf if config.time_limit is None else config.time_limit)
        self.evidence = Evidence(problem, config, self.deadline)
        self.attempts: list[Attempt] = []
        self.backend_seconds = 0.0
        self.auxiliary = auxiliary
        self._pipelines = pipelines  # kept from one solve to the next
        self._diagnosed = auxiliary
        self._author: Attempt | None = None  # of the answer so far
        self._stopped_by_caller = False
        self._patience = inf

    def solve(self, start: Point | None) -> Solution:
        # Backends return garbage at times, and the check is what deals with it.
        with np.errstate(all="ignore"):
            routes = choose(self.config._backends, self.problem.traits, self.config._rules)
            planned = next(routes)
            if not self.evidence.find_contradiction():
                for route in self._routes(chain([planned], routes)):
                    self._try(route, start and self.evidence.limits.tidy(start))
                    start = None  # it may be what went wrong
                    if self._done:
                        break
                if not self._done and not self._stopped_by_caller:
                    self._diagnose()
            return self._solution(planned)

    @property
    def _done(self) -> bool:
        if self.auxiliary and self.evidence.feasible_point is not None:
            return True
        now = perf_counter()
        doubts = self.evidence.is_doubtful and not self.auxiliary and now < self.began + DOUBT
        return (self.evidence.is_final and not doubts) or now >= self.deadline

    def _routes(self, best: Iterable[Route]) -> Iterator[Route]:
        """Yield the best route to each backend, each followed by its detours."""
        for route in best:
            self._patience = perf_counter() + PATIENCE
            yield route
            if not self._stopped_by_caller:
                others = detours(route, self.problem.traits, self.config._rules)
                yield from takewhile(lambda _: perf_counter() < self._patience, others)

    def _try(self, route: Route, start: Point | None) -> None:
        config, kept = self.config, {} if self._pipelines is None else self._pipelines
        key = (route.backend, route.names)
        if key not in kept or [s for s, _ in kept[key].route.steps] != [s for s, _ in route.steps]:
            kept[key] = Pipeline(route)
        pipeline = kept[key]
        pipeline.backend_seconds = 0.0
        options = config.options.get(route.backend, {})
        for accuracy in pipeline.adapter.accuracies(config.tol):
            began = perf_counter()
            request = Request(
                accuracy=accuracy,
                time_limit=self.deadline - began,
                max_iter=config.max_iter,
                start=start,
                threads=config.threads,
                verbose=config.verbose,
                options=options,
            )
            outcome = pipeline.run(self.problem, request)
            # A limit of the caller's is meant to bound the work, so nothing more is spent after it.
            capped = outcome.status is Status.LIMIT and bool(config.max_iter or options)
            self._stopped_by_caller |= capped
            self._judge(route, outcome, accuracy, began, refine=config.refine and not capped)
            if self._done or outcome.status in (Status.LIMIT, Status.FAILED):
                break
            start = None if outcome.status in CLAIMS_NO_SOLUTION else outcome.point
        self.backend_seconds += pipeline.backend_seconds

    def _judge(
        self, route: Route, outcome: Outcome, accuracy: float, began: float, *, refine: bool
    ) -> None:
        evidence, claimed = self.evidence, outcome.status
        checked: Checked | None = None
        raw, refined = None, False
        if claimed in CLAIMS_NO_SOLUTION:
            evidence.weigh_certificate(outcome)
            self._diagnose()
            failure = f"claimed {claimed}, but no certificate passed the check"
        elif outcome.point is not None:
            given, checked = evidence.weigh_point(outcome.point, refine_it=refine)
            raw, refined = given.report.residuals, checked is not given
            failure = checked.report.message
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
            route.backend, route.names, status, claimed, accuracy,
            checked.report.error if checked else None,
            outcome.iterations, perf_counter() - began, message, refined, False, raw,
        )  # fmt: skip
        self.attempts.append(attempt)
        if proved in CLAIMS_NO_SOLUTION or evidence.best is None or evidence.best is checked:
            self._author = attempt
        if self.config.verbose:
            print(f"qpbridge: {' > '.join([*route.names, route.backend])}: {status} {message}")

    def _diagnose(self) -> None:
        """Compute the certificate that no backend gave, each kind once, on any backend."""
        evidence, problem = self.evidence, self.problem
        if self._diagnosed or evidence.status is not None:
            return
        self._diagnosed = True
        helper = self._helper(nearest_point_problem(problem))
        evidence.adopt(helper)
        may_fall = not (isinstance(problem, LSQ) or problem.traits.definite)
        if may_fall and evidence.status is None and evidence.feasible_point is not None:
            best = self._helper(steepest_ray_problem(evidence.limits)).best
            if best is not None:
                evidence.weigh_certificate(Outcome(Status.UNBOUNDED, best.point))

    def _helper(self, problem: Problem) -> Evidence:
        now = perf_counter()
        config = Config(
            tol=self.config.tol,
            time_limit=max(self.deadline - now, 0.0),
            memory_limit=self.config.memory_limit,
            threads=self.config.threads,
        )
        helper = Effort(problem, config, now, auxiliary=True)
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
            message = ("the time limit was reached; " if timed_out else "") + author.message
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
            z_cone=z_cone,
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
