"""The one shortcut: a small dense QP, solved and checked in one compiled call.

It runs the plan that the planner would make anyway, `closed_form` or `active_set` with no passes.
Whatever it cannot certify goes to the general path.
"""

from time import perf_counter

from qpbridge.kernels import fused
from qpbridge.planning.registry import AUTO
from qpbridge.problem.answers import Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.curvature import SURE_PIVOT
from qpbridge.problem.matrices import BYTES_PER_ENTRY
from qpbridge.problem.quadratic import QP
from qpbridge.problem.solution import Attempt, Residuals, Solution, Timings
from qpbridge.solving.config import Config
from qpbridge.verify.optimality import SETTLED
from qpbridge.verify.working_set import iteration_limit, working_set

BACKEND, CLOSED_FORM = "active_set", "closed_form"
_BACKENDS = frozenset({AUTO, BACKEND, CLOSED_FORM})

# Up to these sizes `active_set` is the planner's choice whatever the sparsity, and a solve takes
# less than LONGEST seconds, so it need not watch the clock or Ctrl-C.
MOST_VARIABLES = 100
MOST_ROWS = 1000
LONGEST = 0.05

_OPTIMAL = Status.OPTIMAL


def solve_fused(
    problem: Problem, config: Config, start: Point | None, began: float
) -> Solution | None:
    if type(problem) is not QP or problem.P is None:
        return None
    n, rows = problem.n, len(problem.h) + len(problem.b)
    backend = config.backend if isinstance(config.backend, str) else config.backend[0]
    if (
        backend not in _BACKENDS
        or n > MOST_VARIABLES
        or rows > MOST_ROWS
        or config.via
        or config.verbose
        or (config.options and not _BACKENDS.isdisjoint(config.options))
        or (config.time_limit is not None and config.time_limit < LONGEST)
        or BYTES_PER_ENTRY * n * (4 * n + rows) > config.memory_limit
    ):
        return None
    called = perf_counter()
    result = fused.solve(
        problem,
        None if start is None else working_set(problem, start),
        backend != BACKEND,
        SURE_PIVOT,
        min(config.tol, SETTLED),
        config.max_iter or iteration_limit(n, rows),
    )
    if result is None:
        return None
    x, y, z, z_box, value, iterations, error, primal, dual, gap = result
    if config.abs_tol is not None and max(primal, dual, gap) > config.abs_tol:
        return None
    if iterations < 0:
        backend, iterations = CLOSED_FORM, 0
    elif backend == CLOSED_FORM:
        return None
    else:
        backend = BACKEND
    ended = perf_counter()
    seconds, residuals = ended - called, Residuals(primal, dual, gap)
    attempt = Attempt(
        backend,
        (),
        _OPTIMAL,
        _OPTIMAL,
        config.tol,
        error,
        iterations,
        seconds,
        "",
        False,
        True,
        residuals,
    )
    return Solution(
        _OPTIMAL, x, value + problem.constant, y, z, z_box, y[:0], residuals,
        None, backend, (), (attempt,), Timings(ended - began, seconds), "",
    )  # fmt: skip
