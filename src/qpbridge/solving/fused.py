"""The compiled stages, for small dense problems: solve and check, or finish a backend's answer.

Solving runs the plan that the planner would make anyway: `closed_form` or `active_set`, for an LSQ
after `normal_equations`, and for a singular P after `proximal`. What a stage cannot certify goes
on to the driver.
"""

from collections.abc import Mapping
from functools import lru_cache
from math import inf
from time import perf_counter

import numpy as np
from numpy import ndarray

from qpbridge.kernels import executor
from qpbridge.kernels.executor import Options, Result
from qpbridge.planning.adapter import linear_term
from qpbridge.planning.choice import SMALL_ROWS, SMALL_VARIABLES
from qpbridge.planning.registry import AUTO
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Certificate, Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.inputs import INFINITE_FROM
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import BYTES_PER_ENTRY, Matrix, Vector
from qpbridge.problem.quadratic import QP
from qpbridge.problem.solution import Attempt, Residuals, Solution, Timings
from qpbridge.problem.traits import Traits
from qpbridge.solving.config import DEFAULTS, Config
from qpbridge.solving.evidence import CONTRADICTION
from qpbridge.solving.runs import Run, deadline_of
from qpbridge.verify.optimality import SETTLED
from qpbridge.verify.refine import CHEAP
from qpbridge.verify.working_set import iteration_limit, working_set

ITERATIVE, CLOSED_FORM = "active_set", "closed_form"
_OBJECTIVE_VECTOR = "q, or d with the weights folded in"
BUILT_IN = (AUTO, ITERATIVE, CLOSED_FORM)

# Once the factorisation is paid for and the start is warm, it wins on larger sparse problems too.
REPEATED_VARIABLES = 250

# Up to this many variables, a dense factorisation is the faster one however sparse the data.
DENSE_UP_TO = 40

# Constraints with a smaller share of nonzeros are worth storing as sparse for repeated solves.
SPARSE_BELOW = 0.15


def solve_fused(
    problem: Problem, config: Config, start: Point | None, began: float, *, singular: bool = False
) -> Solution | None:
    """Solve a strictly convex problem, or one whose P is known to be `singular`."""
    job = dense_job(problem, config, singular=singular)
    if job is None:
        return None
    guess = None if start is None else working_set(problem, start)
    measured = problem.curvature.measured if singular else None
    result = executor.solve(problem, *job, deadline_of(config, began), guess, measured)
    if result is None:
        return None
    return as_solution(result, problem, config.tol, perf_counter() - began)


def is_thin(traits: Traits) -> bool:
    """Say whether a sparse factorisation is the faster one."""
    return traits.variables > DENSE_UP_TO and traits.entries < SPARSE_BELOW * traits.dense_entries


def finishing(traits: Traits, config: Config) -> Options | None:
    """Return how `finish` treats problems with these traits, if it can take them."""
    n, rows = traits.variables, traits.rows
    small = n <= SMALL_VARIABLES and not (traits.sparse and is_thin(traits))
    small &= rows + traits.residuals <= SMALL_ROWS + SMALL_VARIABLES
    small &= _fits_memory(config, n, rows)
    suits = traits.definite or not (traits.residuals or traits.badly_scaled or traits.indefinite)
    if traits.cones or traits.crossed or not (small and suits and config.refine) or config.verbose:
        return None
    return _options(
        config, n, rows, ITERATIVE, exact=0 < traits.residuals * n <= CHEAP, max_iter=None
    )


def finish(
    problem: Problem, options: Options, ran: Run, tol: float, began: float
) -> Solution | None:
    """Check and refine a backend's answer, or prove its claim of infeasibility."""
    outcome = ran.outcome
    if outcome.status is _OPTIMAL and outcome.point is not None:
        point = outcome.point
    elif outcome.status is Status.INFEASIBLE:
        point = None
    else:
        return None
    matrix, measured = problem.objective_matrix, None
    if type(problem) is LSQ:
        vector, is_fit = problem.target, True
    elif (measured := problem.curvature.measured) is not None:
        vector, is_fit = linear_term(problem), False
    else:
        return None
    if type(matrix) is not ndarray and (measured is None or measured.rank >= problem.n):
        matrix = mx.dense(matrix)
    result = executor.solve(problem, matrix, vector, is_fit, options, inf, None, measured, point)
    if result is None or (point is None and not result.infeasible):
        return None
    return as_solution(result, problem, tol, perf_counter() - began, ran)


def make_executor(
    problem: Problem, config: Config, *, sparse_rows: bool = True
) -> executor.DenseExecutor | None:
    """Factor a problem for many solves, if the compiled stage can take it."""
    job = dense_job(problem, config, repeated=True)
    if job is None:
        return None
    blocks = {"G": problem.G, "A": problem.A} if sparse_rows else {}
    thin = {k: M for k, M in blocks.items() if mx.count(M) < SPARSE_BELOW * M.shape[0] * M.shape[1]}
    positions = positions_of(problem)
    problem = problem.derived(**{name: mx.sparse(M) for name, M in thin.items()})
    return executor.DenseExecutor(problem, *job, positions, INFINITE_FROM)


