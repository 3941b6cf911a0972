"""ProxQP: a proximal augmented Lagrangian method for dense or sparse QPs.

Its own tests of infeasibility call some feasible problems infeasible, and their certificates come
back scaled twice. So they are off. The iterates of a problem without a solution move along a
certificate, and we run a few iterations at a time and test that step. The pauses also let a time
limit and Ctrl-C through, neither of which ProxQP has.
"""

from collections.abc import Collection
from time import perf_counter
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from qpbridge import QP, Problem, Status
from qpbridge.extend import (
    Capabilities,
    Outcome,
    Point,
    Request,
    StatefulAdapter,
    Traits,
    csc_copy,
    dense,
    hessian,
)
from qpbridge_adapters._solvers import SOLVERS

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from proxsuite import proxqp

Solver: TypeAlias = "proxqp.dense.QP | proxqp.sparse.QP"

_STATUS = {
    "PROXQP_SOLVED": Status.OPTIMAL,
    "PROXQP_MAX_ITER_REACHED": Status.LIMIT,
    "PROXQP_PRIMAL_INFEASIBLE": Status.INFEASIBLE,
    "PROXQP_SOLVED_CLOSEST_PRIMAL_FEASIBLE": Status.INFEASIBLE,
    "PROXQP_DUAL_INFEASIBLE": Status.UNBOUNDED,
}

_SOLVER = SOLVERS["proxqp"]

# Options that are arguments of `init`, not settings.
_STEP_SIZES = ("rho", "mu_eq", "mu_in")

# By default it rejects new multipliers unless the violation is below 0.1 ** alpha_bcl, a threshold
# that beta_bcl then lowers. On an infeasible problem they may stand still for ever, and from then
# on all are accepted.
_REJECTING, _ACCEPTING = {"alpha_bcl": 0.1, "beta_bcl": 0.9}, {"alpha_bcl": -300.0, "beta_bcl": 0.0}

# From this share of nonzeros on, the dense solver is the faster one.
DENSE_SOLVER_FROM = 0.05

# Outer iterations between pauses. Each pause loosens its inner tolerance again, so most solves
# should end before the first.
PAUSE_AFTER = 20

# A step is offered as a certificate if it misses its equations by this share of what it proves.
CERTIFICATE_ERROR = 1e-6


