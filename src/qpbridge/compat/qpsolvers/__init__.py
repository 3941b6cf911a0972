"""The interface of qpsolvers 4.13 on qpbridge: change the import, or call `install()`.

`solver="auto"` is an addition, whose keywords are the settings of `qpbridge.solve`. With any other
solver, keywords are that backend's own options.
"""

import sys
from collections.abc import Callable, Mapping
from functools import partial
from importlib.util import find_spec
from time import perf_counter
from typing import TypeAlias

import numpy as np

from qpbridge.compat._qpsolvers_types import (
    ActiveSet,
    NoSolverSelected,
    ParamError,
    Problem,
    ProblemError,
    QPError,
    Solution,
    SolverError,
    SolverNotFound,
)
from qpbridge.compat._workers import here_and_in_workers
from qpbridge.compat.qpsolvers import (
    active_set,
    conversions,
    exceptions,
    problem,
    solution,
    utils,
    warnings,
)
from qpbridge.compat.qpsolvers._install import take_over
from qpbridge.compat.qpsolvers.utils import print_matrix_vector
from qpbridge.planning.registry import AUTO, backends, load
from qpbridge.problem import errors
from qpbridge.problem.answers import Status
from qpbridge.problem.inputs import Data, matrix
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Vector, dense
from qpbridge.problem.quadratic import QP
from qpbridge.problem.solution import Solution as Checked
from qpbridge.solving.config import resolve
from qpbridge.solving.solve import solve_with

__all__ = [
    "ActiveSet",
    "NoSolverSelected",
    "ParamError",
    "Problem",
    "ProblemError",
    "QPError",
    "Solution",
    "SolverError",
    "SolverNotFound",
    "active_set",
    "available_solvers",
    "conversions",
    "dense_solvers",
    "exceptions",
    "install",
    "print_matrix_vector",
    "problem",
    "solution",
    "solve_ls",
    "solve_problem",
    "solve_qp",
    "solve_unconstrained",
    "sparse_solvers",
    "utils",
    "warnings",
]

__version__ = "4.13.0"  # of the interface, which is what libraries ask for

_Absent: TypeAlias = "Data | None"

# qpsolvers' names for solvers that can be reached through CVXPY, and their packages.
_THROUGH_CVXPY = {"cvxopt": "cvxopt", "ecos": "ecos", "gurobi": "gurobipy", "mosek": "mosek"}
_THROUGH_CVXPY |= {"qpalm": "qpalm", "scs": "scs"}

# Keywords of qpsolvers that are not a solver's own settings. An empty name drops one.
_KEYWORDS = {
    "osqp": {"polish": "polishing", "warm_start": "warm_starting", "raise_error": ""},
    "piqp": {"backend": ""},
    "proxqp": dict.fromkeys(("backend", "x", "y", "z"), ""),
    "quadprog": {"factorized": ""},
}

_STORAGE = {
    info.name: info.capabilities.storage
    for info in backends()
    if info.installed
    and info.capabilities
    and info.name not in ("closed_form", "cvxpy", "qpsolvers")
}
_NATIVE = frozenset(_STORAGE)
if find_spec("cvxpy"):
    _STORAGE |= {name: "sparse" for name, package in _THROUGH_CVXPY.items() if find_spec(package)}

available_solvers = sorted(_STORAGE)
dense_solvers = [name for name in available_solvers if "dense" in _STORAGE[name]]
sparse_solvers = [name for name in available_solvers if "sparse" in _STORAGE[name]]

# qpsolvers has a function for each solver, or None where that is not installed.
_OTHERS = ("copt", "hpipm", "jaxopt_osqp", "kvxopt", "nppro", "pdhcg", "pyqpmad", "qpax", "qpoases")
_ALL = {*available_solvers, *_THROUGH_CVXPY, *_OTHERS, "qpswift", "qtqp", "sip"}
_ALL |= {"daqp", "proxqp", "quadprog"}

_OPTIMAL, _UNBOUNDED = Status.OPTIMAL, Status.UNBOUNDED  # an enum is slow to look into
_state = {"use_config": False}


def install(*, use_config: bool = False) -> None:
    """Make `import qpsolvers` give this module from now on, so that unedited libraries use it.

    It also holds in the worker processes of joblib and multiprocessing.

    Args:
        use_config: Whether to ignore the solver that a call names, and use the `backend` of the
            settings in force. That is "auto" unless `qpbridge.use`, the environment or a config
            file says otherwise.

    Raises:
        ConfigError: Some module has imported the real qpsolvers already, and would keep it.

    Examples:
        >>> from qpbridge.compat.qpsolvers import install
        >>> install()
        >>> import qpsolvers
        >>> qpsolvers.__name__
        'qpbridge.compat.qpsolvers'
    """
    here_and_in_workers(_put_in_place, use_config)


