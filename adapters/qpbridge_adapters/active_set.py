"""The built-in dual active-set method for dense, strictly convex problems."""

from collections.abc import Collection
from time import perf_counter

from qpbridge import Problem, Status
from qpbridge.extend import Capabilities, Form, Outcome, Point, Request, Traits, dense
from qpbridge.kernels.active_set import solve
from qpbridge.kernels.working_set import Verdict
from qpbridge.verify.working_set import iteration_limit, working_set
from qpbridge_adapters._definite import DefiniteAdapter

_STATUS = {
    Verdict.SOLVED: (Status.OPTIMAL, "solved"),
    Verdict.INFEASIBLE: (Status.INFEASIBLE, "infeasible"),
    Verdict.RUNNING: (Status.LIMIT, "iteration or time limit reached"),
    Verdict.BROKEN: (Status.FAILED, "numerical breakdown"),
}


class ActiveSet(DefiniteAdapter):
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

    def risk(self, traits: Traits) -> float:
        return 0.0  # all of its tests are relative

    def accuracies(self, tol: float) -> tuple[float, ...]:
        return (tol,)  # a finite method has no tolerance to tighten

    def option_names(self) -> Collection[str]:
        return ()

    def solve(self, problem: Problem, request: Request) -> Outcome:
        deadline = perf_counter() + request.time_limit
        objective = self.factored(problem)
        verdict, iterations, x, y, z, z_box = solve(
            problem._with(G=dense(problem.G), A=dense(problem.A)),
            objective.R,
            objective.d,
            objective.q,
            None if request.start is None or self.closed else working_set(problem, request.start),
            request.max_iter or iteration_limit(problem.n, len(problem.h) + len(problem.b)),
            deadline,
            self.closed,
        )
        status, message = _STATUS[verdict]
        return Outcome(status, Point.of(problem, x, y, z, z_box), iterations, message)
