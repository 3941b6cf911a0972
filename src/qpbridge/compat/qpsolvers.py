"""The interface of qpsolvers 4.13 on qpbridge: change the import, and nothing else.

`solver="auto"` is an addition, whose keywords are the settings of `qpbridge.solve`. With any other
solver, keywords are that backend's own options.
"""

from collections.abc import Mapping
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
from qpbridge.planning.registry import AUTO, backends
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
    "available_solvers",
    "dense_solvers",
    "solve_ls",
    "solve_problem",
    "solve_qp",
    "solve_unconstrained",
    "sparse_solvers",
]

_Absent: TypeAlias = "Data | None"

# qpsolvers' names for solvers that are reached through CVXPY, and their packages.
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
    if info.installed and info.capabilities and info.name not in ("closed_form", "cvxpy")
}
if find_spec("cvxpy"):
    _STORAGE |= {name: "sparse" for name, package in _THROUGH_CVXPY.items() if find_spec(package)}

available_solvers = sorted(_STORAGE)
dense_solvers = [name for name in available_solvers if "dense" in _STORAGE[name]]
sparse_solvers = [name for name in available_solvers if "sparse" in _STORAGE[name]]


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
    """Minimise ½x'Px + q'x subject to Gx <= h, Ax = b and lb <= x <= ub. None if not optimal."""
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
    """Minimise ½(Rx − s)'W(Rx − s) under the same constraints. The planner picks the conversion."""
    data = (R, s, G, h, A, b, lb, ub)
    return _x(_solve(LSQ, data, {"weights": W}, solver, initvals, verbose, kwargs))


def solve_problem(
    problem: Problem, solver: str, initvals: _Absent = None, verbose: bool = False, **kwargs: object
) -> Solution:
    """Solve a `Problem`. `found` says that the answer passed the check."""
    if solver is None:
        raise SolverNotFound(f"name a solver: 'auto', or one of {available_solvers}")
    began = perf_counter()
    checked = _solve(QP, problem.unpack(), {}, solver, initvals, verbose, kwargs)
    unbounded = problem.lb is None and problem.ub is None and checked.x is not None
    return Solution(
        problem,
        {"solution": checked},
        checked.status is Status.OPTIMAL,
        checked.objective,
        checked.x,
        checked.y,
        checked.z,
        np.empty(0) if unbounded else checked.z_box,
        build_time=perf_counter() - began - checked.timings.backend,
        solve_time=checked.timings.backend,
    )


def solve_unconstrained(problem: Problem) -> Solution:
    """Minimise the cost alone. Raises `ProblemError` if it has no minimum."""
    solution = solve_problem(Problem(problem.P, problem.q), AUTO)
    if not solution.found:
        raise ProblemError(f"the cost has no minimum: {solution.extras['solution']}")
    solution.problem = problem
    return solution


def _x(solution: Checked) -> Vector | None:
    return solution.x if solution.status is Status.OPTIMAL else None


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
    if solver != AUTO and solver not in available_solvers:
        raise SolverNotFound(f"{solver!r} is not among the available solvers: {available_solvers}")
    backend = f"cvxpy:{solver.upper()}" if solver in _THROUGH_CVXPY else solver
    renamed = _KEYWORDS.get(solver, {})
    if solver == "highs" and isinstance(nested := kwargs.get("highs_options"), Mapping):
        del kwargs["highs_options"]  # CVXPY's way to give them
        kwargs |= nested
    factorized = solver == "quadprog" and kwargs.get("factorized") and kind is QP
    kwargs = {new: value for key, value in kwargs.items() if (new := renamed.get(key, key))}
    settings: dict[str, object] = dict(kwargs)
    if kwargs and solver != AUTO:
        settings = {"options": {backend: kwargs}}
    if initvals is not None:
        settings["warm_start"] = initvals
    if verbose:
        settings["verbose"] = True
    try:
        if factorized:  # the inverse of R, where P = R'R
            R = np.linalg.inv(dense(matrix("P", data[0])))
            data = (R.T @ R, *data[1:])
        problem = kind(*data, **keywords)  # type: ignore[arg-type]
        solution = solve_with(problem, resolve(backend, None, settings))
    except (errors.ProblemError, np.linalg.LinAlgError) as error:
        raise ProblemError(str(error)) from None
    except errors.ConfigError as error:
        raise ParamError(str(error)) from None
    except errors.BackendNotInstalledError as error:
        raise SolverNotFound(str(error)) from None
    except errors.UnsupportedError as error:
        raise SolverError(str(error)) from None
    if solution.status is Status.UNBOUNDED and solver == "quadprog":
        raise ProblemError("the problem is unbounded, and P is not positive definite")
    return solution
