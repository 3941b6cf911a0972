"""OSQP: ADMM for sparse QPs with l <= Mx <= u."""

from collections.abc import Collection
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np

from qpbridge import Problem, Status
from qpbridge.extend import (
    Capabilities,
    Outcome,
    Point,
    Request,
    StatefulAdapter,
    Traits,
    csc_copy,
    csc_stack,
    csc_values,
    factor_flops,
    hessian,
    linear_term,
)
from qpbridge_adapters._solvers import SOLVERS

if TYPE_CHECKING:
    import osqp
    from scipy.sparse import csc_matrix

_STATUS = {
    1: Status.OPTIMAL,
    2: Status.LIMIT,  # "solved inaccurate" is only ever said on reaching a limit
    3: Status.INFEASIBLE,
    4: Status.INFEASIBLE,
    5: Status.UNBOUNDED,
    6: Status.UNBOUNDED,
    7: Status.LIMIT,
    8: Status.LIMIT,
}
_SOLVER = SOLVERS["osqp"]
_WRAPPER_OPTIONS = {"solver_type", "cg_preconditioner"}  # which Python turns into settings

# OSQP's own 4000 suit its own tolerance of 1e-3.
ITERATIONS = 25_000


@dataclass
class _Loaded:
    solver: "osqp.OSQP"
    P: "csc_matrix[np.float64]"  # these two give the patterns
    M: "csc_matrix[np.float64]"
    settings: dict[str, object]


class OSQP(StatefulAdapter[_Loaded]):
    module = "osqp"
    licence = "Apache-2.0"
    automatic = True
    rough_accuracy = 1e-3
    capabilities = Capabilities(
        two_sided_rows=True,
        idle_rows=True,
        warm_start=True,
        updates=True,
        time_limit=True,
        iteration_limit=True,
    )

    # ADMM takes several times as many iterations on a Hessian that is only PSD.
    preferences = MappingProxyType({"residual_slack": 5.0})

    def accuracies(self, tol: float) -> tuple[float, ...]:
        # Each digit is expensive in ADMM, and refinement usually finishes from a rough answer.
        return tuple(sorted({max(1e-5, tol), 0.1 * tol, 1e-4 * tol}, reverse=True))

    def seconds(self, traits: Traits) -> float:
        per_iteration = traits.entries + traits.variables + traits.separator**2
        return 1e-3 + 2e-9 * (3 * factor_flops(traits) + 3000 * per_iteration)

    def option_names(self) -> Collection[str]:
        import osqp

        settings = vars(osqp.OSQP(algebra="builtin").ext.OSQPSettings)
        return {name for name in settings if not name.startswith("_")} | _WRAPPER_OPTIONS

    def set_up(self, problem: Problem, request: Request) -> _Loaded:
        import osqp

        # OSQP sorts and overwrites what it is given, and misreads strides: all of it is copied.
        solver, settings = osqp.OSQP(algebra="builtin"), _settings(problem, request)
        P, M = _matrices(problem)
        solver.setup(P=P, A=M, **_vectors(problem), **settings)
        return _Loaded(solver, P, M, settings)

    def update(self, state: _Loaded, problem: Problem, request: Request) -> bool:
        solver, settings = state.solver, _settings(problem, request)
        if settings != state.settings:
            solver.update_settings(**settings)
            state.settings = settings
        solver.update(**_vectors(problem))  # also when unchanged: it resets a stale status
        if request.start is None and _warm_starts(request):  # the last iterate may be NaN
            solver.warm_start(x=np.zeros(problem.n), y=np.zeros(len(problem.h) + len(problem.b)))
        return True

    def update_matrices(self, state: _Loaded, problem: Problem, request: Request) -> bool:
        P, M = map(csc_values, (state.P, state.M), _matrices(problem))
        if P is None or M is None:
            return False
        state.solver.update(Px=P if len(P) else None, Ax=M if len(M) else None)
        return self.update(state, problem, request)

    def run(self, state: _Loaded, problem: Problem, request: Request) -> Outcome:
        start, solver = request.start, state.solver
        if start is not None and _warm_starts(request):  # the call would switch them back on
            solver.warm_start(x=np.array(start.x), y=np.concatenate([start.z, start.y]))
        result = _SOLVER.run(lambda: solver.solve(raise_error=False))
        status, m = _STATUS.get(result.info.status_val, Status.FAILED), len(problem.h)
        # Absent results are filled with a large finite number, so only the status tells them apart.
        x = result.dual_inf_cert if status is Status.UNBOUNDED else result.x
        duals = result.prim_inf_cert if status is Status.INFEASIBLE else result.y
        point = None if status is Status.FAILED else Point.of(problem, x, duals[m:], duals[:m])
        return Outcome(status, point, result.info.iter, result.info.status)


def _matrices(problem: Problem) -> tuple["csc_matrix[np.float64]", "csc_matrix[np.float64]"]:
    return csc_copy(hessian(problem), upper=True), csc_stack([problem.G, problem.A])


def _warm_starts(request: Request) -> bool:
    return bool(request.options.get("warm_starting", True))


def _vectors(problem: Problem) -> dict[str, object]:
    l, u = np.concatenate([problem.h_lower, problem.b]), np.concatenate([problem.h, problem.b])
    return {"q": linear_term(problem).copy(), "l": l, "u": u}


def _settings(problem: Problem, request: Request) -> dict[str, object]:
    infeasibility = min(1e-7, request.accuracy)
    return {
        "verbose": request.verbose,
        "eps_prim_inf": infeasibility,
        "eps_dual_inf": infeasibility,
        "max_iter": ITERATIONS,
        # At the default 50, rho swings for ever on many LPs. A rough answer comes before that.
        "adaptive_rho_interval": 50 if request.accuracy >= OSQP.rough_accuracy else 200,
        **_SOLVER.settings(problem, request),
    }
