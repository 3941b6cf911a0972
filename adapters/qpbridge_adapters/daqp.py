"""DAQP: a dual active-set method for dense QPs."""

from collections.abc import Collection
from math import isfinite
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qpbridge import Problem, Status
from qpbridge.extend import (
    Capabilities,
    Outcome,
    Point,
    Request,
    StatefulAdapter,
    Traits,
    active_set_seconds,
    dense,
    dense_rows,
    hessian,
    linear_term,
)

if TYPE_CHECKING:
    import daqp

_STATUS = {
    1: (Status.OPTIMAL, "optimal"),
    2: (Status.OPTIMAL, "soft optimal"),
    -1: (Status.INFEASIBLE, "infeasible"),
    -2: (Status.FAILED, "cycling"),
    -3: (Status.UNBOUNDED, "unbounded"),
    -4: (Status.LIMIT, "iteration limit"),
    -5: (Status.FAILED, "non-convex"),
    -6: (Status.INFEASIBLE, "inconsistent equalities"),
    -7: (Status.LIMIT, "time limit"),
}
_EQUALITY = 5


_NO_CONES = np.empty(0)


class _Loaded:
    """A model that can be updated, or for a single solve only the arguments, which is quicker."""

    __slots__ = ("arguments", "flag", "model", "settings", "zero_rows")
    arguments: tuple[NDArray[np.float64], ...]
    model: "daqp.Model | None"
    settings: dict[str, object]
    zero_rows: NDArray[np.intp]  # which `dense_rows` leaves without bounds
    flag: int  # of the last set-up or update


class DAQP(StatefulAdapter[_Loaded]):
    module = "daqp"
    install = 'pip install "qpbridge[daqp]"'
    licence = "MIT"
    # Its own proximal iterations take a PSD P but give no ray, so the planner's are used instead.
    capabilities = Capabilities(
        semidefinite=False,
        storage="dense",
        two_sided_rows=True,
        bounds=True,
        idle_rows=True,
        warm_start=True,
        updates=True,
        time_limit=True,
        iteration_limit=True,
    )

    def seconds(self, traits: Traits) -> float:
        return active_set_seconds(traits)

    def option_names(self) -> Collection[str]:
        import daqp

        model = daqp.Model()
        model.setup(np.eye(1), np.zeros(1), np.eye(1), np.ones(1), -np.ones(1))
        return list(model.settings)

    def set_up(self, problem: Problem, request: Request) -> _Loaded:
        # All fresh arrays: it needs them writable, keeps them, and needs the whole of P.
        M, lower, upper = dense_rows(problem)
        state, start = _Loaded(), request.start
        state.arguments = (
            dense(hessian(problem)).copy(),
            linear_term(problem).copy(),
            M,
            upper,
            lower,
        )
        state.model, state.flag = None, 0
        if request.repeated or start:
            import daqp

            state.model = daqp.Model()
            state.model.settings = state.settings = _settings(request)
            state.zero_rows = np.flatnonzero(np.isinf(lower) & np.isinf(upper))
            state.zero_rows = state.zero_rows[state.zero_rows >= problem.n]
            warm = {"dual_start": np.concatenate([start.z_box, start.y, start.z])} if start else {}
            sense = np.where(lower == upper, _EQUALITY, 0).astype(np.int32)
            state.flag, _ = state.model.setup(*state.arguments, sense, **warm)
        return state

    def update(self, state: _Loaded, problem: Problem, request: Request) -> bool:
        if state.model is None or state.flag < 0:
            return False
        lower = np.concatenate([problem.lb, problem.b, problem.h_lower])
        upper = np.concatenate([problem.ub, problem.b, problem.h])
        if len(state.zero_rows):
            lower[state.zero_rows], upper[state.zero_rows] = -np.inf, np.inf
        if (settings := _settings(request)) != state.settings:
            state.model.settings = state.settings = settings
        state.flag = state.model.update(f=linear_term(problem).copy(), bupper=upper, blower=lower)
        return True

    def run(self, state: _Loaded, problem: Problem, request: Request) -> Outcome:
        import daqp

        if state.model is None:
            x, _, flag, info = daqp.solve(*state.arguments, **_settings(request))
        elif state.flag >= 0:
            x, _, flag, info = state.model.solve()
        else:  # after a rejected set-up or update, a solve would answer the old problem
            x, flag, info = None, state.flag, {"iterations": 0}
        status, message = _STATUS.get(flag) or (Status.FAILED, f"flag {flag}")
        if flag < 0:  # x and the multipliers may be uninitialised memory
            state.flag = flag
            return Outcome(status, None, info["iterations"], message)
        duals, n = info["lam"], problem.n
        if state.model is not None:
            x, duals = x.copy(), duals.copy()
        rows = n + len(problem.b)
        point = Point(x, duals[n:rows], duals[rows:], duals[:n], _NO_CONES)
        return Outcome(status, point, info["iterations"], message)


def _settings(request: Request) -> dict[str, object]:
    # At its own zero_tol of 1e-11, a short row or a steep cost hides a constraint.
    settings: dict[str, object] = {"primal_tol": request.accuracy, "zero_tol": 1e-24}
    if request.repeated or isfinite(request.time_limit):
        settings["time_limit"] = request.time_limit if isfinite(request.time_limit) else 0.0
    if request.max_iter:
        settings["iter_limit"] = request.max_iter
    settings.update(request.options)
    return settings
