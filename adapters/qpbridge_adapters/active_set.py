"""The built-in dual active-set method for dense, strictly convex problems."""

from collections.abc import Collection
from math import inf
from time import perf_counter

import numpy as np

from qpbridge import LSQ, Problem, Status
from qpbridge.extend import Adapter, Capabilities, Form, Outcome, Request, Traits, dense
from qpbridge.kernels.dense import solve_active_set
from qpbridge.kernels.finish import Ending
from qpbridge.planning.adapter import active_set_seconds, cholesky_factor
from qpbridge.problem.derived import derived
from qpbridge.problem.facts import diagonal_model
from qpbridge.problem.stacked import StackedConstraints, split
from qpbridge.size_rules import iteration_limit

_STATUS = {
    Ending.SOLVED: (Status.OPTIMAL, "solved"),
    Ending.INFEASIBLE: (Status.INFEASIBLE, "infeasible"),
    Ending.RUNNING: (Status.LIMIT, "iteration or time limit reached"),
    Ending.BROKEN: (Status.FAILED, "numerical breakdown"),
}


# From this condition number on, as in a fit's proximal steps, block pivoting does not converge,
# and each constraint enters and leaves the working set about this often.
NEARLY_SINGULAR, REVISITS = 1e9, 10.0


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
        if traits.condition >= NEARLY_SINGULAR:
            return REVISITS * active_set_seconds(traits)
        # With bounds alone, the engine changes many of them for each of a few factorisations.
        pivoting = (
            inf if traits.rows else 5e-5 + (1e-8 + 3e-11 * traits.variables) * traits.variables**2
        )
        return min(active_set_seconds(traits), pivoting)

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
        start = None if self.closed else request.start
        ending, iterations, answer = solve_active_set(
            derived(problem, G=dense(problem.G), A=dense(problem.A)),
            cholesky_factor(problem),
            problem.d[: problem.n] if isinstance(problem, LSQ) else zeros,
            zeros if fit else diagonal_model(problem)[1],
            None if start is None else StackedConstraints(problem).judge().first_face_of(start),
            request.max_iter or iteration_limit(problem.n, len(problem.h) + len(problem.b)),
            deadline,
            self.closed,
        )
        status, message = _STATUS[ending]
        return Outcome(status, split(problem, answer), iterations, message)
