"""Inputs on which a backend, called directly, hangs, fails or answers wrongly."""

import re

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import BACKENDS, assert_matches, assert_optimal
from qpbridge.testing import planted


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("repeat", ["rows", "bounds", "equality", "opposite"])
def test_repeated_constraints(backend, repeat):
    for seed in range(40 if backend == "quadprog" else 3):
        random = np.random.default_rng(seed)
        B, G, A = (random.standard_normal((rows, 5)) for rows in (9, 8, 2))
        x = random.uniform(-0.5, 0.5, 5)
        h = G @ x + random.random(8)
        constraints = {
            "rows": {"G": np.vstack([G, G]), "h": np.tile(h, 2)},
            "bounds": {"G": np.vstack([G, np.eye(5)]), "h": np.append(h, np.ones(5)), "ub": 1},
            "equality": {"A": np.vstack([A, A.sum(0)]), "b": np.vstack([A, A.sum(0)]) @ x},
            "opposite": {"G": np.vstack([A, -A]), "h": np.append(A @ x, -A @ x)},
        }
        problem = qb.QP(B.T @ B, 10 * random.standard_normal(5), **constraints[repeat])
        assert_optimal(problem, qb.solve(problem, backend).raise_for_status())


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_square_matrix_by_rows_is_not_transposed(backend):
    problem = qb.QP(np.eye(2), [0, 0], A=sp.csr_matrix([[1, 2], [0, 1]]), b=[5, 2])
    assert qb.solve(problem, backend).raise_for_status().x == pytest.approx([1, 2])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("scale", [1e-10, 1e7])
@pytest.mark.parametrize("refine", [False, True])
def test_a_scaled_objective_has_the_same_minimiser(backend, scale, refine):
    P, q = scale * np.array([[4, 1], [1, 2]]), [-scale, -scale]
    solution = qb.solve(qb.QP(P, q, A=[1, 1], b=1, ub=[np.inf, 2]), backend, refine=refine)
    assert (solution.status, solution.backend) == ("optimal", backend)
    assert solution.x == pytest.approx([0.25, 0.75])


def test_osqp_does_not_keep_a_stale_status():
    solution = qb.solve(planted("qp").problem, "osqp", refine=False, tol=1e-15, max_iter=3000)
    assert solution.attempts[0].claimed == "optimal"
    assert solution.attempts[-1].claimed == "limit"


@pytest.mark.parametrize("backend", ["osqp", "clarabel", "proxqp"])
def test_options_reach_the_backend(backend):
    case, options = planted("qp"), {"max_iter": 2}
    solution = qb.solve(case.problem, backend, options={backend: options})
    assert (solution.status, solution.attempts[0].iterations) == ("limit", 2)
    assert_matches(case, qb.solve(case.problem, "active_set", options={backend: options}))
    with pytest.raises(
        qb.ConfigError, match=f"{backend} option 'maxiter'; did you mean 'max_iter'"
    ):
        qb.solve(case.problem, backend, options={backend: {"maxiter": 2}})


@pytest.mark.parametrize("backend", ["highs", "qpsolvers:highs", "cvxpy:HIGHS"])
def test_a_problem_on_which_highs_cycles(backend):
    P, q = 1e-4 * np.array([[3, -3, -4], [-3, 3, 4], [-4, 4, 10]]), 1e-4 * np.array([-1, 3, -3])
    G = [[1, 2, 2], [1, 2, -2], [1, 1, 0], [2, 2, -1], [2, 2, -1]]
    problem = qb.QP(P, q, G, [2, 2, 0, 0, 0], lb=-5, ub=5)
    assert_optimal(problem, qb.solve(problem, backend).raise_for_status(), 1e-11)


@pytest.mark.parametrize("solver", ["daqp", "ecos", "highs"])
def test_a_cap_that_is_not_reached_hides_no_contradiction(solver):
    problem = qb.QP(np.eye(2), [1, 1], G=[[1, 1], [-1, -2], [0, 1]], h=[-1, -1, 0])
    assert qb.solve(problem, f"qpsolvers:{solver}", max_iter=100_000).status == "infeasible"
    assert (
        qb.solve(planted("qp", n=30).problem, f"qpsolvers:{solver}", max_iter=1).status == "limit"
    )


@pytest.mark.parametrize("backend", ["qoco", "cvxpy:qoco"])
def test_a_long_cone_is_split_for_a_solver_with_dense_blocks(backend):
    problem = qb.SOCP(np.ones(2500), [qb.Cone(sp.eye_array(2500), e=50)])
    solution = qb.solve(problem, backend).raise_for_status()
    assert "split_cones" in solution.route
    assert solution.x == pytest.approx(-np.ones(2500))
    assert "split_cones" not in qb.solve(problem, "clarabel").route


def test_a_solver_that_is_too_old_says_so(monkeypatch):
    from qpbridge.planning import registry
    from qpbridge_adapters.daqp import DAQP

    monkeypatch.setattr("importlib.metadata.version", lambda name: "0.7.2")
    monkeypatch.setattr(registry, "outdated", registry.outdated.__wrapped__)
    advice, problem = r"daqp 0.7.2 is too old; run: pip install -U .daqp>=", qb.QP(1, -3, ub=1)
    assert re.match(advice, next(info.note for info in qb.backends() if info.name == "daqp"))
    with pytest.warns(UserWarning, match=advice):
        assert qb.solve(problem, "daqp", tol=1.1e-8).x == pytest.approx([1])
    monkeypatch.setattr(DAQP, "set_up", None)
    with pytest.warns(UserWarning, match=advice):
        assert re.search(advice, qb.solve(problem, "daqp", refine=False, tol=1.2e-8).message)
