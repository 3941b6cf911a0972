"""qpbridge as a solver for CVXPY: `problem.solve(solver=QPBridge(backend="osqp"))`."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
from cvxpy import SOC
from cvxpy import settings as keys
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

from qpbridge.compat._bound_rows import BoundRows
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Status
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import Cones
from qpbridge.problem.quadratic import QP, SOCP
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Backend, Config, resolve
from qpbridge.solving.prepare import Prepared
from qpbridge.solving.settings import Settings

__all__ = ["QPBridge"]

_STATUS = {
    Status.OPTIMAL: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.INACCURATE: keys.OPTIMAL_INACCURATE,
    Status.LIMIT: keys.USER_LIMIT,
}

# Up to this many entries the data is stored dense, which the compiled path needs.
_DENSE_UP_TO = 100_000

# CVXPY passes its data in untyped dicts.
_Data = Mapping[str, Any]


class QPBridge(ConicSolver):  # type: ignore[misc]
    """Solves CVXPY's LPs, QPs and SOCPs. Settings go here, or as keywords of `problem.solve`.

    `problem.solver_stats.extra_stats` is the `qpbridge.Solution`.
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
        return "QPBRIDGE"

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
        config = resolve(None, self._config, {"verbose": True, **given} if verbose else given)
        problem, bounds = _problem(data)
        cache = {} if solver_cache is None else solver_cache
        prepared = cache.get(self.name()) if warm_start else None
        if (
            prepared is None
            or prepared._config != config
            or not _same_matrices(prepared.problem, problem)
        ):
            prepared = cache[self.name()] = Prepared(problem, config)
        vectors = {name: getattr(problem, name) for name in ("q", "h", "b", "lb", "ub")}
        changes = {name: vector for name, vector in vectors.items() if len(vector)}
        old = prepared.problem.cones
        if not np.array_equal(problem.cones.offset, old.offset):
            changes["cones"] = old._with(old.matrix, problem.cones.offset)
        return bounds.restore(prepared.solve(**changes))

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
        result = super().invert(fields, inverse_data)
        if duals is proof:  # the certificate, where CVXPY's own solvers put it
            solved = fields | {"status": keys.OPTIMAL, "value": 0.0}
            result.dual_vars = super().invert(solved, inverse_data).dual_vars
        result.attr = {
            keys.SOLVE_TIME: solution.timings.total,
            keys.NUM_ITERS: sum(attempt.iterations for attempt in solution.attempts),
            keys.EXTRA_STATS: solution,
        }
        return result


def _problem(data: _Data) -> tuple[Problem, BoundRows]:
    """Read Ax + s = b, whose rows are equalities, then inequalities, then cones."""
    dims, q, b = data["dims"], data[keys.C], data[keys.B]
    small = len(q) * (len(q) + len(b)) <= _DENSE_UP_TO
    M, P = data[keys.A], data.get(keys.P)
    M = M.toarray() if small else M.tocsr()
    P = P.toarray() if small and P is not None else P
    p, m = dims.zero, dims.zero + dims.nonneg
    bounds = BoundRows(mx.canonical(M[p:m]), b[p:m])
    rows = p + bounds.kept
    rest = M[rows], b[rows], M[:p], b[:p], bounds.lb, bounds.ub
    if dims.soc:
        return SOCP(q, Cones(-M[m:], b[m:], dims.soc), *rest, P=P), bounds
    return QP(P, q, *rest), bounds


def _same_matrices(old: Problem, new: Problem) -> bool:
    pairs = [(getattr(old, name), getattr(new, name)) for name in ("_objective_matrix", "G", "A")]
    return all(
        a.shape == b.shape and mx.count(mx.canonical(a - b)) == 0
        for a, b in [*pairs, (old.cones.matrix, new.cones.matrix)]
    )
