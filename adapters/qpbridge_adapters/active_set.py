"""The built-in dual active-set method for dense, strictly convex problems."""

from collections.abc import Collection
from time import perf_counter

import numpy as np

from qpbridge import LSQ, Problem, Status
from qpbridge.extend import Adapter, Capabilities, Form, Outcome, Point, Request, Traits, dense
from qpbridge.kernels.active_set import solve
from qpbridge.kernels.working_set import Verdict
from qpbridge.planning.adapter import active_set_seconds, cholesky_factor
from qpbridge.verify.working_set import iteration_limit, working_set

_STATUS = {
    Verdict.SOLVED: (Status.OPTIMAL, "solved"),
    Verdict.INFEASIBLE: (Status.INFEASIBLE, "infeasible"),
    Verdict.RUNNING: (Status.LIMIT, "iteration or time limit reached"),
    Verdict.BROKEN: (Status.FAILED, "numerical breakdown"),
}


class ActiveSet(Adapter):
    licence = "Apache-2.0"
    automatic = True
    closed = False  # whether the kernel tries the closed forms in place of iterating
    capabilities = Capabilities(
        forms=frozenset({Form.QP, Form.TRIANGULAR_LSQ}),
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

    def risk(self, traits: Traits) -> float:
        return 0.0  # all of its tests are relative

    def accuracies(self, tol: float) -> tuple[float, ...]:
        return (tol,)  # a finite method has no tolerance to tighten

    def option_names(self) -> Collection[str]:
        return ()

    def solve(self, problem: Problem, request: Request) -> Outcome:
        deadline = perf_counter() + request.time_limit
        zeros = np.zeros(problem.n)
        fit = isinstance(problem, LSQ)
        verdict, iterations, x, y, z, z_box = solve(
            problem.derived(G=dense(problem.G), A=dense(problem.A)),
            cholesky_factor(problem),
            problem.d[: problem.n] if isinstance(problem, LSQ) else zeros,
            zeros if fit else problem.diagonal_model()[1],
            None if request.start is None or self.closed else working_set(problem, request.start),
            request.max_iter or iteration_limit(problem.n, len(problem.h) + len(problem.b)),
            deadline,
            self.closed,
        )
        status, message = _STATUS[verdict]
        return Outcome(status, Point.of(problem, x, y, z, z_box), iterations, message)
