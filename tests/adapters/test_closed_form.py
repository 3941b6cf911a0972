import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import qpbridge as qb
from helpers import assert_farkas, assert_optimal, assert_ray


def closed(problem):
    """Solve by `auto` and by name, in the compiled call and on the general path."""
    automatic = qb.solve(problem)
    general = qb.solve(problem, "closed_form", options={"closed_form": {}}, refine=False)
    assert (automatic.backend, qb.plan(problem).backend) == ("closed_form", "closed_form")
    assert (general.status, len(general.attempts)) == (automatic.status, 1)
    return automatic, general


@pytest.mark.parametrize("equalities", [0, 2])
@pytest.mark.parametrize("inequalities", [0, 1, 2])
@pytest.mark.parametrize("kind", ["qp", "lsq"])
def test_optimality_conditions(kind, inequalities, equalities):
    patterns = set()
    for seed in range(30):
        random = np.random.default_rng(seed)
        C, G, A = (random.standard_normal((rows, 5)) for rows in (8, inequalities, equalities))
        d, h, b = (random.standard_normal(rows) for rows in (8, inequalities, equalities))
        problem = qb.LSQ(C, d, G, h, A, b) if kind == "lsq" else qb.QP(C.T @ C, d[:5], G, h, A, b)
        for solution in closed(problem):
            assert_optimal(problem, solution, 1e-10)
        patterns.add(tuple(solution.z > 0))
    assert len(patterns) == 2**inequalities


@pytest.mark.parametrize("factor", [2, -2])
@pytest.mark.parametrize("h", [(1, 1), (-1, -3), (-1, -2), (-1, 2), (-1, 1), (1, -3), (1, -2)])
def test_parallel_rows(factor, h):
    G = np.array([[1, 1], [factor, factor]])
    problem = qb.QP(np.eye(2), [0, 0], G, h)
    for solution in closed(problem):
        if linprog([0, 0], G, h, bounds=(None, None)).success:
            assert_optimal(problem, solution, 1e-12)
        else:
            assert_farkas(problem, solution.certificate)


def test_bounds_and_ranges_count_as_inequalities():
    for solution in closed(qb.QP(1, -5, lb=0, ub=2)):
        assert (solution.x, solution.z_box) == (2, 3)
    for solution in closed(qb.QP(np.eye(2), [0, 0], [1, 1], 9, h_lower=2)):
        assert [*solution.x, *solution.z] == pytest.approx([1, 1, -1])


@pytest.mark.parametrize("shape", [(8, 5), (3, 7)])
def test_a_rank_deficient_fit_has_least_norm(shape):
    random = np.random.default_rng(0)
    C = random.standard_normal((shape[0], 2)) @ random.standard_normal((2, shape[1]))
    d = random.standard_normal(shape[0])
    for solution in closed(qb.LSQ(C, d)):
        assert solution.x == pytest.approx(np.linalg.pinv(C, rcond=1e-10) @ d)


def test_a_singular_p():
    P = [[1, 1], [1, 1]]
    assert closed(qb.QP(P, [-2, -2]))[0].objective == pytest.approx(-2)
    assert_ray(qb.QP(P, [-2, -1]), closed(qb.QP(P, [-2, -1]))[0].certificate.ray)
    for constraint in ({"A": [1, 0], "b": 3}, {"G": [1, 0], "h": 3}):
        problem = qb.QP(P, [-2, -1], **constraint)
        assert qb.solve(problem, "closed_form").x == pytest.approx([3, -2])


@pytest.mark.parametrize("kind", ["qp", "lsq"])
def test_large_sparse_equalities_take_a_sparse_route(kind):
    n = 20_000
    D = sp.diags_array([np.ones(n - 1), -np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n))
    fixed = {"A": sp.eye_array(n, format="csr")[::100], "b": np.cos(np.arange(n // 100))}
    problem = qb.LSQ(D, np.ones(n - 1), **fixed) if kind == "lsq" else qb.QP(D.T @ D, None, **fixed)
    solution = qb.solve(problem, "closed_form", memory_limit=1e7).raise_for_status()
    assert_optimal(problem, solution, 1e-9)


def test_a_definite_sparse_problem_gets_no_dense_factor_where_one_would_fit():
    n = 2000
    P, x = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)), np.cos(np.arange(n))
    solution = qb.solve(qb.QP(P, 1.0 - P @ x, A=np.ones(n), b=x.sum()))
    assert solution.x == pytest.approx(x, abs=1e-12)
    assert not solution.attempts[0].fused


@pytest.mark.parametrize("rows", [3, 30, 30_000])
def test_a_singular_problem_gets_the_answer_of_least_norm(rows):
    random = np.random.default_rng(0)
    C = random.integers(-3, 4, (rows, 3)) @ np.array([[1, 0, 0, 8], [0, 1, 0, 8], [0, 0, 1, 0]])
    d = random.integers(-3, 4, rows)
    for problem in (qb.LSQ(C, d), qb.QP(C.T @ C, -C.T @ d)):
        assert qb.solve(problem).x == pytest.approx(np.linalg.pinv(C) @ d, abs=1e-10)
