"""The one shortcut: a dense, strictly convex problem, solved and checked in one compiled call.

It runs the plan that the planner would make anyway: `closed_form` or `active_set`, for an LSQ after
`normal_equations`. Whatever it cannot certify goes to the general path.
"""

from functools import lru_cache
from math import inf
from time import perf_counter
from typing import TYPE_CHECKING

from numpy import ndarray

from qpbridge.kernels import executor
from qpbridge.planning.registry import AUTO
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.curvature import SURE_PIVOT
from qpbridge.problem.inputs import INFINITE_FROM
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import BYTES_PER_ENTRY, Matrix, Vector
from qpbridge.problem.quadratic import QP
from qpbridge.problem.solution import Attempt, Residuals, Solution, Timings
from qpbridge.solving.config import DEFAULTS, Config
from qpbridge.verify.optimality import SETTLED
from qpbridge.verify.refine import CHEAP
from qpbridge.verify.working_set import iteration_limit, working_set

if TYPE_CHECKING:
    from qpbridge.kernels.executor import Result, Rules

ITERATIVE, CLOSED_FORM = "active_set", "closed_form"

# Up to these sizes the executor's plan is the planner's choice whatever the sparsity, and a solve
# takes less than LONGEST seconds. Beyond them the objective must be mostly nonzero.
SMALL_VARIABLES = 100
SMALL_ROWS = 1000
LONGEST = 0.05

# Once the factorisation is paid for and the start is warm, it wins on larger sparse problems too.
REPEATED_VARIABLES = 250

# Constraints with a smaller share of nonzeros are worth storing as sparse for repeated solves.
SPARSE_BELOW = 0.15


def solve_fused(
    problem: Problem, config: Config, start: Point | None, began: float
) -> Solution | None:
    job = _job(problem, config)
    if job is None:
        return None
    guess = None if start is None else working_set(problem, start)
    matrix, vector, is_fit, rules = job
    result = executor.solve(problem, matrix, vector, is_fit, guess, rules)
    return result and as_solution(result, problem, config.tol, perf_counter() - began)


def make_executor(
    problem: Problem, config: Config, *, sparse_rows: bool
) -> executor.Executor | None:
    """Factor a problem for many solves, if it may take the shortcut."""
    job = _job(problem, config, REPEATED_VARIABLES)
    if job is None:
        return None
    matrix, vector, is_fit, rules = job
    names = (
        "d" if is_fit else "q",
        "h",
        "h_lower",
        "b",
        "lb",
        "ub",
        "C" if is_fit else "P",
        "G",
        "A",
    )
    positions = {name: position for position, name in enumerate(names)}
    if isinstance(problem, LSQ) and problem._objective_matrix is not problem.C:
        del positions["d"], positions["C"]  # those are folded, not the caller's
    blocks = {"G": problem.G, "A": problem.A} if sparse_rows else {}
    thin = {k: M for k, M in blocks.items() if mx.count(M) < SPARSE_BELOW * M.shape[0] * M.shape[1]}
    problem = problem._with(**{name: mx.sparse(M) for name, M in thin.items()})
    cheap = (*rules[:2], False, *rules[3:])  # the last digits of a well-conditioned fit are dear
    return executor.Executor(problem, matrix, vector, is_fit, cheap, positions, INFINITE_FROM)


def _job(
    problem: Problem, config: Config, most_variables: int = SMALL_VARIABLES
) -> "tuple[Matrix, Vector, bool, Rules] | None":
    if type(problem) is QP and problem.P is not None:
        matrix, vector, is_fit = problem.P, problem.q, False
    elif type(problem) is LSQ and (problem.ridge or problem.C.shape[0] >= problem.n):
        matrix, vector, is_fit = problem._objective_matrix, problem._target, True
    else:
        return None
    n, rows = problem.n, len(problem.h) + len(problem.b)
    small = n <= most_variables and rows + len(vector) <= SMALL_ROWS + SMALL_VARIABLES
    if not small and not _is_full(matrix, problem):
        return None
    exact = is_fit and len(vector) * n <= CHEAP
    rules = _default_rules(n, rows, exact) if config is DEFAULTS else _rules(config, n, rows, exact)
    if rules is None or (config.time_limit or inf) < (LONGEST if small else inf):
        return None
    return matrix if type(matrix) is ndarray else mx.dense(matrix), vector, is_fit, rules


def _is_full(matrix: Matrix, problem: Problem) -> bool:
    if any(map(mx.is_sparse, (matrix, problem.G, problem.A))):
        return False
    sample = mx.dense(matrix)[:: 1 + matrix.shape[0] // 32]
    return 2 * mx.count(sample) > sample.size


def _rules(config: Config, n: int, rows: int, exact: bool) -> "Rules | None":
    backend = config._backends[0]
    if (
        backend not in (AUTO, ITERATIVE, CLOSED_FORM)
        or config.via
        or config.verbose
        or config.time_limit == 0.0
        or ITERATIVE in config.options
        or CLOSED_FORM in config.options
        or BYTES_PER_ENTRY * n * (5 * n + rows) > config.memory_limit
    ):
        return None
    return (
        backend != ITERATIVE,
        backend != CLOSED_FORM,
        exact and config.refine,
        SURE_PIVOT,
        min(config.tol, SETTLED),
        config.tol,
        config.abs_tol or inf,
        config.max_iter or iteration_limit(n, rows),
    )


@lru_cache(maxsize=256)
def _default_rules(n: int, rows: int, exact: bool) -> "Rules | None":
    return _rules(DEFAULTS, n, rows, exact)


class _Lazy(Solution):
    """A solution whose fields are made when first read. Most callers read only x."""

    __slots__ = ("_source",)
    _source: "tuple[Result, Problem, float, float]"

    def __getattr__(self, name: str) -> object:
        if name not in Solution.__slots__:
            raise AttributeError(name)
        (_, answer, value, closed, iterations, error, *absolute), problem, tol, seconds = (
            self._source
        )
        n, m, backend = problem.n, len(problem.h), CLOSED_FORM if closed else ITERATIVE
        route, residuals, status = route_of(problem), Residuals(*absolute), Status.OPTIMAL
        attempt = Attempt(
            backend, route, status, status, tol, error, iterations, seconds,
            fused=True, raw_residuals=residuals,
        )  # fmt: skip
        fields = {
            "objective": problem._as_stated(value + getattr(problem, "constant", 0.0)),
            "z_box": answer[n : 2 * n],
            "z": answer[2 * n : 2 * n + m],
            "y": answer[2 * n + m :],
            "z_cone": answer[:0],
            "residuals": residuals,
            "certificate": None,
            "backend": backend,
            "route": route,
            "attempts": (attempt,),
            "timings": Timings(seconds, seconds),
            "message": "",
            "names": problem.names,
            "_cone_sizes": (),
        }
        setattr(self, name, fields[name])
        return fields[name]

    def __reduce__(self) -> tuple[type[Solution], tuple[object, ...]]:
        return Solution, tuple(getattr(self, name) for name in Solution.__slots__)


_Lazy.__name__ = "Solution"  # in messages


def as_solution(result: "Result", problem: Problem, tol: float, seconds: float) -> Solution:
    solution = _new(_Lazy)
    solution.status, solution.x = _OPTIMAL, result[0]
    solution._source = result, problem, tol, seconds
    return solution


_new, _OPTIMAL = object.__new__, Status.OPTIMAL


def route_of(problem: Problem) -> tuple[str, ...]:
    if not isinstance(problem, LSQ):
        return ()
    return ("fold_weights", "normal_equations")[problem._objective_matrix is problem.C :]
