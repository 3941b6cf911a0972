"""`solve` and `plan`."""

from time import perf_counter
from typing import Unpack

from qpbridge.planning.choice import choose
from qpbridge.planning.plan import Plan, lay_out
from qpbridge.problem.answers import Point, point_from
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Backend, Config, ConfigSource, resolve
from qpbridge.solving.driver import Driver
from qpbridge.solving.fused import solve_fused
from qpbridge.solving.settings import Settings


def solve(
    problem: Problem,
    backend: Backend = None,
    *,
    config: "ConfigSource | None" = None,
    **settings: Unpack[Settings],
) -> Solution:
    """Solve a problem, and check the answer against the problem as it was stated.

    `backend` is a name, "auto" (the default), or a list to try in order. `Config` lists the
    settings. How the solve ended is in `Solution.status`; exceptions are for bad data or settings,
    and for a backend that is missing or cannot take the problem.
    """
    return solve_with(problem, resolve(backend, config, settings))


def solve_with(problem: Problem, config: Config) -> Solution:
    began = perf_counter()
    start = None if config.warm_start is None else first_guess(problem, config)
    solution = solve_fused(problem, config, start, began)
    if solution is None:
        require_problem(problem)
        solution = Driver(problem, config, began).solve(start)
    return solution


def first_guess(problem: Problem, config: Config) -> Point | None:
    require_problem(problem)
    guess = config.warm_start
    # The last solution of a control loop may have no point, and is then no guess.
    if guess is None or (isinstance(guess, Solution) and guess.x is None):
        return None
    return point_from(problem, guess, "warm_start")


def plan(
    problem: Problem,
    backend: Backend = None,
    *,
    config: "ConfigSource | None" = None,
    **settings: Unpack[Settings],
) -> Plan:
    """Return the route that `solve` would try first. Print it to see each step and its reason."""
    require_problem(problem)
    resolved = resolve(backend, config, settings)
    routes = list(choose(resolved._backends, problem.traits, resolved._rules))
    return lay_out(problem, routes, resolved._rules.via)