def positions_of(problem: Problem) -> dict[str, int]:
    """Return the number of each argument among the fields of an executor's job."""
    vector, matrix = ("d", "C") if isinstance(problem, LSQ) else ("q", "P")
    names = (vector, "h", "h_lower", "b", "lb", "ub", matrix, "G", "A")
    positions = {name: position for position, name in enumerate(names)}
    if isinstance(problem, LSQ) and problem.objective_matrix is not problem.C:
        del positions["d"], positions["C"]  # those are folded, not the caller's
    return positions | {_OBJECTIVE_VECTOR: 0}


def vectors_of(problem: Problem) -> dict[str, object]:
    """Return all of a problem's vectors, as changes for an executor."""
    bounds = {name: getattr(problem, name) for name in ("h", "h_lower", "b", "lb", "ub")}
    return bounds | {_OBJECTIVE_VECTOR: objective_of(problem)[1]}


def objective_of(problem: Problem) -> tuple[Matrix, Vector]:
    """Return P and q, or C and d with the weights and the ridge folded in."""
    vector = problem.target if isinstance(problem, LSQ) else linear_term(problem)
    return problem.objective_matrix, vector


def solves_itself(config: Config) -> bool:
    """Say whether the settings leave the solve to the built-in active-set method."""
    return _is_built_in(config) and config.backends[0] != CLOSED_FORM


def iterative_options(problem: Problem, config: Config) -> Options:
    limit = config.max_iter if solves_itself(config) else None
    n, rows = problem.n, len(problem.h) + len(problem.b)
    return _options(config, n, rows, ITERATIVE, exact=False, max_iter=limit)


def dense_job(
    problem: Problem, config: Config, *, repeated: bool = False, singular: bool = False
) -> tuple[Matrix, Vector, bool, Options] | None:
    """Return a dense kernel's arguments: P and q or C and d, which of the two, and the options."""
    if type(problem) is QP and (singular or problem.P is not None):
        matrix, vector, is_fit = problem.objective_matrix, problem.q, False
    elif type(problem) is LSQ and (problem.ridge or problem.C.shape[0] >= problem.n):
        matrix, vector, is_fit = problem.objective_matrix, problem.target, True
    else:
        return None
    n, rows = problem.n, len(problem.h) + len(problem.b)
    small = n <= (REPEATED_VARIABLES if repeated else SMALL_VARIABLES)
    small = small and rows + len(vector) <= SMALL_ROWS + SMALL_VARIABLES
    if not small and (singular or not _is_full(matrix, problem)):
        return None
    # In a repeated solve, the last digits of a well-conditioned fit are too expensive.
    exact = is_fit and not repeated and len(vector) * n <= CHEAP
    options = _defaults(n, rows, exact) if config is DEFAULTS else _solving(config, n, rows, exact)
    if options is None or not (small or config.time_limit is None):
        return None
    return (
        matrix if singular or type(matrix) is ndarray else mx.dense(matrix),
        vector,
        is_fit,
        options,
    )


