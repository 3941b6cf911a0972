"""qpbridge as a solver for CVXPY: `solver=QPBridge()`, or after `register()` by its name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from cvxpy import SOC, SolverError
from cvxpy import settings as keys
from cvxpy.reductions.solvers import defines
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

from qpbridge.compat._bound_rows import BoundRows
from qpbridge.compat._nearest_psd import nearest_psd
from qpbridge.compat._workers import here_and_in_workers
from qpbridge.problem import errors
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Status
from qpbridge.problem.cones import Cones
from qpbridge.problem.quadratic import QP, SOCP, Quadratic
from qpbridge.problem.solution import Solution
from qpbridge.size_rules import DENSE_UP_TO
from qpbridge.solving.config import Backend, Config, resolve
from qpbridge.solving.prepare import Prepared, solve_other
from qpbridge.solving.settings import Settings

__all__ = ["QPBridge", "register"]

_NAME = "QPBRIDGE"

_STATUS = {
    Status.OPTIMAL: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.INACCURATE: keys.OPTIMAL_INACCURATE,
    Status.LIMIT: keys.USER_LIMIT,
}


# CVXPY passes its data in untyped dicts.
_Data = Mapping[str, Any]


# Each of our errors as one that `except cvxpy.SolverError` catches too. Subclasses come first.
_ERRORS = {
    kind: type(kind.__name__, (kind, SolverError), {"__module__": __name__})
    for kind in (
        *(errors.NonConvexError, errors.ProblemError, errors.UnsupportedError),
        *(errors.BackendNotInstalledError, errors.ConfigError, errors.Error),
    )
}
globals().update({both.__name__: both for both in _ERRORS.values()})  # where pickle looks for them


def register(backend: Backend = None, **settings: Unpack[Settings]) -> None:
    """Make "QPBRIDGE" the name of a CVXPY solver, with these settings.

    Call it before importing a library that keeps its own copy of `cvxpy.installed_solvers()`, as
    skfolio does. CVXPY's own choice of a solver stays as it is. It also holds in the worker
    processes of joblib and multiprocessing.

    Args:
        backend: As in `qpbridge.solve`.
        **settings: As in `qpbridge.solve`.

    Examples:
        >>> import cvxpy as cp
        >>> from qpbridge.compat.cvxpy import register
        >>> register()
        >>> "QPBRIDGE" in cp.installed_solvers()
        True
    """
    here_and_in_workers(_register, Config(backend, **settings))


def _register(config: Config) -> None:
    # A problem that was solved before holds on to the solver, so there is only ever one.
    defines.SOLVER_MAP_CONIC.setdefault(_NAME, QPBridge())._config = config
    for names in (
        defines.CONIC_SOLVERS,
        defines.INSTALLED_SOLVERS,
        defines.INSTALLED_CONIC_SOLVERS,
    ):
        if _NAME not in names:
            names.append(_NAME)


class QPBridge(ConicSolver):  # type: ignore[misc]
    """A CVXPY solver for LPs, QPs and SOCPs.

    After a solve, `problem.solver_stats.extra_stats` is the `qpbridge.Solution`.

    Args:
        backend: As in `qpbridge.solve`.
        **settings: As in `qpbridge.solve`. They may also be keywords of `problem.solve`.

    Examples:
        >>> import cvxpy as cp
        >>> from qpbridge.compat.cvxpy import QPBridge
        >>> x = cp.Variable()
        >>> float(cp.Problem(cp.Minimize(x), [x >= 2]).solve(solver=QPBridge()))
        2.0
    """

    SUPPORTED_CONSTRAINTS = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC]  # noqa: RUF012
    # True also makes CVXPY infer bounds for its auxiliary variables, and 1.9.4 infers wrong ones
    # (from 0 * inf, in `abs(2 * (A @ x))`). So bounds arrive as rows, and are recovered from those.
    BOUNDED_VARIABLES = False

    def __init__(self, backend: Backend = None, **settings: Unpack[Settings]) -> None:
        super().__init__()
        self._config = Config(backend, **settings)

    # CVXPY keeps its compilation for a solver that compares equal, so a new instance in each call
    # costs nothing.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, QPBridge) and self._config == other._config

    def __hash__(self) -> int:
        return hash(self._config.backend)

    def name(self) -> str:
        return _NAME

    def import_solver(self) -> None:
        """This module is part of the solver."""

    def cite(self, data: _Data) -> str:
        return "@misc{qpbridge, title = {qpbridge}}"

    def supports_quad_obj(self) -> bool:
        return True

    def solve_via_data(
        self,
        data: _Data,
        warm_start: bool,
        verbose: bool,
        solver_opts: _Data,
        solver_cache: dict[str, Prepared] | None = None,
    ) -> Solution:
        given = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        cache = {} if solver_cache is None else solver_cache
        try:
            config = resolve(None, self._config, {"verbose": True, **given} if verbose else given)
            problem, bounds = _problem(data)
            last = cache.get(_NAME) if warm_start else None
            try:
                cache[_NAME], solution = _solve(problem, config, last)
            except errors.NonConvexError as error:  # CVXPY has found P convex, or was told so
                P, note = nearest_psd(problem.objective_matrix, error)
                cache[_NAME], solution = _solve(problem.replace(P=P), config, last)
                solution.message = "; ".join(filter(None, (solution.message, note)))
        except errors.Error as error:
            both = next(both for kind, both in _ERRORS.items() if isinstance(error, kind))
            raise both(*error.args) from None
        solution = bounds.restore(solution)
        if solution.x is not None and not len(data[keys.C]):
            solution = replace(solution, x=np.empty(0), z_box=np.empty(0))
        return solution

    def invert(self, solution: Solution, inverse_data: _Data) -> object:
        status = _STATUS.get(solution.status, keys.SOLVER_ERROR)
        if solution.x is None and solution.status is Status.LIMIT:
            status = keys.SOLVER_ERROR  # CVXPY expects values with a limit
        proof = solution.certificate
        duals = proof if proof is not None and proof.y is not None else solution
        fields: dict[str, object] = {
            "status": status,
            "value": solution.objective,
            "primal": solution.x,
        }
        if duals.z is not None and duals.z_cone is not None:
            fields |= {"eq_dual": duals.y, "ineq_dual": np.concatenate([duals.z, duals.z_cone])}
        elif proof is not None:  # a ray, for which CVXPY's own solvers leave values here too
            dims = inverse_data[self.DIMS]
            zeros = np.zeros(dims.zero), np.zeros(dims.nonneg + sum(dims.soc))
            fields |= {"eq_dual": zeros[0], "ineq_dual": zeros[1]}
        result = super().invert(fields, inverse_data)
        if proof is not None:  # where CVXPY's own solvers put it
            solved = fields | {"status": keys.OPTIMAL, "value": 0.0}
            result.dual_vars = super().invert(solved, inverse_data).dual_vars
        result.attr = {
            keys.SOLVE_TIME: solution.timings.total,
            keys.NUM_ITERS: sum(attempt.iterations for attempt in solution.attempts),
            keys.EXTRA_STATS: solution,
        }
        return result


def _problem(data: _Data) -> tuple[Quadratic, BoundRows]:
    """Read Ax + s = b, whose rows are equalities, then inequalities, then cones."""
    dims, q, b = data["dims"], data[keys.C], data[keys.B]
    small = len(q) * (len(q) + len(b)) <= DENSE_UP_TO
    M, P = data[keys.A], data.get(keys.P)
    if not len(q):  # a problem needs a variable, so one that moves nothing stands in
        M, P, q, small = mx.zeros(len(b), 1), mx.identity(1), np.zeros(1), True
    M = M.toarray() if small else M.tocsr()
    P = P.toarray() if small and P is not None else P
    p, m = dims.zero, dims.zero + dims.nonneg
    bounds = BoundRows(mx.canonical(M[p:m]), b[p:m])
    rows = p + bounds.kept
    rest = M[rows], b[rows], M[:p], b[:p], bounds.lb, bounds.ub
    if dims.soc:
        return SOCP(q, Cones(-M[m:], b[m:], dims.soc), *rest, P=P), bounds
    return QP(P, q, *rest), bounds


def _solve(problem: Quadratic, config: Config, last: Prepared | None) -> tuple[Prepared, Solution]:
    """Solve as a change of the last problem, which reuses whatever has stayed the same."""
    if last is None or last.config != config or type(last.problem) is not type(problem):
        last = Prepared(problem, config, once_first=True)
    return last, solve_other(last, problem)
