"""quadprog: Goldfarb and Idnani's method for dense, strictly convex QPs with N'x >= limits."""

from collections.abc import Collection
from types import MappingProxyType

import numpy as np
from scipy.linalg import solve_triangular

from qpbridge import Problem, Status
from qpbridge.extend import Capabilities, Form, Outcome, Point, Request, dense
from qpbridge.problem.matrices import EPS, Dense, Vector
from qpbridge_adapters._definite import DefiniteAdapter


class Quadprog(DefiniteAdapter):
    module = "quadprog"
    install = 'pip install "qpbridge[quadprog]"'
    licence = "GPL-2.0-or-later"
    # Repeated rows can make it loop for ever, and dependent equalities make it claim infeasibility.
    # It accepts many a singular P, and then answers wrongly.
    capabilities = Capabilities(
        forms=frozenset({Form.QP, Form.TRIANGULAR_LSQ}),
        semidefinite=False,
        storage="dense",
        dependent_rows=False,
    )
    # It does not correct its answer, so it needs all the digits that the QR factor keeps.
    preferences = MappingProxyType({"normal_equations": 10.0})

    def accuracies(self, tol: float) -> tuple[float, ...]:
        return (1e-4 * tol, tol, 100.0 * tol)  # it has no settings, but see `_room`

    def option_names(self) -> Collection[str]:
        return ()

    def solve(self, problem: Problem, request: Request) -> Outcome:
        import quadprog

        objective = self.factored(problem)
        # `factorized` wants the inverse of the upper factor, and takes anything else unchecked.
        inverse = solve_triangular(objective.R, np.eye(problem.n))
        descent = objective.R.T @ objective.d - objective.q
        normals = -np.vstack([dense(problem.A), dense(problem.G)])
        p, free = len(problem.b), inverse @ (descent @ inverse)
        limits = -np.concatenate([problem.b, problem.h])
        limits[p:] -= _room(normals, limits, free, request.accuracy)[p:]
        constraints = (normals.T, limits) if len(limits) else (None, None)  # none is not empty
        try:
            x, _, _, steps, duals, _ = quadprog.solve_qp(inverse, descent, *constraints, p, True)
        except ValueError as error:
            if "inconsistent" not in str(error):
                raise
            return Outcome(Status.INFEASIBLE, message=str(error))
        point = Point.of(problem, x, duals[:p], duals[p : len(limits)])
        return Outcome(Status.OPTIMAL, point, int(steps[0]), "solved")


def _room(normals: Dense, limits: Vector, free: Vector, accuracy: float) -> Vector:
    """Return how far to move each limit outward: a little, and no two alike (Charnes).

    Where more constraints meet than there are variables, rounding makes quadprog cycle for ever or
    call them inconsistent. Moved apart by more than the rounding on its way from the `free`
    minimiser, they no longer meet. Refinement then puts the answer on the true limits.
    """
    lengths = np.linalg.norm(normals, axis=1)
    distances = np.abs(limits / lengths)[limits != 0.0]
    usual = np.quantile(distances, 0.25) if len(distances) else 0.0
    size = accuracy * (np.abs(limits) + usual * lengths) + 200.0 * EPS * np.abs(normals) @ np.abs(
        free
    )
    return np.asarray(size * np.random.default_rng(0).uniform(1.0, 2.0, len(limits)))