def _is_full(matrix: Matrix, problem: Problem) -> bool:
    if any(map(mx.is_sparse, (matrix, problem.G, problem.A))):
        return False
    sample = mx.dense(matrix)[:: 1 + matrix.shape[0] // 32]
    return 2 * mx.count(sample) > sample.size


def _is_built_in(config: Config) -> bool:
    return config.backends[0] in BUILT_IN and not (
        config.via
        or config.verbose
        or config.time_limit == 0.0
        or ITERATIVE in config.options
        or CLOSED_FORM in config.options
    )


def _fits_memory(config: Config, n: int, rows: int) -> bool:
    return BYTES_PER_ENTRY * n * (5 * n + rows) <= config.memory_limit


def _solving(config: Config, n: int, rows: int, exact: bool) -> Options | None:
    if not (_is_built_in(config) and _fits_memory(config, n, rows)):
        return None
    return _options(config, n, rows, config.backends[0], exact=exact, max_iter=config.max_iter)


def _options(
    config: Config, n: int, rows: int, backend: str, *, exact: bool, max_iter: int | None
) -> Options:
    return Options(
        may_close=backend != ITERATIVE,
        may_iterate=backend != CLOSED_FORM,
        exact=exact and config.refine,
        tol=min(config.tol, SETTLED),
        caller_tol=config.tol,
        abs_tol=config.abs_tol or inf,
        max_iter=max_iter or iteration_limit(n, rows),
    )


@lru_cache(maxsize=256)
def _defaults(n: int, rows: int, exact: bool) -> Options | None:
    return _solving(DEFAULTS, n, rows, exact)


_MULTIPLIERS = ("y", "z", "z_box", "z_cone")


def _multipliers(answer: Vector, problem: Problem) -> dict[str, Vector]:
    n, m = problem.n, len(problem.h)
    y, z, z_box = answer[2 * n + m :], answer[2 * n : 2 * n + m], answer[n : 2 * n]
    return {"y": y, "z": z, "z_box": z_box, "z_cone": answer[:0]}


def _objective(result: Result, problem: Problem) -> float:
    return problem.in_stated_sense(result.value + getattr(problem, "constant", 0.0))


class _Lazy(Solution):
    """A solution whose fields are made when first read. Most callers read only x."""

    __slots__ = ("_source",)
    _source: tuple[Result, Problem, float, float, Run | None]

    def __getattr__(self, name: str) -> object:
        if name not in Solution.__slots__:
            raise AttributeError(name)
        value = self._field(name)
        setattr(self, name, value)
        return value

    def _field(self, name: str) -> object:
        result, problem, tol, seconds, ran = self._source
        if name in _MULTIPLIERS:
            if result.infeasible:
                return None
            parts = _multipliers(result.answer, problem)
            self.y, self.z, self.z_box, self.z_cone = parts.values()
            return parts[name]
        if name == "objective":
            return None if result.infeasible else _objective(result, problem)
        if name == "residuals":
            facts = result.facts
            return (
                None
                if result.infeasible
                else Residuals(facts["primal"], facts["dual"], facts["gap"])
            )
        if name == "timings":
            return Timings(seconds, seconds if ran is None else ran.backend_seconds)
        if name == "attempts":
            return (_attempt(result, problem, tol, seconds, ran),)
        if name == "backend" or name == "route":
            return getattr(_attempt(result, problem, tol, seconds, ran), name)
        if name == "certificate":
            proof = _multipliers(result.answer, problem)
            return Certificate(*(proof[k] for k in _MULTIPLIERS)) if result.infeasible else None  # type: ignore[arg-type]
        message = CONTRADICTION if result.infeasible else ""
        rest = {"message": message, "names": problem.names, "_labels": problem.labels or None}
        return rest.get(name, ())

    def __reduce__(self) -> tuple[type[Solution], tuple[object, ...]]:
        return Solution, tuple(getattr(self, name) for name in Solution.__slots__)


_Lazy.__name__ = "Solution"  # in messages


def as_solution(
    result: Result, problem: Problem, tol: float, seconds: float, ran: Run | None = None
) -> Solution:
    solution = _new(_Lazy)
    if result.infeasible:
        solution.status, solution.x = Status.INFEASIBLE, None
    else:
        solution.status, solution.x = _OPTIMAL, result.x
    solution._source = result, problem, tol, seconds, ran
    return solution


def essentials(solution: Solution) -> tuple[float | None, float, Mapping[str, Vector | None]]:
    """Return the objective, the backend's seconds and the multipliers, quicker than one by one."""
    if type(solution) is not _Lazy or solution.x is None:
        parts = {name: getattr(solution, name) for name in _MULTIPLIERS}
        return solution.objective, solution.timings.backend, parts
    result, problem, _, seconds, ran = solution._source
    backend = seconds if ran is None else ran.backend_seconds
    return _objective(result, problem), backend, _multipliers(result.answer, problem)


def point_of(solution: Solution) -> Point:
    """Return a copy of an optimal solution's parts, without making the fields that it lacks."""
    if not isinstance(solution, _Lazy):
        parts = solution.x, solution.y, solution.z, solution.z_box, solution.z_cone
        return Point(*(np.array(part) for part in parts))
    result, problem = solution._source[:2]
    answer = result.answer.copy()
    return Point(answer[: problem.n], *_multipliers(answer, problem).values())


_new, _OPTIMAL = object.__new__, Status.OPTIMAL


def _attempt(
    result: Result, problem: Problem, tol: float, seconds: float, ran: Run | None
) -> Attempt:
    facts, status = result.facts, Status.INFEASIBLE if result.infeasible else Status.OPTIMAL
    error, raw = (None, None) if result.infeasible else (facts["error"], Residuals(*result.raw))
    if ran is not None:
        route, outcome = ran.route, ran.outcome
        return Attempt(
            route.backend, route.names, status, outcome.status, ran.accuracy, error,
            outcome.iterations, seconds, refined=result.refined, raw_residuals=raw,
        )  # fmt: skip
    names: tuple[str, ...] = ("proximal",) * (result.singular and not result.sparse)
    if isinstance(problem, LSQ) and not result.sparse:
        names = ("fold_weights", "normal_equations")[problem.objective_matrix is problem.C :]
    return Attempt(
        CLOSED_FORM if result.closed else ITERATIVE, names, status, status, tol, error,
        int(facts["iterations"]), seconds, fused=True, raw_residuals=raw,
    )  # fmt: skip
