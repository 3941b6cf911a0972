"""`solve`."""

from functools import lru_cache
from time import perf_counter
from typing import NamedTuple, Unpack

from qpbridge.kernels.executor import Options
from qpbridge.planning import registry
from qpbridge.planning.choice import choose
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.search import Route
from qpbridge.problem.answers import Point, point_from
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.solution import Solution
from qpbridge.problem.traits import Traits
from qpbridge.solving.config import PLANNING_SETTINGS, Backend, Config, ConfigSource, resolve
from qpbridge.solving.driver import Driver
from qpbridge.solving.fused import BUILT_IN, ITERATIVE, finish, finishing, solve_fused
from qpbridge.solving.runs import Pipelines, deadline_of, run
from qpbridge.solving.settings import Settings


def solve(
    problem: Problem,
    backend: Backend = None,
    *,
    config: "ConfigSource | None" = None,
    **settings: Unpack[Settings],
) -> Solution:
    """Solve a problem, and check the answer against the problem as it was stated.

    Args:
        problem: An `LSQ`, a `QP` or an `SOCP`.
        backend: A name, or a list of names to try in order. The default, "auto", chooses.
        config: Settings, as a `Config`, a dict, or the path of a TOML file.
        **settings: Those that `Config` lists, such as `tol` and `time_limit`. They override
            `config`.

    Returns:
        A `Solution`. Its `status` says how the solve ended; an infeasible problem raises nothing.

    Raises:
        ProblemError: The problem is not convex.
        UnsupportedError: The backend cannot take the problem in any form.

    Examples:
        >>> import qpbridge as qb
        >>> solution = qb.solve(qb.QP([[2, 1], [1, 2]], [-3, -3], ub=0.5), "osqp")
        >>> print(solution.status, solution.x)
        optimal [0.5 0.5]
    """
    require_problem(problem)
    return solve_with(problem, resolve(backend, config, settings))


def solve_with(problem: Problem, config: Config) -> Solution:
    began = perf_counter()
    start = None if config.warm_start is None else first_guess(problem, config)
    backend = config.backend
    built_in = backend in BUILT_IN or type(backend) is tuple
    if built_in and (solution := solve_fused(problem, config, start, began)) is not None:
        return solution
    require_problem(problem)
    return solve_by_route(problem, config, start, began)


def solve_by_route(
    problem: Problem,
    config: Config,
    start: Point | None,
    began: float,
    pipelines: Pipelines | None = None,
    *,
    repeated: bool = False,
) -> Solution:
    """Run the planned route. A small problem's answer is finished in one compiled call."""
    made = None
    route, options, accuracy = first_route(problem.traits, repeated, *config._planning)
    if options is not None and route.backend == ITERATIVE and route.names == ("proximal",):
        known = problem.curvature.measured is not None
        if known and (solution := solve_fused(problem, config, start, began, singular=True)):
            return solution
    elif options is not None:
        pipeline = Pipeline(route) if pipelines is None else pipelines.of(route)
        made = run(pipeline, problem, config, accuracy, start, deadline_of(config, began))
        if (solution := finish(problem, options, made, config.tol, began)) is not None:
            return solution
    driver = Driver(problem, config, began, pipelines=pipelines, repeated=repeated)
    return driver.solve(start, made)


class FirstRoute(NamedTuple):
    route: Route
    finishing: Options | None  # if the compiled stage can take the answer
    accuracy: float


@lru_cache(maxsize=1024)
def first_route(traits: Traits, repeated: bool, *settings: object) -> FirstRoute:
    config = Config().filled(dict(zip(PLANNING_SETTINGS, settings, strict=True)))
    route = next(choose(config.backends, traits, config._rules_if(repeated=repeated)))
    adapter = registry.load(route.backend)
    accuracy = max(adapter.accuracies(config.tol)[0], adapter.rough_accuracy)
    return FirstRoute(route, finishing(traits, config), accuracy)


def first_guess(problem: Problem, config: Config) -> Point | None:
    require_problem(problem)
    guess = config.warm_start
    # The last solution of a control loop may have no point, and is then no guess.
    if guess is None or (isinstance(guess, Solution) and guess.x is None):
        return None
    return point_from(problem, guess, "warm_start")
