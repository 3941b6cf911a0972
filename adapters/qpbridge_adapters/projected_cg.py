"""The built-in method for bounds alone, which only multiplies by C or P."""

from collections.abc import Collection
from time import perf_counter
from types import MappingProxyType

import numpy as np

from qpbridge import LSQ, Problem, Status
from qpbridge.extend import Adapter, Capabilities, Form, Outcome, Point, Request, Traits
from qpbridge.kernels.data import THRESHOLDS
from qpbridge.kernels.finish import Ending
from qpbridge.kernels.sparse import ProjectedCG
from qpbridge.problem import matrices as mx
from qpbridge.problem.facts import cost_at
from qpbridge.size_rules import MOST_ITERATIONS, OPERATIONS_PER_SECOND, iterative_run

# Where a variable's own terms vanish, its error is measured against this share of the usual ones.
LEAST_TERMS = 1e-3


class ProjectedConjugateGradients(Adapter):
    licence = "Apache-2.0"
    automatic = True
    capabilities = Capabilities(
        forms=frozenset(Form) - {Form.SOCP},
        storage="dense or sparse",
        equalities=False,
        bounds=True,
        warm_start=True,
        time_limit=True,
        iteration_limit=True,
    )

    # The first two would form the matrices that it exists to avoid. The dual of a problem with
    # rows has only bounds, but is too ill-conditioned for it.
    preferences = MappingProxyType(
        {"normal_equations": 100.0, "compress": 100.0, "ldp_to_nnls": np.inf}
    )

    def objections(self, traits: Traits) -> list[str]:
        return super().objections(traits) + (["inequalities"] if traits.inequalities else [])

    def risk(self, traits: Traits) -> float:
        return 0.0  # all of its tests are relative

    def accuracies(self, tol: float) -> tuple[float, ...]:
        # Refinement would take the same iterations, and more for each change of the face.
        return (0.5 * THRESHOLDS["sum_rounding"],)

    def option_names(self) -> Collection[str]:
        return ()

    def seconds(self, traits: Traits) -> float:
        return iterative_run(traits) / OPERATIONS_PER_SECOND

    def solve(self, problem: Problem, request: Request) -> Outcome:
        deadline, lb, ub = perf_counter() + request.time_limit, problem.lb, problem.ub
        if (lb > ub).any():
            return Outcome(Status.INFEASIBLE, message="crossed bounds")
        solver = ProjectedCG(problem.objective_matrix, isinstance(problem, LSQ))
        x = np.clip(np.zeros(problem.n) if request.start is None else request.start.x, lb, ub)
        most, lengths = request.max_iter or MOST_ITERATIONS, solver.diagonal**0.5
        ending, last = Ending.SOLVED, np.inf
        # Rounding builds up in the updated gradient, so each round starts from an exact one.
        while True:
            gradient, terms = (cost := cost_at(problem, x)).gradient, cost.terms
            terms += LEAST_TERMS * np.mean(terms * mx.reciprocal(lengths, 0.0)) * lengths
            held = np.where(gradient > 0.0, x == lb, x == ub)
            error = mx.largest(gradient * ~held * mx.reciprocal(terms))
            if error <= request.accuracy or ending is not Ending.SOLVED or not error < 0.5 * last:
                break
            tolerance, last = 0.5 * request.accuracy * terms, error
            ending = solver.minimise(x, gradient, lb, ub, tolerance, most, deadline)
            if ending is Ending.FLAT:
                ray = Point.of(problem, solver.direction / mx.largest(solver.direction))
                return Outcome(Status.UNBOUNDED, ray, solver.iterations, "no curvature")
        point = Point.of(problem, x, z_box=np.where(held, -gradient, 0.0))
        if error <= request.accuracy:
            return Outcome(Status.OPTIMAL, point, solver.iterations, "solved")
        if ending is Ending.RUNNING:
            return Outcome(
                Status.LIMIT, point, solver.iterations, "iteration or time limit reached"
            )
        return Outcome(Status.INACCURATE, point, solver.iterations, "rounding allows no progress")
