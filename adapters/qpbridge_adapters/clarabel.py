"""Clarabel: an interior-point method for sparse QPs with cones, Mx + s = m."""

from collections.abc import Collection
from dataclasses import dataclass
from math import isfinite
from typing import TYPE_CHECKING

import numpy as np

from qpbridge import Problem, Status
from qpbridge.extend import (
    Capabilities,
    ConicRows,
    Form,
    Outcome,
    Request,
    StatefulAdapter,
    Traits,
    csc_copy,
    csc_values,
    hessian,
    linear_term,
)
from qpbridge_adapters._solvers import SOLVERS

if TYPE_CHECKING:
    import clarabel
    from scipy.sparse import csc_matrix

_STATUS = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.INACCURATE,
    "InsufficientProgress": Status.INACCURATE,
    "NumericalError": Status.INACCURATE,  # the last iterate is often still worth refining
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "AlmostDualInfeasible": Status.UNBOUNDED,
    "MaxIterations": Status.LIMIT,
    "MaxTime": Status.LIMIT,
}

SUPERNODAL_FROM = 600

# Up to this accuracy it converges without refining its own steps, which takes a third of its time.
ROUGH_WITH_CONES = 1e-6

_SOLVER = SOLVERS["clarabel"]


@dataclass
class _Loaded:
    solver: "clarabel.DefaultSolver"
    P: "csc_matrix[np.float64]"  # these two give the patterns
    M: "csc_matrix[np.float64]"
    problem: Problem


class Clarabel(StatefulAdapter[_Loaded]):
    module = "clarabel"
    licence = "Apache-2.0"
    automatic = True
    rough_accuracy = 1e-3
    capabilities = Capabilities(
        forms=frozenset({Form.QP, Form.SOCP}),
        idle_rows=True,
        updates=True,
        time_limit=True,
        iteration_limit=True,
    )

    def objections(self, traits: Traits) -> list[str]:
        # Its own presolve would remove such a row, and then allow no update.
        return super().objections(traits) + (["unlimited rows"] if traits.free_rows else [])

    def seconds(self, traits: Traits) -> float:
        # Large dense blocks go to a supernodal factorisation, which is five times as fast.
        block = min(traits.separator, SUPERNODAL_FROM)
        return super().seconds(traits._replace(separator=block)) + 1e-9 * traits.separator**3

    def option_names(self) -> Collection[str]:
        import clarabel

        settings = clarabel.DefaultSettings()
        return [name for name in dir(settings) if name[0] != "_" and name != "default"]

    def set_up(self, problem: Problem, request: Request) -> _Loaded:
        import clarabel

        P, M = _matrices(problem)
        cones = [
            clarabel.ZeroConeT(len(problem.b)),
            clarabel.NonnegativeConeT(len(problem.h)),
            *map(clarabel.SecondOrderConeT, problem.cones.sizes.tolist()),
        ]
        q, settings = linear_term(problem), _settings(problem, request)
        solver = clarabel.DefaultSolver(P, q, M, _limits(problem), cones, settings)
        return _Loaded(solver, P, M, problem)

    def update(self, state: _Loaded, problem: Problem, request: Request) -> bool:
        return _update(state, problem, request)

    def update_matrices(self, state: _Loaded, problem: Problem, request: Request) -> bool:
        P, M = map(csc_values, (state.P, state.M), _matrices(problem))
        if P is None or M is None:
            return False
        return _update(state, problem, request, P=P.tolist(), A=M.tolist())

    def run(self, state: _Loaded, problem: Problem, request: Request) -> Outcome:
        result = state.solver.solve()
        point, said = ConicRows(problem).point(result.x, result.z), str(result.status)
        return Outcome(_STATUS.get(said, Status.FAILED), point, result.iterations, said)


def _matrices(problem: Problem) -> tuple["csc_matrix[np.float64]", "csc_matrix[np.float64]"]:
    """It reads any sparse format as CSC."""
    return csc_copy(hessian(problem), upper=True), ConicRows(problem).matrix()


def _update(state: _Loaded, problem: Problem, request: Request, **matrices: list[float]) -> bool:
    # An update keeps the first equilibration, so a second try at the same data starts afresh.
    # So does a run with a time limit, against which it counts the time of earlier runs.
    settings = _settings(problem, request)
    if state.problem is problem or isfinite(settings.time_limit):
        return False
    if not state.solver.is_data_update_allowed():
        return False
    q = linear_term(problem).tolist()
    state.solver.update(q=q, b=_limits(problem), settings=settings, **matrices)
    state.problem = problem
    return True


def _limits(problem: Problem) -> list[float]:
    limits: list[float] = ConicRows(problem).offset().tolist()
    return limits  # it reads a list quicker than an array


def _settings(problem: Problem, request: Request) -> "clarabel.DefaultSettings":
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = request.verbose
    settings.tol_infeas_abs = settings.tol_infeas_rel = min(request.accuracy, 1e-8)
    rough = ROUGH_WITH_CONES if len(problem.cones) else Clarabel.rough_accuracy
    settings.iterative_refinement_enable = request.accuracy < rough
    for name, value in _SOLVER.settings(problem, request).items():
        setattr(settings, name, value)
    return settings
