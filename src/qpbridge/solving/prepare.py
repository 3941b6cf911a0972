"""`prepare`: plan and factor once, then solve for new data."""

from threading import Lock
from time import perf_counter
from typing import Unpack

from qpbridge.planning.choice import choose
from qpbridge.problem.answers import Point, Status, point_from, sizes
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Backend, Config, ConfigSource, resolve
from qpbridge.solving.fused import as_solution, make_executor, solve_fused
from qpbridge.solving.runs import Pipelines
from qpbridge.solving.settings import Settings
from qpbridge.solving.solve import first_guess, solve_by_route


class Prepared:
    """A problem with its plan, its factorisations and its last answer. Made by `prepare`."""

    def __init__(self, problem: Problem, config: Config) -> None:
        self.problem, self._config = problem, config
        self._tol = config.tol
        self._executor = make_executor(problem, config, sparse_rows=True)
        self._pipelines = Pipelines()
        self._last: Point | None = first_guess(problem, config)
        self._lock = Lock()
        if self._executor is None or not self._executor.usable:
            self._executor = None
            route = next(choose(config._backends, problem.traits, config._rules))
            self._pipelines.of(route).rewrite_all(problem)

    def solve(self, **changes: object) -> Solution:
        """Return `solve(problem.replace(**changes))`, started from the last answer.

        Changes are relative to the problem that was prepared, not to the last call.
        """
        began = perf_counter()
        if self._executor is not None and (result := self._executor.solve(changes)):
            return as_solution(result, self.problem, self._tol, perf_counter() - began)
        problem = self.problem.replace(**changes)
        if self._executor is not None:
            # Vectors that needed converting can still use the factorisation.
            result = self._executor.solve({name: getattr(problem, name) for name in changes})
            if result:
                return as_solution(result, problem, self._tol, perf_counter() - began)
            if solution := solve_fused(problem, self._config, None, began):
                return solution
        with self._lock:
            return self._solve_by_route(problem, began)

    def _solve_by_route(self, problem: Problem, began: float) -> Solution:
        last = self._last
        fits = last is not None and list(map(len, last._parts)) == list(sizes(problem).values())
        start = last if fits else None
        try:
            solution = solve_by_route(problem, self._config, start, began, self._pipelines)
        except BaseException:  # a backend stopped half-way may be in any state
            self._pipelines.clear()
            raise
        optimal = solution.status is Status.OPTIMAL
        self._last = point_from(problem, solution, "solution") if optimal else None
        return solution

    def __reduce__(self) -> tuple[type["Prepared"], tuple[Problem, Config]]:
        return Prepared, (self.problem, self._config)

    def __repr__(self) -> str:
        return f"<Prepared {self.problem!r}>"


def prepare(
    problem: Problem,
    backend: Backend = None,
    *,
    config: "ConfigSource | None" = None,
    **settings: Unpack[Settings],
) -> Prepared:
    """Plan and factor a problem for many solves. The settings in force now hold for all of them."""
    require_problem(problem)
    return Prepared(problem, resolve(backend, config, settings))