class ProxQP(StatefulAdapter[Solver]):
    module = "proxsuite"
    install = 'pip install "qpbridge[proxqp]"'
    licence = "BSD-2-Clause"
    rough_accuracy = 1e-3
    capabilities = Capabilities(
        storage="dense or sparse",
        two_sided_rows=True,
        warm_start=True,
        updates=True,
        time_limit=True,
        iteration_limit=True,
    )

    def dense_entries(self, traits: Traits) -> int:
        # The data twice, and a factor with room for every row to be active.
        dense_solver = _is_dense(traits.entries, traits.variables, traits.rows)
        order = traits.variables + traits.rows
        return 2 * (traits.dense_entries + order**2) if dense_solver else 0

    def option_names(self) -> Collection[str]:
        from proxsuite import proxqp

        return [*(name for name in dir(proxqp.Settings) if name[0] != "_"), *_STEP_SIZES]

    def set_up(self, problem: Problem, request: Request) -> Solver:
        from proxsuite import proxqp

        assert isinstance(problem, QP)
        matrices = (hessian(problem), problem.A, problem.G)
        entries = sum(np.count_nonzero(M) if isinstance(M, np.ndarray) else M.nnz for M in matrices)
        p, m = len(problem.b), len(problem.h)
        as_dense = _is_dense(int(entries), problem.n, p + m)
        solver = (proxqp.dense if as_dense else proxqp.sparse).QP(problem.n, p, m)
        _configure(solver, problem, request)
        P, A, G = map(dense, matrices) if as_dense else map(csc_copy, matrices)
        with _SOLVER.context(problem, request):
            solver.init(
                P, problem.q, A, problem.b, G, problem.h_lower, problem.h,
                compute_preconditioner=solver.settings.compute_preconditioner,
                **{name: request.options.get(name) for name in _STEP_SIZES},
            )  # fmt: skip
        return solver

    def update(self, state: Solver, problem: Problem, request: Request) -> bool:
        assert isinstance(problem, QP)
        _configure(state, problem, request)
        state.update(
            None, problem.q, None, problem.b, None, problem.h_lower, problem.h,
            **{name: request.options.get(name) for name in _STEP_SIZES},
        )  # fmt: skip
        return True

    def run(self, state: Solver, problem: Problem, request: Request) -> Outcome:
        from proxsuite import proxqp

        assert isinstance(problem, QP)
        deadline = perf_counter() + request.time_limit
        settings, results = state.settings, state.results
        most, done, last = settings.max_iter, 0, None
        start = () if request.start is None else (request.start.x, request.start.y, request.start.z)
        if (
            start
            and results.info.status.name == "PROXQP_SOLVED"
            and "initial_guess" not in request.options
        ):
            # Its own last answer is about as good a start, and comes with its factors.
            start, settings.initial_guess = (), proxqp.InitialGuess.WARM_START_WITH_PREVIOUS_RESULT
        while True:
            settings.max_iter = min(PAUSE_AFTER, most - done)
            with _SOLVER.context(problem, request):
                state.solve(*start)
            said = results.info.status.name
            status = _STATUS.get(said, Status.FAILED)
            done += settings.max_iter if status is Status.LIMIT else results.info.iter_ext
            if status not in (Status.OPTIMAL, Status.LIMIT):  # the caller turned its tests on
                return Outcome(status, None, done, said)
            point = Point.of(problem, results.x, results.y, results.z)
            if status is Status.OPTIMAL or done >= most or perf_counter() >= deadline:
                return Outcome(status, point, done, said)
            if not all(np.isfinite(part).all() for part in (point.x, point.y, point.z)):
                return Outcome(Status.FAILED, None, done, "the iterates are not finite")
            if last is not None and (found := _certificate(problem, last, point)):
                return Outcome(*found, done, "the iterates diverge")
            if last is not None and (last.y == point.y).all() and (last.z == point.z).all():
                for name, value in _ACCEPTING.items():
                    setattr(settings, name, request.options.get(name, value))
            last, start = point, ()
            settings.initial_guess = proxqp.InitialGuess.WARM_START_WITH_PREVIOUS_RESULT


def _is_dense(entries: int, variables: int, rows: int) -> bool:
    return entries >= DENSE_SOLVER_FROM * variables * (variables + rows)


def _configure(solver: Solver, problem: Problem, request: Request) -> None:
    from proxsuite import proxqp

    tolerances = ("eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel")
    for name, value in {
        **dict.fromkeys(tolerances, request.accuracy),
        # Without this, the sparse solver can stop at a wrong point, which will do for a rough one.
        "check_duality_gap": request.accuracy < ProxQP.rough_accuracy,
        "eps_primal_inf": -1.0,  # which no norm is below
        "eps_dual_inf": -1.0,
        **_REJECTING,
        "initial_guess": proxqp.InitialGuess.EQUALITY_CONSTRAINED_INITIAL_GUESS,
        "verbose": request.verbose,
        **_SOLVER.settings(problem, request),
    }.items():
        if name not in _STEP_SIZES:
            setattr(solver.settings, name, value)


def _certificate(problem: QP, before: Point, after: Point) -> tuple[Status, Point] | None:
    """Return the step between two iterates, if it looks like a Farkas certificate or a ray."""
    y, z = after.y - before.y, after.z - before.z
    sides = np.where(z > 0.0, problem.h, problem.h_lower)
    finite = np.isfinite(sides)
    z[~finite] = 0.0
    contradiction = -(problem.b @ y + sides[finite] @ z[finite])
    if _largest(np.asarray(z @ problem.G + y @ problem.A)) < CERTIFICATE_ERROR * contradiction:
        return Status.INFEASIBLE, Point.of(problem, None, y, z)
    ray = after.x - before.x
    drift = np.asarray(problem.G @ ray)
    blocked = np.isfinite(np.where(drift > 0.0, problem.h, problem.h_lower))
    error = _largest(np.concatenate([hessian(problem) @ ray, problem.A @ ray, drift[blocked]]))
    if error < -CERTIFICATE_ERROR * (problem.q @ ray):
        return Status.UNBOUNDED, Point.of(problem, ray)
    return None


def _largest(values: "NDArray[np.float64]") -> float:
    return float(np.abs(values).max())
