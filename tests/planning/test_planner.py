import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import BACKENDS, assert_matches
from qpbridge.planning import registry
from qpbridge.testing import planted


def banded(n):
    C = sp.diags_array([np.ones(n), 0.5 * np.ones(n - 1)], offsets=[0, 1])
    return qb.LSQ(C, np.ones(n), lb=0)


def conditioned(digits):
    random = np.random.default_rng(0)
    U, V = (np.linalg.qr(random.standard_normal((rows, 10)))[0] for rows in (200, 10))
    return qb.LSQ((U * np.logspace(0, -digits, 10)) @ V, np.ones(200), lb=0)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", ["lsq", "qp"])
def test_the_plan_is_what_solve_does(backend, kind):
    problem = planted(kind).problem
    plan = qb.plan(problem, backend)
    first = qb.solve(problem, backend).attempts[0]
    assert (plan.backend, plan.route) == (first.backend, first.route)
    traits = plan.problem.traits._replace(independent_rows=True)
    assert registry.load(backend).objections(traits) == []


def test_a_plan_prints_steps_sizes_and_reasons():
    problem = qb.LSQ(np.eye(3), np.ones(3), lb=0, ub=2, weights=[1, 2, 3])
    lines = str(qb.plan(problem, "osqp", via="residual_slack")).splitlines()
    assert lines[1].strip() == "dense weighted LSQ (PD): 3 variables, 3 residuals, 6 bounds"
    assert lines[-2].strip() == "sparse QP (PSD): 6 variables, 3 inequalities, 3 equalities"
    for words in ("fold_weights: the weights", "(asked for with via)", "osqp cannot take bounds"):
        assert words in " ".join(line.strip() for line in lines)


@pytest.mark.parametrize(
    ("digits", "backend", "expected"),
    [
        (1, "osqp", "normal_equations"),
        (8, "osqp", "residual_slack"),
        (8, "clarabel", "residual_slack"),
        (1, "quadprog", "normal_equations"),
        (8, "quadprog", "compress"),
        (8, "active_set", "compress"),
    ],
)
def test_conditioning_steers_the_route(digits, backend, expected):
    assert expected in qb.plan(conditioned(digits), backend).route


def test_a_dense_row_keeps_a_sparse_problem_from_the_normal_equations():
    plain = banded(3000)
    assert "normal_equations" in qb.plan(plain, "clarabel").route
    filled = plain.replace(C=sp.vstack([plain.C, np.ones((1, 3000))]), d=np.ones(3001))
    plan = qb.plan(filled)
    assert "residual_slack" in plan.route
    assert plan.problem.traits.entries < 20 * 3000


@pytest.mark.parametrize("via", ["normal_equations", "residual_slack", "compress", "presolve"])
def test_via_forces_a_pass(via):
    case = planted("lsq")
    solution = qb.solve(case.problem, "clarabel", via=[via])
    assert via in solution.route
    assert_matches(case, solution)


def test_via_that_cannot_be_met_says_why():
    with pytest.raises(qb.UnsupportedError, match="contains fold_weights, which needs an LSQ with"):
        qb.plan(planted("lsq").problem, "osqp", via=["fold_weights"])


@pytest.mark.parametrize("backend", ["osqp", "quadprog", "active_set"])
def test_cones_on_a_qp_backend_name_one_that_can(backend):
    message = rf"{backend} cannot take second-order cones \(this problem has 3\); use clarabel"
    with pytest.raises(qb.UnsupportedError, match=message):
        qb.solve(planted("socp").problem, backend)


@pytest.mark.parametrize("backend", ["quadprog", "active_set"])
def test_the_memory_limit_refuses_before_allocating(backend):
    problem = banded(30_000)
    tracemalloc.start()
    try:
        with pytest.raises(qb.UnsupportedError, match=r"GB of dense.*memory_limit = 2 GB; use "):
            qb.solve(problem, backend)
        assert tracemalloc.get_traced_memory()[1] < 100e6  # one dense matrix would be 7200e6
    finally:
        tracemalloc.stop()


def test_the_memory_limit_steers_auto_and_binds_the_compiled_path():
    problem = planted("qp").problem
    assert qb.solve(problem, memory_limit=1000).backend != "active_set"
    with pytest.raises(qb.UnsupportedError, match="memory_limit = 1 kB"):
        qb.solve(problem, "active_set", memory_limit=1000)
