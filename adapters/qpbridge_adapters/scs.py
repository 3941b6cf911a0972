"""SCS: ADMM for sparse QPs with cones, Mx + s = m."""

from collections.abc import Collection
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csc_matrix

from qpbridge import Problem, Status
from qpbridge.extend import (
    Capabilities,
    ConicRows,
    Form,
    Outcome,
    Point,
    Request,
    StatefulAdapter,
    Traits,
    csc_copy,
    factor_flops,
    hessian,
    linear_term,
    structure_of,
)
from qpbridge_adapters._solvers import SOLVERS

if TYPE_CHECKING:
    import scs
    from numpy.typing import NDArray

# It says "inaccurate" (2, −6 and −7) only on reaching a limit, and then it is guessing.
_STATUS = {
    1: Status.OPTIMAL,
    -1: Status.UNBOUNDED,
    -2: Status.INFEASIBLE,
    **dict.fromkeys((2, -6, -7), Status.LIMIT),
}
_SOLVER = SOLVERS["scs"]

# Its own default is a million.
ITERATIONS = 25_000

# Below this many operations, its own LDL' is faster than the one of MKL that it prefers.
SUPERNODAL_FROM = 1e7


@dataclass
class _Loaded:
    solver: "scs.SCS"
    M: "csc_matrix[np.float64]"
    m: "NDArray[np.float64]"
    settings: dict[str, object]


class SCS(StatefulAdapter[_Loaded]):
    module = "scs"
    install = 'pip install "qpbridge[scs]"'
    licence = "MIT"
    rough_accuracy = 1e-3
    capabilities = Capabilities(
        forms=frozenset({Form.QP, Form.SOCP}),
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
        return 1e-3 + 2e-9 * (10 * factor_flops(traits) + 3000 * per_iteration)

    def option_names(self) -> Collection[str]:
        import scs

        return {*scs.SOLVE_SETTINGS, *scs.SETUP_SETTINGS}

    def set_up(self, problem: Problem, request: Request) -> _Loaded:
        import scs

        M, m, settings = ConicRows(problem).matrix(), _offset(problem), _settings(problem, request)
        if len(m) > M.shape[0]:
            M = csc_matrix((1, problem.n))
        P, sizes = csc_copy(hessian(problem), upper=True), problem.cones.sizes.tolist()
        data = {"P": P if P.nnz else None, "A": M, "b": m, "c": linear_term(problem)}
        cones = {"z": len(problem.b), "l": len(m) - len(problem.b) - sum(sizes), "q": sizes}
        traits = structure_of(problem)
        small = factor_flops(traits) + traits.separator**3 < SUPERNODAL_FROM
        chooses = small and hasattr(scs, "LinearSolver")  # SCS 3.2 does not
        chosen: dict[str, object] = {"linear_solver": "qdldl"} if chooses else {}
        with _SOLVER.context(problem, request):
            return _Loaded(scs.SCS(data, cones, **chosen | settings), M, m, settings)

    def update(self, state: _Loaded, problem: Problem, request: Request) -> bool:
        import scs

        settings, state.m = _settings(problem, request), _offset(problem)
        changed = {k: value for k, value in settings.items() if value != state.settings.get(k)}
        if not scs.SOLVE_SETTINGS.issuperset(changed):
            return False
        state.solver.update(state.m, linear_term(problem), **changed)
        state.settings = settings
        return True

    def run(self, state: _Loaded, problem: Problem, request: Request) -> Outcome:
        start = {} if request.start is None else _start(state, request.start)
        result = _SOLVER.run(lambda: state.solver.solve(warm_start=bool(start), **start))
        info = result["info"]
        status = _STATUS.get(info["status_val"], Status.FAILED)
        # The half that a certificate does not use is NaN. A guessed one still shows the tight rows.
        x = np.zeros(problem.n) if info["status_val"] in (-2, -7) else result["x"]
        duals = np.zeros(len(state.m)) if status is Status.UNBOUNDED else result["y"]
        return Outcome(status, ConicRows(problem).point(x, duals), info["iter"], info["status"])


def _offset(problem: Problem) -> "NDArray[np.float64]":
    """SCS needs a row, so a problem without any gets 0 <= 1."""
    m = ConicRows(problem).offset()
    return m if len(m) else np.ones(1)


def _start(state: _Loaded, start: Point) -> dict[str, object]:
    duals = np.concatenate([start.y, start.z, start.z_cone])
    return {
        "x": start.x,
        "y": duals if len(duals) else np.zeros(1),
        "s": state.m - state.M @ start.x,
    }


def _settings(problem: Problem, request: Request) -> dict[str, object]:
    return {
        "verbose": request.verbose,
        "eps_infeas": min(1e-7, request.accuracy),
        "max_iters": ITERATIONS,
        "time_limit_secs": 0.0,  # which means none
        **_SOLVER.settings(problem, request),
    }