def _put_in_place(use_config: bool) -> None:
    take_over(sys.modules[__name__], available_solvers)
    _state["use_config"] = use_config


def solve_qp(
    P: Data,
    q: Data,
    G: _Absent = None,
    h: _Absent = None,
    A: _Absent = None,
    b: _Absent = None,
    lb: _Absent = None,
    ub: _Absent = None,
    solver: str | None = None,
    initvals: _Absent = None,
    verbose: bool = False,
    **kwargs: object,
) -> Vector | None:
    """Minimise ½x'Px + q'x subject to Gx <= h, Ax = b and lb <= x <= ub.

    Args:
        P: The Hessian.
        q: The linear cost.
        G: The rows of the inequalities.
        h: Their upper bounds.
        A: The rows of the equalities.
        b: Their right side.
        lb: The lower bounds of x.
        ub: Its upper bounds.
        solver: One of `available_solvers`, or "auto".
        initvals: A guess at x.
        verbose: Whether to print the solver's log.
        **kwargs: The solver's own options, or with "auto" qpbridge's settings.

    Returns:
        x, or None unless it is optimal.

    Examples:
        >>> import numpy as np
        >>> from qpbridge.compat.qpsolvers import solve_qp
        >>> solve_qp(np.eye(2), np.array([-1.0, 2.0]), lb=np.zeros(2), solver="osqp").round(9)
        array([1., 0.])
    """
    return _x(_solve(QP, (P, q, G, h, A, b, lb, ub), {}, solver, initvals, verbose, kwargs))


def solve_ls(
    R: Data,
    s: Data,
    G: _Absent = None,
    h: _Absent = None,
    A: _Absent = None,
    b: _Absent = None,
    lb: _Absent = None,
    ub: _Absent = None,
    W: _Absent = None,
    solver: str | None = None,
    initvals: _Absent = None,
    verbose: bool = False,
    sparse_conversion: bool | None = None,
    **kwargs: object,
) -> Vector | None:
    """Minimise ½(Rx − s)'W(Rx − s) under the constraints of `solve_qp`.

    Args:
        R: The matrix of the fit.
        s: Its target.
        G: As in `solve_qp`.
        h: As in `solve_qp`.
        A: As in `solve_qp`.
        b: As in `solve_qp`.
        lb: As in `solve_qp`.
        ub: As in `solve_qp`.
        W: The weights. By default the identity.
        solver: As in `solve_qp`.
        initvals: As in `solve_qp`.
        verbose: As in `solve_qp`.
        sparse_conversion: Has no effect, since the planner picks the conversion.
        **kwargs: As in `solve_qp`.

    Returns:
        x, or None unless it is optimal.

    Examples:
        >>> import numpy as np
        >>> from qpbridge.compat.qpsolvers import solve_ls
        >>> solve_ls(np.ones((2, 1)), np.array([1.0, 3.0]), solver="auto").round(9)
        array([2.])
    """
    data = (R, s, G, h, A, b, lb, ub)
    return _x(_solve(LSQ, data, {"weights": W}, solver, initvals, verbose, kwargs))


def solve_problem(
    problem: Problem, solver: str, initvals: _Absent = None, verbose: bool = False, **kwargs: object
) -> Solution:
    """Solve a `Problem`, and return the multipliers too.

    Args:
        problem: A `Problem` of this module.
        solver: As in `solve_qp`.
        initvals: As in `solve_qp`.
        verbose: As in `solve_qp`.
        **kwargs: As in `solve_qp`.

    Returns:
        A `Solution` of this module. Its `found` says that the answer passed the check.

    Examples:
        >>> import numpy as np
        >>> from qpbridge.compat.qpsolvers import Problem, solve_problem
        >>> solve_problem(Problem(np.eye(1), np.array([-3.0]), ub=np.ones(1)), "auto").z_box
        array([2.])
    """
    if solver is None:
        raise SolverNotFound(f"name a solver: 'auto', or one of {available_solvers}")
    began = perf_counter()
    checked = _solve(QP, problem.unpack(), {}, solver, initvals, verbose, kwargs)
    objective, seconds = checked.objective, checked.timings.backend
    x, found, extras = checked.x, checked.status is _OPTIMAL, {"solution": checked}
    y, z, z_box = checked.y, checked.z, checked.z_box
    if problem.lb is None and problem.ub is None:
        z_box = checked.z_cone  # empty, as qpsolvers has it
    building = perf_counter() - began - seconds
    return Solution(problem, extras, found, objective, x, y, z, z_box, building, seconds)  # type: ignore[arg-type]


