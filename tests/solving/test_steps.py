"""Prepared steps with limits of their own, and with rows that come and go."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import assert_optimal
from plants import PLANTS, closed_loop
from qpbridge.problem.answers import Point
from qpbridge.problem.warm_starts import carried
from qpbridge.testing import planted


def chain(n=4000):
    """Many bounds are active, so a cold start takes many polls of the clock."""
    P = sp.diags([-1, 2.01, -1], [-1, 0, 1], shape=(n, n))
    G = sp.diags([1.0, 1.0], [0, 1], shape=(n - 1, n))
    return qb.QP(P, np.random.default_rng(0).normal(size=n), G, np.ones(n - 1), lb=-1)


def error_of(problem, solution):
    return qb.check(problem, solution.x, y=solution.y, z=solution.z, z_box=solution.z_box).error


@pytest.mark.parametrize("most", [1, 2, 5])
@pytest.mark.parametrize("backend", ["osqp", ["osqp", "scs"]])
def test_max_attempts_gives_the_best_point_with_its_true_status(backend, most):
    problem = planted("qp").problem
    options = {name: {"eps_abs": 0.1, "eps_rel": 0.1} for name in ("osqp", "scs")}
    solution = qb.solve(problem, backend, refine=False, max_attempts=most, options=options)
    assert solution.status == "inaccurate"
    assert 1 <= len(solution.attempts) <= most
    assert solution.message.startswith("max_attempts was reached; the relative")
    least = min(attempt.error for attempt in solution.attempts)
    assert error_of(problem, solution) == pytest.approx(least)


def test_max_attempts_counts_the_runs_on_auxiliary_problems(capsys):
    """DAQP gives no certificate, so that takes a run of another backend."""
    problem = qb.QP(None, [1, 1, 1], G=[[1, 2, 3]], h=-1, lb=0)
    qb.solve(problem, "daqp", refine=False, max_attempts=1, verbose=True)
    assert capsys.readouterr().out.count("qpbridge: ") == 1
    assert qb.solve(problem, "daqp", max_attempts=5).status == "infeasible"


@pytest.mark.parametrize("backend", ["auto", "osqp", "piqp"])
@pytest.mark.parametrize("problem", [chain(), planted("qp").problem], ids=["sparse", "dense"])
def test_a_step_that_runs_out_has_a_point_and_its_error(problem, backend):
    prepared, q = qb.prepare(problem, backend), -problem.q
    for _ in range(2):
        prepared.solve(q=problem.q).raise_for_status()
    late = prepared.solve(q=q, time_limit=0)
    error = error_of(problem.replace(q=q), late)
    assert late.status == ("optimal" if error <= 1e-8 else "limit")
    assert late.attempts[-1].error == pytest.approx(error, abs=1e-12)
    assert late.objective == pytest.approx(problem.replace(q=q).objective(late.x))
    assert_optimal(problem.replace(q=q), prepared.solve(q=q))


def test_a_stale_point_of_an_ill_conditioned_fit_does_not_pass_for_lack_of_time():
    C = np.array([[1, 1], [1, 1 + 1e-7], [1, 1 - 1e-7]])
    prepared = qb.prepare(qb.LSQ(C, C @ [1, 1]), "piqp")
    prepared.solve().raise_for_status()
    assert prepared.solve(d=C @ [1.5, 0.5], time_limit=0).status == "limit"


def test_a_loop_that_runs_out_at_each_step_catches_up():
    """Each step has time for one slice of iterations."""
    random, n = np.random.default_rng(0), 240
    problem = qb.QP(np.eye(n) + 0.01, None, random.normal(size=(2 * n, n)), 1)
    prepared, q = qb.prepare(problem), 100 * random.normal(size=n)
    prepared.solve()
    steps = [prepared.solve(q=q, time_limit=0) for _ in range(200)]
    assert (steps[0].status, steps[-1].status) == ("limit", "optimal")
    with pytest.raises(qb.ProblemError, match="max_attempts is a setting of `prepare`"):
        prepared.solve(max_attempts=1)


def test_a_limit_for_one_step_overrides_the_prepared_one():
    prepared = qb.prepare(chain(), time_limit=0)
    assert prepared.solve().status == "limit"
    assert prepared.solve(time_limit=600).status == "optimal"
    with pytest.raises(qb.ConfigError, match="time_limit must be a number of seconds"):
        prepared.solve(time_limit=-1)


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("problem", [chain(300), chain(25)], ids=["sparse", "dense"])
def test_a_warm_start_for_one_step(problem, whole):
    answer = qb.solve(problem, "clarabel")
    prepared = qb.prepare(problem)
    prepared.solve(q=-problem.q)
    late = prepared.solve(warm_start=answer if whole else answer.x, time_limit=0)
    assert late.x == pytest.approx(answer.x, abs=1e-12)
    with pytest.raises(qb.ProblemError, match="warm_start has 2 entries"):
        prepared.solve(warm_start=[1, 2])
    assert prepared.solve(warm_start=answer).x == pytest.approx(answer.x, abs=1e-12)


def test_a_model_is_not_prepared_again_for_a_new_limit_or_start():
    model = qb.Model()
    model.minimize(qb.sum_squares(model.variable("x", 2, ub=1) - 3))
    first = model.solve(time_limit=10)
    prepared = model._prepared
    assert model.solve(time_limit=20, warm_start=first).status == "optimal"
    assert model._prepared is prepared


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_multipliers_follow_their_rows(storage):
    G = np.random.default_rng(0).normal(size=(6, 3))
    old, new = (qb.QP(None, [1, 1, 1], storage(G[rows]), 1) for rows in ([0, 1, 2, 3], [5, 3, 0]))
    point = Point.of(old, z=[1, 2, 0, 4])
    assert list(carried(point, old, new).z) == [0, 4, 1]
    assert list(carried(point, None, new).z) == [1, 2, 0]


def cuts(quadratic, count=80, n=12):
    """Yield the problems of a cutting-plane loop that drops a slack row now and then."""
    random = np.random.default_rng(0)
    M, v = random.normal(size=(60, n)), random.normal(size=60)
    P, q = np.diag([0.1 * quadratic] * n + [1e-3 * quadratic]), np.eye(n + 1)[n]
    G, h, x = np.empty((0, n + 1)), np.empty(0), np.zeros(n + 1)
    for k in range(count):
        if k % 4 == 3:
            kept = np.argsort(h - G @ x)[: max(len(h) - 2, n + 2)]
            G, h = G[np.sort(kept)], h[np.sort(kept)]
        slope = M.T @ np.sign(M @ x[:n] - v)
        G = np.vstack([G, np.append(slope, -1)])
        h = np.append(h, slope @ x[:n] - abs(M @ x[:n] - v).sum())
        problem = qb.QP(P, q, G, h, lb=[-1] * n + [0], ub=[1] * n + [np.inf])
        x = qb.solve(problem, "clarabel").x
        yield problem


@pytest.mark.parametrize(("backend", "quadratic"), [("highs", 0), ("auto", 0), ("auto", 1)])
def test_the_rows_that_stay_keep_their_place_in_the_active_set(backend, quadratic):
    problems, last = list(cuts(quadratic)), None
    prepared, iterations = qb.prepare(problems[0], backend), np.zeros(3)
    for problem in problems:
        step = prepared.solve(G=problem.G, h=problem.h)
        last = qb.solve(problem, backend, warm_start=last)
        solutions = step, last, qb.solve(problem, backend)
        iterations += [solution.attempts[0].iterations for solution in solutions]
        for solution in solutions:
            assert_optimal(problem, solution)
    if backend == "highs" or quadratic:
        assert max(iterations[:2]) < 0.7 * iterations[2]


@pytest.mark.parametrize("backend", ["auto", "osqp", "scs", "daqp"])
@pytest.mark.parametrize("kind", ["qp", "socp"])
def test_a_saved_solution_starts_a_problem_with_other_rows(kind, backend):
    problem = planted(kind).problem
    guess = pickle.loads(pickle.dumps(qb.solve(problem)))
    fewer = problem.replace(G=problem.G[1:], h=problem.h[1:], h_lower=problem.h_lower[1:], A=None)
    fewer = fewer.replace(cones=[]) if kind == "socp" else fewer
    assert qb.solve(fewer, backend, warm_start=guess).status == qb.solve(fewer).status


def test_rows_that_are_switched_off_take_a_new_matrix():
    problem = qb.QP(np.eye(2), [1, 1], G=[[1, 1]], h=[np.inf])
    assert list(qb.prepare(problem).solve(G=[1, 2]).x) == [-1, -1]
    with pytest.raises(qb.ProblemError, match="no limit"):
        problem.replace(G=np.eye(2))


def test_an_engine_whose_factors_cost_more_than_a_run_is_left_out():
    """A Huber fit: pivots in its few dense rows fill the factors in."""
    random, m = np.random.default_rng(0), 3000
    C, eye = sp.random(m, 30, 0.15, random_state=random, data_rvs=random.standard_normal), sp.eye(m)
    P = sp.diags(np.repeat([0.0, 2, 0], [30, m, 2 * m]))
    d, lb = 0.5 * random.normal(size=m), np.repeat([-np.inf, 0], [30 + m, 2 * m])
    problem = qb.QP(P, 2.0 * (lb == 0), A=sp.hstack([C, -eye, -eye, eye]), b=d, lb=lb)
    prepared = qb.prepare(problem, "piqp")
    assert_optimal(problem, prepared.solve())
    assert prepared._session.engines.engine(problem) is None


@pytest.mark.parametrize("name", PLANTS)
def test_a_loop_without_noise_is_solved(name):
    """Its steps and its residuals shrink to rounding, beside bounds of about 1."""
    statuses, prepared = [], []

    def solve(P, step):
        prepared[:] = prepared or [qb.prepare(qb.QP(P, **step))]
        warm, cold = prepared[0].solve(**step), qb.solve(qb.QP(P, **step))
        statuses.append((warm.status, cold.status))
        return warm.x

    closed_loop(PLANTS[name]._replace(noise=0.0), solve, count=12 if "quad" in name else 130)
    warm, cold = zip(*statuses, strict=True)
    assert set(warm) == {"optimal"}
    assert set(cold) <= {"optimal", "inaccurate"}
    assert cold.count("optimal") >= 0.97 * len(cold)


def test_unrefined_steps_start_at_the_accuracy_that_the_last_one_needed():
    plant, solutions = PLANTS["a car that passes two others"], []
    P, steps = closed_loop(plant, lambda P, step: qb.solve(qb.QP(P, **step)).x, count=60)
    prepared = qb.prepare(qb.QP(P, **steps[0]), "piqp", tol=1e-4, refine=False)
    solutions = [prepared.solve(**step).raise_for_status() for step in steps]
    assert not any(attempt.refined for each in solutions for attempt in each.attempts)
    assert sum(len(each.attempts) for each in solutions) <= 1.2 * len(steps)
