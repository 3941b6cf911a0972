"""quadprog: Goldfarb and Idnani's method for dense, strictly convex QPs with N'x >= limits."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from qpbridge import Problem, Status
from qpbridge.extend import (
    Capabilities,
    Form,
    Outcome,
    Point,
    Request,
    StatefulAdapter,
    Traits,
    active_set_seconds,
    dense_rows,
    inverse_factor,
    linear_term,
)
from qpbridge_adapters._solvers import widenings

_NO_CONES = np.empty(0)


class Quadprog(StatefulAdapter[NDArray[np.float64]]):
    """The state is the inverse of the Hessian's factor."""

    module = "quadprog"
    install = 'pip install "qpbridge[quadprog]"'
    licence = "GPL-2.0-or-later"
    # It accepts many a singular P, and then answers wrongly. Dependent equalities can make it claim
    # infeasibility, and `presolve` is the remedy for that.
    capabilities = Capabilities(
        forms=frozenset({Form.QP, Form.TRIANGULAR_LSQ}),
        semidefinite=False,
        storage="dense",
        idle_rows=True,
    )

    def seconds(self, traits: Traits) -> float:
        return active_set_seconds(traits)

    def accuracies(self, tol: float) -> tuple[float, ...]:
        return widenings(tol)

    def option_names(self) -> Collection[str]:
        return ()

    def set_up(self, problem: Problem, request: Request) -> NDArray[np.float64]:
        # `factorized` wants the inverse of the upper factor, and takes anything else unchecked.
        return inverse_factor(problem)

    def update(self, state: NDArray[np.float64], problem: Problem, request: Request) -> bool:
        return True

    def run(self, state: NDArray[np.float64], problem: Problem, request: Request) -> Outcome:
        """Solve for w = −x, which turns Mx <= upper into quadprog's Mw >= −upper."""
        import quadprog

        n, p = problem.n, len(problem.b)
        q = linear_term(problem).copy()
        M, _, upper = dense_rows(problem, request.accuracy, state @ (q @ state))
        constraints = (M.T, -upper[n:]) if len(M) else (None, None)  # none is not empty
        try:
            w, _, _, steps, duals, _ = quadprog.solve_qp(state, q, *constraints, p, True)
        except ValueError as error:
            if "inconsistent" not in str(error):
                raise
            return Outcome(Status.INFEASIBLE, message=str(error))
        point = Point(-w, duals[:p], duals[p : len(M)], np.zeros(n), _NO_CONES)
        return Outcome(Status.OPTIMAL, point, int(steps[0]), "solved")
