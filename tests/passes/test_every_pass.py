"""One harness: each pass on each planted problem that it applies to."""

from itertools import product

import numpy as np
import pytest

import qpbridge as qb
from helpers import assert_farkas, assert_optimal, assert_ray, dense
from qpbridge.extend import Forecast, Outcome, Point
from qpbridge.planning import registry
from qpbridge.testing import planted


def weighted(problem):
    """The same LSQ, stated with weights."""
    w = 4.0 ** (np.arange(len(problem.d)) % 3)
    return problem.replace(C=problem.C / np.sqrt(w)[:, None], d=problem.d / np.sqrt(w), weights=w)


def cases(status):
    for kind, singular, sparse in product(["lsq", "qp", "lp", "socp"], *[(False, True)] * 2):
        if status == "unbounded" and (kind == "lsq" or not singular):
            continue
        case = planted(kind, singular=singular, sparse=sparse, status=status)
        for problem in [case.problem, *([weighted(case.problem)] if kind == "lsq" else [])]:
            for step in registry.passes():
                if isinstance(step.forecast(problem.traits), Forecast):
                    name = f"{step}-{problem.traits.form}-{kind}-{singular=}-{sparse=}"
                    yield pytest.param(step, problem, case, id=name)


OPTIMAL = list(cases("optimal"))


def test_the_harness_reaches_every_pass():
    assert {case.values[0] for case in OPTIMAL} == set(registry.passes())


@pytest.mark.parametrize(("step", "problem", "case"), OPTIMAL)
class TestOptimal:
    def test_solutions_and_the_objective_come_back(self, step, problem, case):
        rewrite = step.apply(problem)
        solution = qb.solve(rewrite.problem).raise_for_status()
        assert_optimal(problem, rewrite.restore(solution), 1e-6)
        assert rewrite.restore_objective(solution.objective) == pytest.approx(case.objective)

    def test_a_solution_goes_forward(self, step, problem, case):
        rewrite = step.apply(problem)
        assert_optimal(rewrite.problem, rewrite.forward(case.point))

    def test_the_forecast_holds(self, step, problem, case):
        expected, found = step.forecast(problem.traits).traits, step.apply(problem).problem.traits
        assert (found.form, found.definite) == (expected.form, expected.definite)
        for size in ("variables", "residuals", "inequalities", "lower_limits", "bounds", "cones"):
            assert getattr(found, size) <= getattr(expected, size), size

    def test_new_vectors_equal_a_new_rewrite(self, step, problem, case):
        name = "d" if isinstance(problem, qb.LSQ) else "q"
        for changes in (
            {name: 2 * getattr(problem, name)},
            {"b": problem.b + 1, "h": problem.h + 0},
        ):
            other = problem._with(**changes)
            updated = step.apply(problem).update(other)
            if updated is not None:
                fresh = step.apply(other).problem
                for field in set(fresh._fields()) - {"cones", "weights", "P"}:
                    values = (dense(getattr(p, field)) for p in (updated.problem, fresh))
                    np.testing.assert_allclose(*values, atol=1e-9, err_msg=field)
        assert step.apply(problem).update(problem._with(lb=np.full(problem.n, -np.inf))) is None


@pytest.mark.parametrize(("step", "problem", "case"), list(cases("infeasible")))
def test_farkas_certificates_come_back(step, problem, case):
    rewrite = step.apply(problem)
    proof = qb.solve(rewrite.problem).certificate
    point = Point.of(rewrite.problem, None, proof.y, proof.z, proof.z_box, proof.z_cone)
    assert_farkas(problem, rewrite.restore_outcome(Outcome(qb.Status.INFEASIBLE, point)).point)


@pytest.mark.parametrize(("step", "problem", "case"), list(cases("unbounded")))
def test_rays_come_back(step, problem, case):
    rewrite = step.apply(problem)
    point = Point.of(rewrite.problem, qb.solve(rewrite.problem).certificate.ray)
    assert_ray(problem, rewrite.restore_outcome(Outcome(qb.Status.UNBOUNDED, point)).point.x)


def test_a_pass_says_what_it_needs():
    with pytest.raises(qb.UnsupportedError, match="normal_equations needs an LSQ"):
        qb.passes.NormalEquations().apply(qb.QP(1, 1))


@pytest.mark.parametrize("weights", [[2, 0, 1], [[2, 1, 0], [1, 2, 0], [0, 0, 0]], 3.0])
def test_weights_and_a_ridge_fold_exactly(weights):
    C, d = np.array([[1.0, 2], [3, -1], [0, 4]]), np.array([1.0, -2, 3])
    W = np.array(weights) if np.ndim(weights) == 2 else np.eye(3) * weights
    x = np.linalg.solve(C.T @ W @ C + 0.5 * np.eye(2), C.T @ W @ d)
    solution = qb.solve(qb.LSQ(C, d, weights=weights, ridge=0.5))
    assert solution.route[0] == "fold_weights"
    assert solution.x == pytest.approx(x)
    assert solution.objective == pytest.approx(0.5 * (C @ x - d) @ W @ (C @ x - d) + 0.25 * x @ x)
