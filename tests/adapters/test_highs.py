import os
import subprocess
import sys

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import qpbridge as qb
from helpers import assert_farkas, assert_matches, assert_optimal, assert_ray, public_data
from qpbridge.extend import Request
from qpbridge.planning import registry
from qpbridge.testing import planted

HIGHS, REQUEST = registry.load("highs"), Request(accuracy=1e-9)
LP = planted("lp", n=30, singular=True, sparse=True)


def least_absolute_deviations(rows):
    random = np.random.default_rng(0)
    X, eye = random.standard_normal((rows, 20)), sp.eye_array(rows)
    q = np.repeat([0.0, 1.0], [20, 2 * rows])
    A, b = sp.hstack([X, eye, -eye]), random.standard_normal(rows)
    return qb.QP(None, q, A=A, b=b, lb=np.where(q, 0.0, -np.inf))


@pytest.mark.parametrize("rows", [200, 20_000])
@pytest.mark.parametrize("fixed", [False, True])
def test_auto_does_not_take_it_for_a_fit_that_needs_a_pivot_a_row(rows, fixed):
    problem = least_absolute_deviations(rows)
    ub = np.where(np.arange(problem.n) % 10 == 9, 0 if fixed else np.inf, np.inf)
    assert qb.plan(problem.replace(ub=ub)).backend != "highs"


@pytest.mark.parametrize("n", [5, 200])
@pytest.mark.parametrize("kind", ["qp", "lsq"])
@pytest.mark.parametrize("singular", [False, True])
def test_auto_does_not_take_it_for_a_quadratic_cost(kind, singular, n):
    assert qb.plan(planted(kind, n=n, singular=singular, sparse=True).problem).backend != "highs"


@pytest.mark.parametrize("name", ["boeing1", "degen2", "e226", "forplan", "perold", "stocfor2"])
def test_auto_solves_a_netlib_lp_in_one_run(name):
    solution = qb.solve(qb.read(public_data("netlib") / f"{name}.mps.gz")).raise_for_status()
    assert [attempt.backend for attempt in solution.attempts] == ["highs"]


@pytest.mark.parametrize("name", ["gran", "qual"])
def test_an_ill_conditioned_infeasible_lp_gets_its_certificate(name):
    problem = qb.read(public_data("netlib") / "infeasible" / f"{name}.mps.gz")
    for weights in (1.0, *np.random.default_rng(0).uniform(0.5, 2, (3, problem.n))):
        outcome = HIGHS.solve(problem.replace(q=weights * problem.q), REQUEST)
        assert (outcome.status, outcome.point is None) == ("infeasible", False)


def test_it_gives_its_own_certificates():
    problem = qb.QP(None, [1, 1], [1, 1], 1, [1, -1], 3, lb=0)
    assert_farkas(problem, HIGHS.solve(problem, REQUEST).point)
    problem = qb.QP(None, [-1, 0], A=[1, -1], b=3, lb=0)
    assert_ray(problem, HIGHS.solve(problem, REQUEST).point.x)


def test_nothing_is_added_to_the_hessian_or_dropped_from_a_row():
    assert HIGHS.solve(qb.QP(1e-4, -1e-2), REQUEST).point.x == pytest.approx([100], rel=1e-9)
    problem = qb.QP(None, [0, -1], [[-1e-10, 1]], 0, lb=0, ub=[1e10, np.inf])
    assert HIGHS.solve(problem, REQUEST).point.x == pytest.approx([1e10, 1])


def test_a_point_that_misses_its_own_tolerance_is_kept():
    outcome = HIGHS.solve(qb.QP(np.eye(2), [0, 0], [-1, -1], -2e-8), REQUEST)
    assert outcome.point.x == pytest.approx([1e-8, 1e-8], abs=1e-7)


def test_regularisation_never_makes_an_unbounded_qp_optimal():
    problem = qb.QP([[4, 2, 0], [2, 1, 0], [0, 0, 1]], [1, 0, 1], [0, 0, 1], 1)
    assert HIGHS.solve(problem, REQUEST).status != "optimal"
    assert_ray(problem, qb.solve(problem, "highs").certificate.ray)


def test_new_vectors_start_from_the_last_basis():
    prepared = qb.prepare(least_absolute_deviations(200), "highs")
    first, b = prepared.solve(), prepared.problem.b * 1.001
    second = prepared.solve(b=b)
    assert second.objective == pytest.approx(1.001 * first.objective)
    assert first.attempts[0].iterations > 100
    assert [attempt.iterations for attempt in second.attempts] == [0]


def test_a_warm_start_saves_pivots():
    problem = least_absolute_deviations(200)
    cold = qb.solve(problem, "highs")
    warm = qb.solve(problem, "highs", warm_start=cold)
    assert_optimal(problem, warm)
    assert warm.attempts[0].iterations < cold.attempts[0].iterations / 10


def test_each_run_gets_its_own_time_limit():
    problem = least_absolute_deviations(200)
    solver = HIGHS.set_up(problem, REQUEST)
    HIGHS.run(solver, problem, REQUEST)
    assert HIGHS.update(solver, problem, Request(accuracy=1e-9, time_limit=5.0))
    assert solver.getOptionValue("time_limit")[1] == 5.0 + solver.getRunTime() > 5.0


@pytest.mark.parametrize("problem", [LP.problem, planted("qp", n=30).problem], ids=["lp", "qp"])
def test_limits(problem):
    assert qb.solve(problem, "highs", max_iter=2).status == "limit"
    assert HIGHS.solve(problem, Request(accuracy=1e-9, time_limit=1e-9)).status == "limit"


def test_options():
    def solve(**options):
        return qb.solve(LP.problem, "highs", options={"highs": options})

    stopped = solve(simplex_iteration_limit=np.int64(2))
    assert (stopped.status, stopped.attempts[0].iterations) == ("limit", 2)
    assert_matches(LP, solve(solver="ipm", time_limit=100, qp_allow_hot_start=False))
    with pytest.raises(qb.ConfigError, match="did you mean 'presolve'"):
        solve(presolv="off")
    with pytest.raises(qb.ConfigError, match="'presolve' cannot be 'never'"):
        solve(presolve="never")


def test_it_shares_a_thread_with_other_users_of_highs():
    def run_their_own(threads):
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("threads", threads)
        solver.addVar(0, 1)
        return solver.run()

    highspy.Highs.resetThreadScheduler(True)
    assert_matches(LP, qb.solve(LP.problem, "highs"))
    assert run_their_own(2) == highspy.HighsStatus.kOk
    assert linprog([1]).success
    assert_matches(LP, qb.solve(LP.problem, "highs", threads=3))
    assert highspy.Highs.getThreadSchedulerNumThreads() == 2
    highspy.Highs.resetThreadScheduler(True)


FORK = """
import os, signal, highspy, qpbridge as qb
from qpbridge.testing import planted
problem = planted("lp", n=30, singular=True).problem
settings = {"threads": 2, "options": {"highs": {"parallel": "on", "simplex_strategy": 3}}}
qb.solve(problem, "highs", **settings).raise_for_status()
assert highspy.Highs.getThreadSchedulerNumThreads() == 0
if not os.fork():
    signal.alarm(60)
    os._exit(qb.solve(problem, "highs", **settings).status != "optimal")
assert os.wait()[1] == 0
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_a_process_forked_after_a_solve_can_solve():
    subprocess.run([sys.executable, "-c", FORK], check=True)
