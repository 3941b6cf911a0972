"""The built-in Lawson-Hanson method. It takes only NNLS; passes bring other problems to it."""

from collections.abc import Collection
from time import perf_counter
from types import MappingProxyType

import numpy as np

from qpbridge import LSQ, Problem, Status
from qpbridge.extend import Adapter, Capabilities, Form, Outcome, Point, Request, Traits, dense
from qpbridge.kernels.dense import solve_nnls
from qpbridge.problem.facts import cost_at
from qpbridge.problem.matrices import transpose
from qpbridge.size_rules import iteration_limit


class NNLS(Adapter):
    licence = "Apache-2.0"
    automatic = True
    capabilities = Capabilities(
        forms=frozenset({Form.LSQ, Form.TRIANGULAR_LSQ, Form.LEAST_DISTANCE}),
        storage="dense",
        equalities=False,
        bounds=True,
        warm_start=True,
        time_limit=True,
        iteration_limit=True,
    )

    # A fit is never turned into a QP only to be turned back.
    preferences = MappingProxyType({"normal_equations": 100.0})

    def objections(self, traits: Traits) -> list[str]:
        plain = traits.nonnegative == traits.bounds == traits.variables and not traits.inequalities
        return super().objections(traits) + ([] if plain else ["any constraint but x >= 0"])

    def risk(self, traits: Traits) -> float:
        return 0.0  # all of its tests are relative

    def accuracies(self, tol: float) -> tuple[float, ...]:
        return (tol,)  # a finite method has no tolerance to tighten

    def option_names(self) -> Collection[str]:
        return ()

    def seconds(self, traits: Traits) -> float:
        m, n = traits.residuals, traits.variables
        return 1e-3 + (1.6e-9 if m < n else 8e-10) * m * n * min(m, n)

    def dense_entries(self, traits: Traits) -> int:
        return 3 * traits.residuals * traits.variables

    def solve(self, problem: Problem, request: Request) -> Outcome:
        assert isinstance(problem, LSQ)
        done, iterations, x = solve_nnls(
            dense(transpose(problem.C)),
            problem.d,
            np.zeros(problem.n) if request.start is None else np.array(request.start.x),
            request.max_iter or iteration_limit(problem.n, 0),
            perf_counter() + request.time_limit,
        )
        z_box = np.where(x > 0.0, 0.0, -cost_at(problem, x).gradient)
        point = Point.of(problem, x, z_box=np.minimum(z_box, 0.0))
        if done:
            return Outcome(Status.OPTIMAL, point, iterations, "solved")
        return Outcome(Status.LIMIT, point, iterations, "iteration or time limit reached")
