import numpy as np
import pytest
from scipy.optimize import linprog, nnls

import qpbridge as qb
from helpers import assert_farkas, assert_matches, assert_optimal
from qpbridge.testing import planted

# The general path without refinement shows the kernel's own answer.
RAW = {"backend": "active_set", "refine": False, "options": {"active_set": {}}}


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("kind", ["qp", "lsq"])
@pytest.mark.parametrize("status", ["optimal", "infeasible"])
def test_planted(kind, status, seed):
    case = planted(kind, seed, n=4 + 3 * seed, status=status)
    solution = qb.solve(case.problem, **RAW)
    assert_matches(case, solution, 1e-9)
    assert [attempt.claimed for attempt in solution.attempts] == [status]


@pytest.mark.parametrize("seed", range(10))
def test_non_negative_fits_agree_with_scipy(seed):
    random = np.random.default_rng(seed)
    C, d = random.standard_normal((60, 25)), random.standard_normal(60)
    np.testing.assert_allclose(qb.solve(qb.LSQ(C, d, lb=0), **RAW).x, nnls(C, d)[0], atol=1e-12)


def test_degenerate_problems_end_with_the_right_verdict():
    """Repeated, opposite and dependent rows, nearly all through one point."""
    verdicts = set()
    for seed in range(300):
        random = np.random.default_rng(seed)
        n = int(random.integers(2, 7))
        rows = random.integers(-2, 3, (3 * n, n))
        G = np.vstack([rows, rows[:n], -rows[:1], rows[:n] + rows[n : 2 * n]]) / 3
        h = G @ random.integers(-1, 2, n) + random.choice([0, 1, -1], len(G), p=[0.8, 0.18, 0.02])
        B = random.standard_normal((2 * n, n))
        problem = qb.QP(B.T @ B, 10 * random.standard_normal(n), G, h)
        solution = qb.solve(problem, **RAW)
        verdicts.add(solution.status)
        if linprog(np.zeros(n), G, h, bounds=(None, None)).success:
            assert solution.attempts[0].claimed == "optimal"
            assert_optimal(problem, solution, 1e-9)
        else:
            assert_farkas(problem, solution.certificate, 1e-10)
    assert verdicts >= {"optimal", "infeasible"}


def test_a_far_minimiser_costs_no_accuracy():
    P = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]])
    solution = qb.solve(qb.QP(P, [-7e12, 4e12, -0.25], [[1, 1, 1]], [9], lb=-2, ub=3), **RAW)
    assert solution.x.tolist() == [3, -2, 0.25]


@pytest.mark.parametrize("settings", [RAW, {}])
def test_a_warm_start_saves_the_iterations(settings):
    case = planted("qp", n=40)
    cold = qb.solve(case.problem, **settings)
    assert cold.attempts[0].iterations > 10
    for guess in (cold, cold.x):
        warm = qb.solve(case.problem, warm_start=guess, **settings)
        assert warm.attempts[0].iterations == 0
        assert_matches(case, warm, 1e-9)
    misleading = qb.solve(planted("qp", 1, n=40).problem)
    assert_matches(case, qb.solve(case.problem, warm_start=misleading, **settings), 1e-9)


def test_the_iteration_limit_gives_the_last_point():
    solution = qb.solve(planted("qp", n=40).problem, "active_set", max_iter=2)
    assert (solution.status, solution.attempts[0].iterations, len(solution.x)) == ("limit", 2, 40)
