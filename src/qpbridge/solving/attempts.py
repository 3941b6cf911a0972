"""The general path: run routes, and ask for more accuracy, until an answer passes the check."""

from collections.abc import Iterator
from math import inf
from time import perf_counter

import numpy as np

from qpbridge.planning.adapter import Request
from qpbridge.planning.choice import choose
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.search import Route, find_route
from qpbridge.problem.answers import Outcome, Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import UnsupportedError
from qpbridge.problem.solution import Attempt, Solution, Timings
from qpbridge.solving.config import Config
from qpbridge.solving.evidence import Evidence, nearest_point_problem
from qpbridge.verify.optimality import Checked

CLAIMS_NO_SOLUTION = (Status.INFEASIBLE, Status.UNBOUNDED)


class Effort:
    """One solve of one problem. An `auxiliary` one only looks for a feasible point."""

    def __init__(
        self, problem: Problem, config: Config, began: float, *, auxiliary: bool = False
    ) -> None:
        self.problem, self.config, self.began = problem, config, began
        self.deadline = began + (inf if config.time_limit is None else config.time_limit)
        self.evidence = Evidence(problem, config, self.deadline)
        self.attempts: list[Attempt] = []
        self.backend_seconds = 0.0
        self.auxiliary = auxiliary
        self._feasibility_asked = auxiliary
        self._author: Attempt | None = None  # of the answer so far
        self._stopped_by_caller = False

    def solve(self, start: Point | None) -> Solution:
        # Backends return garbage at times, and the check is what deals with it.
        with np.errstate(all="ignore"):
            routes = choose(self.config._backends, self.problem.traits, self.config._rules)
            if not self.evidence.find_contradiction():
                for route in self._routes(routes):
                    self._try(route, start)
                    if self._done:
                        break
                if not self._done and not self._stopped_by_caller:
                    self._settle_feasibility()
            return self._solution(routes[0])

    @property
    def _done(self) -> bool:
        if self.auxiliary and self.evidence.feasible_point is not None:
            return True
        return self.evidence.status is not None or perf_counter() >= self.deadline

    def _routes(self, best: list[Route]) -> Iterator[Route]:
        """Yield the best route to each backend, then those that do without one of its passes."""
        yield from best
        tried = {(route.backend, frozenset(route.names)) for route in best}
        rules = self.config._rules
        for route in best:
            for name in route.names:
                if self._stopped_by_caller:
                    return
                avoiding = rules._replace(avoid=frozenset({name}))
                other = find_route(route.backend, self.problem.traits, avoiding)
                if (
                    isinstance(other, Route)
                    and (other.backend, frozenset(other.names)) not in tried
                ):
                    tried.add((other.backend, frozenset(other.names)))
                    yield other

    def _try(self, route: Route, start: Point | None) -> None:
        config, pipeline = self.config, Pipeline(route)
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
        refined = False
        if claimed in CLAIMS_NO_SOLUTION:
            evidence.weigh_certificate(outcome)
            if evidence.status is None:
                self._settle_feasibility()
            failure = f"claimed {claimed}, but no certificate passed the check"
        elif outcome.point is not None:
            checked, refined = evidence.weigh_point(outcome.point, refine_it=refine)
            failure = checked.report.message
            # Far along a ray, or where the constraints barely miss, any point looks feasible
            # relative to its own size. Only one that is as small as possible counts.
            if self.auxiliary and checked.report.errors["feasibility"] <= self.config.tol:
                evidence.feasible_point = checked.point.x
        else:
            failure = "no usable point"
        status = evidence.status or (
            Status.LIMIT
            if claimed is Status.LIMIT
            else Status.INACCURATE
            if checked
            else Status.FAILED
        )
        said = f"{route.backend} said: {outcome.message}" if outcome.message else ""
        message = "" if evidence.status else f"{failure} ({said})" if said else failure
        attempt = Attempt(
            route.backend, route.names, status, claimed, accuracy,
            checked.report.error if checked else None,
            outcome.iterations, perf_counter() - began, message, refined,
        )  # fmt: skip
        self.attempts.append(attempt)
        if evidence.status or evidence.best is None or evidence.best is checked:
            self._author = attempt
        if self.config.verbose:
            print(f"qpbridge: {' > '.join([*route.names, route.backend])}: {status} {message}")

    def _settle_feasibility(self) -> None:
        """Find a feasible point or a Farkas certificate, once, where the backend gave neither."""
        if self._feasibility_asked:
            return
        self._feasibility_asked = True
        now = perf_counter()
        config = Config(
            tol=self.config.tol,
            time_limit=max(self.deadline - now, 0.0),
            memory_limit=self.config.memory_limit,
            threads=self.config.threads,
        )
        helper = Effort(nearest_point_problem(self.evidence.limits), config, now, auxiliary=True)
        try:
            helper.solve(None)
        except UnsupportedError:
            return
        self.backend_seconds += helper.backend_seconds
        self.evidence.adopt(helper.evidence)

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
        )
