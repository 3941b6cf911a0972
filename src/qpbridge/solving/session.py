"""The one way from a problem to its solution, for `solve`, `prepare` and batches.

1. A built-in engine solves it, if the settings allow one and `engine_for` finds one.
2. Otherwise, or if that fails, the first route runs, and the finisher makes its answer exact.
3. What the judge has not settled by then goes to the driver.
"""

from math import inf
from time import perf_counter

import numpy as np

from qpbridge.kernels.finish import Result
from qpbridge.planning.pipeline import Pipeline
from qpbridge.problem.answers import Point, Status, sizes
from qpbridge.problem.base import Problem
from qpbridge.problem.solution import Solution
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.solving.config import Config
from qpbridge.solving.driver import Driver
from qpbridge.solving.engines import Engine, KeptEngines, engine_for
from qpbridge.solving.results import as_solution, point_of
from qpbridge.solving.runs import Pipelines, Run, announce, deadline_of, first_route, run
from qpbridge.solving.statement import Statement
from qpbridge.solving.trials import FirstTry
from qpbridge.verify.refine import refine_quickly

_OPTIMAL, _NO_CHANGES = Status.OPTIMAL, dict[str, object]()


class Session:
    """Solves one problem. `RepeatedSession` fills in what is kept between many."""

    kept: KeptEngines | None = None
    pipelines: Pipelines | None = None
    repeated = False  # whether a route may pay for a set-up that later solves gain from
    warm: Engine | None = None  # the engine that found the last answer, and goes on from there

    def __init__(self, config: Config) -> None:
        self.config = config

    def solve(
        self, problem: Problem, start: Point | None, began: float, *, tried: bool = False
    ) -> Solution:
        """`tried` says that the engine has failed at this problem already."""
        config, result = self.config, None
        deadline = inf if config.time_limit is None else began + config.time_limit
        engine, first = engine_for(problem, config, self.kept)
        if engine is not None and first and not tried and began < deadline:
            if start is not None and engine is not self.warm:
                engine.start_from(start)
            result = engine.solve(_NO_CHANGES, deadline)
        if result is None or not result.proved:
            self.warm = None
            with np.errstate(all="ignore"):  # backends return garbage at times
                return self._by_route(problem, engine, first, start, began)
        self.warm = engine
        return self._solution(result, problem, began, None)

    def _by_route(
        self,
        problem: Problem,
        engine: Engine | None,
        tried: bool,
        start: Point | None,
        began: float,
    ) -> Solution:
        config, deadline = self.config, deadline_of(self.config, began)
        statement = Statement.first(problem)
        stated, scaling = statement.problem, statement.scaling
        route, accuracy, rough_accuracy = first_route(stated.traits, config, repeated=self.repeated)
        if _contradicts_itself(scaling.constraints):
            return Driver(statement, config, began).solve()
        # Factors that are updated correct a wrong face for less than a backend's last digits cost.
        rough = engine is not None and config.refine
        pipeline = Pipeline(route) if self.pipelines is None else self.pipelines.of(route)
        start = start and statement.carried(start)
        accuracy = rough_accuracy if rough else accuracy
        ran = run(pipeline, stated, config, accuracy, start, deadline, rough=rough)

        outcome, quick = ran.outcome, None
        if outcome.status is _OPTIMAL and outcome.point is not None:
            quick = refine_quickly(
                scaling, outcome.point, config.tol, config.abs_tol, deadline,
                refines=config.refine, repeated=self.kept is not None, engine=engine,
            )  # fmt: skip
            if quick.proved:
                return self._solution(quick.in_stated_terms(), problem, began, ran)
        elif engine is not None and not (tried or ran.capped) and perf_counter() < deadline:
            result = engine.solve(_NO_CHANGES, deadline)  # the quickest way to a certificate
            if result is not None and result.infeasible:
                return self._solution(result, problem, began, ran)

        if self.kept is not None and self.kept.sparse is not None and engine is not None:
            self.kept.sparse.note_failure()
        driver = Driver(statement, config, began, pipelines=self.pipelines, repeated=self.repeated)
        cut_short = rough and any(step.iterates for step in route.passes)
        return driver.solve(start, None if cut_short else FirstTry(ran, quick, pipeline))

    def _solution(
        self, result: Result, problem: Problem, began: float, ran: Run | None
    ) -> Solution:
        solution = as_solution(result, problem, self.config.tol, perf_counter() - began, ran)
        if self.config.verbose:
            announce(solution.attempts[0])
        return solution


def _contradicts_itself(constraints: StackedConstraints) -> bool:
    traits = constraints.problem.traits
    return bool(traits.crossed or traits.idle_rows) and constraints.judge().contradiction() >= 0


class RepeatedSession(Session):
    """Solves changes of one problem, each from the last answer. Threads must take turns.

    If it is `patient` there may be no second solve, so the first pays for no analysis.
    """

    kept: KeptEngines
    pipelines: Pipelines

    def __init__(
        self, problem: Problem, config: Config, start: Point | None, *, patient: bool = False
    ) -> None:
        self.problem, self.config = problem, config
        self.kept, self.pipelines = KeptEngines(problem, config), Pipelines()
        self._latest, self._last = problem, start
        self._time_limit = inf if config.time_limit is None else config.time_limit
        self._solves_until_analysis = 2 if patient else 0
        self._ready: Engine | None = None  # `warm`, if it can take changes without Python's checks
        if not patient:
            self._analyse(problem)

    def solve_changed(self, changes: dict[str, object]) -> Solution:
        began, engine = perf_counter(), self._ready
        result = None if engine is None else engine.solve(changes, began + self._time_limit)
        if result is not None and result.proved:
            return as_solution(result, self.problem, self.config.tol, perf_counter() - began)
        return self.solve_next(self.problem.replace(**changes), began, tried=result is not None)

    def solve_next(self, problem: Problem, began: float, *, tried: bool = False) -> Solution:
        """Solve a problem of the same class that nobody else holds yet."""
        problem, self._ready = problem.sharing_with(self._latest, self.problem), None
        if self._solves_until_analysis == 1:
            self._analyse(problem)
        as_first = problem.same_matrices(self.problem)
        # A route that condenses pays off only if it is the one in use, and its matrices stay.
        self.repeated = not self.config.is_built_in and self._solves_until_analysis < 2
        self.repeated &= as_first or problem.same_matrices(self._latest)
        start = self._last
        if start is not None and list(map(len, start.parts)) != list(sizes(problem).values()):
            start = None
        try:
            solution = self.solve(problem, start, began, tried=tried)
        except BaseException:  # a backend stopped half-way may be in any state
            self.pipelines.clear()
            raise
        self._latest = problem
        self._solves_until_analysis -= self._solves_until_analysis > 0
        if solution.status is _OPTIMAL:
            self._last = point_of(solution)
        if self.warm is not None and as_first and not self.config.verbose:
            self._ready = self.kept.ready_for_changes(self.warm)
        return solution

    def _analyse(self, problem: Problem) -> None:
        """Do now what the first solve would: order the sparse factors, or rewrite the problem."""
        self.kept.analyse(problem)
        if not (self.config.is_built_in and self.kept.engine(problem)):
            repeated = not self.config.is_built_in
            route = first_route(problem.traits, self.config, repeated=repeated).route
            self.pipelines.of(route).rewrite_all(problem)
