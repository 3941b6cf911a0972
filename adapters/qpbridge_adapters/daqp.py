"""DAQP: a dual active-set method for dense QPs."""

from collections.abc import Collection
from math import isfinite
from typing import TYPE_CHECKING

import numpy as np

from qpbridge import QP, Problem, Status
from qpbridge.extend import Capabilities, Outcome, Point, Request, dense
from qpbridge_adapters._definite import DefiniteAdapter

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


class DAQP(DefiniteAdapter):
    module = "daqp"
    install = 'pip install "qpbridge[daqp]"'
    licence = "MIT"
    # Its own proximal iterations take a PSD P but give no ray, so the planner's are used instead.
    capabilities = Capabilities(
        semidefinite=False,
        storage="dense",
        two_sided_rows=True,
        bounds=True,
        warm_start=True,
        updates=True,
        time_limit=True,
        iteration_limit=True,
    )

    _loaded: "tuple[Problem, daqp.Model] | None" = None

    def option_names(self) -> Collection[str]:
        import daqp

        model = daqp.Model()
        model.setup(np.eye(1), np.zeros(1), np.eye(1), np.ones(1), -np.ones(1))
        return list(model.settings)

    def solve(self, problem: Problem, request: Request) -> Outcome:
        import daqp

        assert isinstance(problem, QP)
        n, m = problem.n, len(problem.h)
        # All fresh arrays: it needs them writable, keeps them, and needs the whole of P.
        q = np.array(problem.q)
        upper = np.concatenate([problem.ub, problem.h, problem.b])
        lower = np.concatenate([problem.lb, problem.h_lower, problem.b])
        loaded, self._loaded = self._loaded, None
        same = loaded is not None and loaded[0]._same_structure(problem)
        model = loaded[1] if loaded and same else daqp.Model()
        settings = {
            "primal_tol": request.accuracy,
            "zero_tol": 1e-24,  # at its own 1e-11, a short row or a steep cost hides a constraint
            "time_limit": request.time_limit if isfinite(request.time_limit) else 0.0,
            **({"iter_limit": request.max_iter} if request.max_iter else {}),
            **request.options,
        }
        model.settings = settings
        if same:
            flag = model.update(f=q, bupper=upper, blower=lower)
        else:
            start = request.start
            flag, _ = model.setup(
                np.array(dense(problem._objective_matrix)),
                q,
                np.vstack([dense(problem.G), dense(problem.A)]),
                upper,
                lower,
                np.where(lower == upper, _EQUALITY, 0).astype(np.int32),
                **(
                    {"dual_start": np.concatenate([start.z_box, start.z, start.y])} if start else {}
                ),
            )
        # After a rejected set-up or update, a solve would answer the old problem.
        x, _, flag, info = model.solve() if flag >= 0 else (None, None, flag, {"iterations": 0})
        status, message = _STATUS.get(flag, (Status.FAILED, f"flag {flag}"))
        if status is not Status.OPTIMAL:  # x and the multipliers may be uninitialised memory
            return Outcome(status, None, info["iterations"], message)
        self._loaded = problem, model
        z_box, z, y = np.split(info["lam"], [n, n + m])
        return Outcome(status, Point.of(problem, x, y, z, z_box), info["iterations"], message)
