"""The built-in direct solutions: equalities, and at most two inequalities."""

import numpy as np
import scipy.linalg as la

from qpbridge import LSQ, Problem, Status
from qpbridge.extend import Capabilities, Form, Outcome, Point, Request, Traits, dense
from qpbridge.kernels.dense import MOST_INEQUALITIES
from qpbridge.planning.adapter import factor_flops
from qpbridge.problem import matrices as mx
from qpbridge.problem.curvature import rank_threshold
from qpbridge.problem.facts import cost_at, curvature_of, diagonal_model, structure_of
from qpbridge.problem.matrices import Dense, Vector
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.size_rules import has_sparse_closed_form
from qpbridge.verify.certificates import checked_ray
from qpbridge.verify.faces import on_equalities
from qpbridge_adapters.active_set import ActiveSet

# The share of q outside the range of P that is more than rounding.
OUT_OF_RANGE = 1e-11


class ClosedForm(ActiveSet):
    closed = True
    capabilities = Capabilities(
        forms=frozenset({Form.QP, Form.LSQ, Form.TRIANGULAR_LSQ, Form.LEAST_DISTANCE}),
        storage="dense or sparse",
        two_sided_rows=True,
        bounds=True,
        idle_rows=True,
    )

    def objections(self, traits: Traits) -> list[str]:
        objections = super().objections(traits)
        count = traits.inequality_limits
        if count > MOST_INEQUALITIES:
            objections.append(f"more than two inequalities (this problem has {count})")
        elif has_sparse_closed_form(traits):
            pass
        elif not traits.definite and (traits.rows or traits.bounded):
            objections.append("constraints on a dense Hessian that is only PSD")
        elif traits.definite and traits.form in (Form.LSQ, Form.LEAST_DISTANCE):
            objections.append("an LSQ of full rank that is not factored yet")
        return objections

    def seconds(self, traits: Traits) -> float:
        if has_sparse_closed_form(traits):
            return 3e-4 + 3e-9 * factor_flops(traits) + 3e-10 * traits.separator**3
        if traits.definite:
            return 0.5 * super().seconds(traits)
        return 5e-5 + 4e-10 * traits.variables * traits.dense_entries

    def dense_entries(self, traits: Traits) -> int:
        if has_sparse_closed_form(traits):
            return 0
        wide = traits.form.is_lsq and not traits.definite
        return 3 * traits.residuals * traits.variables if wide else 4 * traits.dense_entries

    def solve(self, problem: Problem, request: Request) -> Outcome:
        traits = structure_of(problem)
        if has_sparse_closed_form(traits):
            return _by_kkt(problem)
        constrained = traits.rows or traits.bounded
        if isinstance(problem, LSQ) and traits.form is not Form.TRIANGULAR_LSQ:
            return _by_kkt(problem) if constrained else _least_norm_fit(problem)
        if constrained or curvature_of(problem).definite:
            return super().solve(problem, request)
        return _least_norm_fit(problem) if isinstance(problem, LSQ) else _by_eigenvalues(problem)


def _least_norm_fit(problem: LSQ) -> Outcome:
    """VΣ⁺U'd, with the rank decided on columns of equal length."""
    C = dense(problem.C)
    lengths = mx.column_norms(C)
    scale = mx.reciprocal(lengths, 0.0)
    U, singular, Vt = np.linalg.svd(C * scale, full_matrices=False)
    rank = int((singular > rank_threshold(problem.n, len(C)) * mx.largest(singular)).sum())
    x = scale * (Vt[:rank].T @ (U[:, :rank].T @ problem.d / singular[:rank]))
    return _shortest(problem, C, problem.d, x, (Vt[:rank] * lengths).T)


def _shortest(problem: Problem, M: Dense, target: Vector, x: Vector, row_space: Dense) -> Outcome:
    """Project a minimiser on the row space of M, unless rounding spoils that one."""
    Q = np.linalg.qr(row_space)[0]
    shortest = Q @ (Q.T @ x)
    faithful = np.linalg.norm(M @ (shortest - x)) <= 1e-10 * np.linalg.norm(target)
    return Outcome(Status.OPTIMAL, Point.of(problem, shortest if faithful else x))


def _by_eigenvalues(problem: Problem) -> Outcome:
    """−P⁺q, or the part of −q in the null space of P as a ray."""
    diagonal, q = diagonal_model(problem)
    scale = mx.reciprocal(np.sqrt(np.abs(diagonal)))
    P = dense(problem.objective_matrix)
    values, vectors = la.eigh(P * scale * scale[:, None])
    flat = values <= max(rank_threshold(problem.n) * values[-1], -values[0])
    slopes = -(scale * q) @ vectors
    if np.linalg.norm(slopes[flat]) > OUT_OF_RANGE * np.linalg.norm(slopes):
        return Outcome(
            Status.UNBOUNDED, Point.of(problem, scale * (vectors[:, flat] @ slopes[flat]))
        )
    x = scale * (vectors[:, ~flat] @ (slopes[~flat] / values[~flat]))
    return _shortest(problem, P, q, x, vectors[:, ~flat] / scale[:, None])


def _by_kkt(problem: Problem) -> Outcome:
    constraints = StackedConstraints(problem)
    step = on_equalities(constraints, thorough=False)
    if step is None:
        return Outcome(Status.FAILED, message="the KKT system could not be factored")
    point = step.point
    # Where there is no solution, the regularised steps run off along a ray.
    cost = cost_at(problem, point.x)
    sloping = abs(cost.gradient + constraints.force(point)) @ abs(point.x) > 1e-6 * cost.size
    ray = checked_ray(constraints, point.x, 1e-8) if sloping else None
    if ray is not None:
        return Outcome(Status.UNBOUNDED, Point.of(problem, ray))
    return Outcome(Status.OPTIMAL, point)