def solve_unconstrained(problem: Problem) -> Solution:
    """Minimise a problem's cost, without its constraints.

    Args:
        problem: A `Problem` of this module.

    Returns:
        A `Solution` of this module.

    Raises:
        ProblemError: The cost has no minimum.

    Examples:
        >>> import numpy as np
        >>> from qpbridge.compat.qpsolvers import Problem, solve_unconstrained
        >>> solve_unconstrained(Problem(np.eye(1), np.array([-3.0]), ub=np.ones(1))).x
        array([3.])
    """
    solution = solve_problem(Problem(problem.P, problem.q), AUTO)
    if not solution.found:
        raise ProblemError(f"the cost has no minimum: {solution.extras['solution']}")
    solution.problem = problem
    return solution


def _solve_qp_by(solver: str) -> Callable[..., Vector | None]:
    def by_one_solver(P: Data, q: Data, *arguments: _Absent, **kwargs: object) -> Vector | None:
        names = ("G", "h", "A", "b", "lb", "ub", "initvals", "verbose")
        given = dict(zip(names[: len(arguments)], arguments, strict=True))
        return solve_qp(P, q, solver=solver, **given, **kwargs)  # type: ignore[arg-type]

    by_one_solver.__name__ = by_one_solver.__qualname__ = f"{solver}_solve_qp"
    return by_one_solver


def _solve_problem_by(solver: str, problem: Problem, *rest: object, **kwargs: object) -> Solution:
    return solve_problem(problem, solver, *rest, **kwargs)  # type: ignore[arg-type]


solve_function = {name: partial(_solve_problem_by, name) for name in available_solvers}
for _name in _ALL:
    globals()[f"{_name}_solve_qp"] = _solve_qp_by(_name) if _name in _STORAGE else None
    globals()[f"{_name}_solve_problem"] = solve_function.get(_name)


def _x(solution: Checked) -> Vector | None:
    return solution.x if solution.status is _OPTIMAL else None


def _solve(
    kind: type[QP] | type[LSQ],
    data: tuple[_Absent, ...],
    keywords: Mapping[str, _Absent],
    solver: str | None,
    initvals: _Absent,
    verbose: bool,
    kwargs: dict[str, object],
) -> Checked:
    if solver is None:
        raise NoSolverSelected(f"name a solver: 'auto', or one of {available_solvers}")
    chosen = not _state["use_config"]
    if solver != AUTO and solver not in _STORAGE:
        if chosen:
            raise SolverNotFound(
                f"{solver!r} is not among the available solvers: {available_solvers}"
            )
        kwargs = {}  # they are that solver's own
    backend = _backend(solver, kwargs) if solver in _THROUGH_CVXPY else solver
    factorized = solver == "quadprog" and kwargs.get("factorized") and kind is QP
    settings = _settings(solver, backend, kwargs) if kwargs else {}
    if initvals is not None:
        settings["warm_start"] = initvals
    if verbose:
        settings["verbose"] = True
    try:
        if factorized:  # the inverse of R, where P = R'R
            R = np.linalg.inv(dense(matrix("P", data[0])))
            data = (R.T @ R, *data[1:])
        problem = kind(*data, **keywords)  # type: ignore[arg-type]
        solution = solve_with(problem, resolve(backend if chosen else None, None, settings))
    except (errors.ProblemError, np.linalg.LinAlgError) as error:
        raise ProblemError(str(error)) from None
    except errors.ConfigError as error:
        raise ParamError(str(error)) from None
    except errors.BackendNotInstalledError as error:
        raise SolverNotFound(str(error)) from None
    except errors.UnsupportedError as error:
        raise SolverError(str(error)) from None
    if solution.status is _UNBOUNDED and solver == "quadprog" and chosen:
        raise ProblemError("the problem is unbounded, and P is not positive definite")
    return solution


def _backend(solver: str, kwargs: dict[str, object]) -> str:
    """Prefer a native adapter. CVXPY has keywords of its own, such as `eps` for SCS."""
    if solver in _NATIVE:
        unknown = kwargs.keys() - set(load(solver).option_names() or ()) if kwargs else set()
        if not (unknown and find_spec("cvxpy")):
            return solver
    return f"cvxpy:{solver.upper()}"


def _settings(solver: str, backend: str, kwargs: dict[str, object]) -> dict[str, object]:
    if solver == AUTO:
        return kwargs
    renamed = _KEYWORDS.get(solver, {})
    if solver == "highs" and isinstance(nested := kwargs.get("highs_options"), Mapping):
        del kwargs["highs_options"]  # CVXPY's way to give them
        kwargs |= nested
    options = {new: value for key, value in kwargs.items() if (new := renamed.get(key, key))}
    return {"options": {backend: options}} if options else {}
