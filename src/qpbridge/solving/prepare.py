"""`prepare`: plan and factor once, then solve for new data."""

from math import inf
from threading import Lock
from time import perf_counter
from typing import Literal, Unpack

from qpbridge.kernels.executor import DenseExecutor, Result
from qpbridge.problem.answers import Point, Status, sizes
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Backend, Config, ConfigSource, resolve
from qpbridge.solving.driver import Driver
from qpbridge.solving.fused import (
    as_solution,
    is_thin,
    make_executor,
    point_of,
    solve_fused,
    solves_itself,
    vectors_of,
)
from qpbridge.solving.runs import Pipelines, run
from qpbridge.solving.settings import Settings
from qpbridge.solving.solve import FirstRoute, first_guess, first_route, solve_by_route
from qpbridge.solving.sparse_stage import SparseStage


class Prepared:
    """A problem with its plan, its factorisations and its last answer. `prepare` makes one.

    Attributes:
        problem: The problem that was prepared.

    Examples:
        >>> import qpbridge as qb
        >>> prepared = qb.prepare(qb.QP([[1.0]], [-3.0], ub=2))
        >>> prepared.solve(ub=[1.0]).x, prepared.solve().x
        (array([1.]), array([2.]))
    """

    def __init__(self, problem: Problem, config: Config, *, once_first: bool = False) -> None:
        """With `once_first` there may be no second solve, so the first pays for no analysis."""
        self.problem, self.config = problem, config
        self._tol = config.tol
        self._time_limit = inf if config.time_limit is None else config.time_limit
        self._pipelines, self._lock = Pipelines(), Lock()
        self._latest = problem
        self._last = first_guess(problem, config)
        self._planned: tuple[Problem, FirstRoute | None] = problem, None
        # Dense factors for other matrices, once those have come twice in a row.
        self._other: tuple[Problem, DenseExecutor | None] = problem, None
        self._own = solves_itself(config)
        self._sparse: SparseStage | None = None
        dense = None if is_thin(problem.structure) else make_executor(problem, config)
        self._dense = dense if dense is not None and dense.usable else None
        self._solves_until_analysis = 2 if once_first and self._dense is None else 0
        if self._dense is None and not once_first:
            self._analyse(problem)

    def _analyse(self, problem: Problem) -> None:
        config = self.config
        route, small, _ = first_route(problem.traits, not self._own, *config._planning)
        if self._own or (config.refine and not (small or config.verbose)):
            stage = SparseStage(problem, config, route)
            self._sparse = stage if stage.usable else None
        if self._sparse is None or not self._own:
            self._pipelines.of(route).rewrite_all(problem)
        elif (start := self._start(problem)) is not None:
            self._sparse.start_from(problem, start)

    def solve(self, **changes: object) -> Solution:
        """Return `solve(problem.replace(**changes))`, started from the last answer.

        Changes are relative to the problem that was prepared, not to the last call.
        """
        began = perf_counter()
        deadline = began + self._time_limit
        result: Result | bool | None = False
        if self._dense is not None and (result := self._dense.solve(changes, deadline)):
            return as_solution(result, self.problem, self._tol, perf_counter() - began)
        with self._lock:
            if self._own and self._sparse is not None:
                result = self._sparse.solve_changed(self.problem, changes, deadline)
                if isinstance(result, Result):
                    return as_solution(result, self.problem, self._tol, perf_counter() - began)
            problem = self.problem.replace(**changes).sharing_with(self._latest, self.problem)
            return self._step(problem, began, tried=result is None)

    def solve_other(self, problem: Problem) -> Solution:
        """Solve a problem of the same class that nobody else holds yet, as the next step."""
        with self._lock:
            problem = problem.sharing_with(self._latest, self.problem)
            return self._step(problem, perf_counter(), tried=False)

    def _step(self, problem: Problem, began: float, *, tried: bool) -> Solution:
        if self._solves_until_analysis == 1:
            self._analyse(problem)
        try:
            solution = self._solve(problem, began, tried=tried)
        except BaseException:  # a backend stopped half-way may be in any state
            self._pipelines.clear()
            raise
        self._latest = problem
        self._solves_until_analysis -= self._solves_until_analysis > 0
        if solution.status is _OPTIMAL:
            self._last = point_of(solution)
            if self._own and self._sparse is not None and type(solution) is Solution:
                self._sparse.start_from(problem, self._last)
        return solution

    def _solve(self, problem: Problem, began: float, *, tried: bool) -> Solution:
        """`tried` says that the kept factors have failed at this problem already."""
        config, start = self.config, self._start(problem)
        stage = self._sparse if self._sparse and self._sparse.takes(problem) else None
        if self._own:
            if not tried and (result := self._with_kept_factors(problem, stage, began)):
                return as_solution(result, problem, self._tol, perf_counter() - began)
            if solution := solve_fused(problem, config, None if tried else start, began):
                return solution
        # A route that condenses pays off only if it is the one in use, and its matrices stay.
        repeated = not self._own and any(map(problem.same_matrices, (self._latest, self.problem)))
        repeated &= self._solves_until_analysis < 2
        if stage is None or not config.refine:
            return solve_by_route(problem, config, start, began, self._pipelines, repeated=repeated)
        return self._run_and_finish(problem, stage, start, began, repeated=repeated)

    def _with_kept_factors(
        self, problem: Problem, stage: SparseStage | None, began: float
    ) -> Result | None:
        if stage is not None:
            return stage.solve(began + self._time_limit)
        executor = self._dense
        if executor is not None and not problem.same_matrices(self.problem):
            factored, executor = self._other
            if not problem.same_matrices(factored):
                again = problem.same_matrices(self._latest)
                executor = make_executor(problem, self.config) if again else None
                self._other = problem if again else self.problem, executor
        if executor is None:
            return None
        return executor.solve(vectors_of(problem), began + self._time_limit) or None

    def _run_and_finish(
        self,
        problem: Problem,
        stage: SparseStage,
        start: Point | None,
        began: float,
        *,
        repeated: bool,
    ) -> Solution:
        """Ask the backend for a rough answer, and let the stage make it exact."""
        config, deadline, (planned, first) = self.config, began + self._time_limit, self._planned
        if first is None or not planned.same_structure(problem):
            first = first_route(problem.traits, repeated, *config._planning)
            self._planned = problem, first
        pipeline = self._pipelines.of(first.route)
        ran = run(pipeline, problem, config, first.accuracy, start, deadline, rough=True)
        result = None
        if ran.outcome.status is _OPTIMAL and ran.outcome.point is not None:
            result = stage.finish(ran.outcome.point, deadline)
        elif not (self._own or ran.capped):
            result = stage.refute(deadline)
        if result is not None:
            return as_solution(result, problem, self._tol, perf_counter() - began, ran)
        whole = not any(step.iterates for step in first.route.passes)
        driver = Driver(problem, config, began, pipelines=self._pipelines, repeated=repeated)
        return driver.solve(start, ran if whole else None)

    @property
    def _kept(self) -> Literal["dense", "sparse"] | None:
        """The factors with which the built-in method solves a step, if it does."""
        return "dense" if self._dense else "sparse" if self._sparse and self._own else None

    def _start(self, problem: Problem) -> Point | None:
        last = self._last
        fits = last is not None and list(map(len, last.parts)) == list(sizes(problem).values())
        return last if fits else None

    def __reduce__(self) -> tuple[type["Prepared"], tuple[Problem, Config]]:
        return Prepared, (self.problem, self.config)

    def __repr__(self) -> str:
        return f"<Prepared {self.problem!r}>"


_OPTIMAL = Status.OPTIMAL


def prepare(
    problem: Problem,
    backend: Backend = None,
    *,
    config: "ConfigSource | None" = None,
    **settings: Unpack[Settings],
) -> Prepared:
    """Plan and factor a problem once, for many solves with other data.

    Args:
        problem: The problem that later changes are relative to.
        backend: As in `solve`.
        config: As in `solve`.
        **settings: As in `solve`. Those in force now hold for all later solves.

    Returns:
        A `Prepared`, whose `solve` takes what has changed.

    Examples:
        >>> import qpbridge as qb
        >>> prepared = qb.prepare(qb.LSQ([[1.0]], [0.0], ub=2))
        >>> [prepared.solve(d=[target]).x.item() for target in (1, 3)]
        [1.0, 2.0]
    """
    require_problem(problem)
    return Prepared(problem, resolve(backend, config, settings))
