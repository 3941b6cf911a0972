import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import lsq_linear

import qpbridge as qb
from helpers import BACKENDS, assert_matches
from qpbridge import size_rules
from qpbridge.extend import Outcome, Point
from qpbridge.testing import planted
from qpbridge_adapters.clarabel import Clarabel

CASE = planted("qp")


def lying(answer):
    class Liar(Clarabel):
        automatic = False

        def solve(self, problem, request):
            return answer(problem, super().solve(problem, request))

    return Liar


def crash(problem, outcome):
    raise RuntimeError("boom")


def shifted(problem, outcome):
    return replace(outcome, point=replace(outcome.point, x=outcome.point.x + 1e-3))


@pytest.mark.parametrize(
    ("answer", "status", "words"),
    [
        (shifted, "inaccurate", "above tol"),
        (lambda p, o: replace(o, status=qb.Status.INFEASIBLE), "failed", "no certificate"),
        (lambda p, o: replace(o, status=qb.Status.UNBOUNDED), "failed", "no certificate"),
        (lambda p, o: Outcome(qb.Status.INFEASIBLE), "failed", "no certificate"),
        (lambda p, o: replace(o, point=Point.of(p, np.full(p.n, np.nan))), "failed", "no usable"),
        (lambda p, o: replace(o, point=Point.of(p, np.ones(2))), "failed", "shape (2,)"),
        (crash, "failed", "RuntimeError: boom"),
    ],
)
def test_a_backends_claim_is_only_a_hint(plug_in, answer, status, words):
    plug_in(liar=lying(answer))
    solution = qb.solve(CASE.problem, "liar", refine=False)
    assert solution.status == status
    assert words in solution.message
    assert (solution.x is not None) == (status == "inaccurate")
    assert {attempt.backend for attempt in solution.attempts} == {"liar"}
    with pytest.raises(qb.SolveError, match=f"{status} on liar"):
        solution.raise_for_status()
    rescued = qb.solve(CASE.problem, ["liar", "active_set"], refine=False)
    assert (rescued.backend, rescued.attempts[0].backend) == ("active_set", "liar")
    assert_matches(CASE, rescued)


def test_refinement_repairs_a_near_miss(plug_in):
    plug_in(liar=lying(shifted))
    solution = qb.solve(CASE.problem, "liar")
    assert_matches(CASE, solution, 1e-11)
    assert solution.attempts[0].refined


def test_a_failed_check_asks_for_more_accuracy():
    solution = qb.solve(CASE.problem, "osqp", refine=False)
    first, last = solution.attempts[0], solution.attempts[-1]
    assert (first.claimed, first.status, last.status) == ("optimal", "inaccurate", "optimal")
    assert last.accuracy < first.accuracy
    assert last.error <= 1e-8 < first.error


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_unreachable_tolerance_is_not_optimal(backend):
    problem = CASE.problem.replace(q=CASE.problem.q + 0.1)
    for settings in ({"tol": 1e-25}, {"abs_tol": 1e-25}):
        solution = qb.solve(problem, backend, **settings)
        assert solution.status in ("inaccurate", "limit")
        assert max(solution.residuals) < 1e-9


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
def test_no_time_gives_limit(backend):
    solution = qb.solve(CASE.problem, backend, time_limit=0)
    assert (solution.status, solution.x, solution.objective) == ("limit", None, None)


def test_a_problem_with_a_ray_but_no_point_is_infeasible():
    problem = qb.QP(None, [-1, 0, 0], [[0, 1, 1], [0, -1, 0], [0, 0, -1]], [0, -1, -1])
    assert {qb.solve(problem, backend).status for backend in ("osqp", "clarabel")} == {"infeasible"}


def test_warm_starts():
    cold = qb.solve(CASE.problem, "osqp")
    warm = qb.solve(CASE.problem, "osqp", warm_start=cold)
    assert warm.attempts[0].iterations < cold.attempts[0].iterations
    assert_matches(CASE, qb.solve(CASE.problem, warm_start=qb.solve(qb.QP(1, 1, lb=1, ub=0))))
    with pytest.raises(qb.ProblemError, match="warm_start has 2 entries"):
        qb.solve(CASE.problem, warm_start=[1, 2])


def test_verbose_shows_attempts_and_the_backends_log(capfd):
    qb.solve(CASE.problem, "osqp", verbose=True)
    text = capfd.readouterr().out
    assert "OSQP v" in text
    assert "osqp: optimal" in text


def test_solutions_can_be_pickled():
    assert_matches(CASE, pickle.loads(pickle.dumps(qb.solve(CASE.problem))))


class TestTheCompiledPath:
    @pytest.mark.parametrize("seed", range(20))
    def test_it_equals_the_general_path(self, seed):
        problem = planted("qp", seed, n=4 + 2 * seed).problem
        fast, general = qb.solve(problem), qb.solve(problem, options={"active_set": {}})
        assert (fast.attempts[0].fused, general.attempts[0].fused) == (True, False)
        assert (fast.status, fast.backend, fast.route) == (general.status, general.backend, ())
        for name in ("x", "objective", "y", "z", "z_box", "z_cone"):
            np.testing.assert_allclose(getattr(fast, name), getattr(general, name), atol=1e-10)

    @pytest.mark.parametrize(
        ("m", "n"), [(3, 2), (60, 8), (300, 100), (900, 5), (3000, 40), (400, 300)]
    )
    @pytest.mark.parametrize("given", [{}, {"lb": 0}, {"lb": -0.01, "ub": 0.01, "ridge": 1}])
    def test_fits_take_the_planned_route(self, m, n, given):
        random = np.random.default_rng(0)
        problem = qb.LSQ(random.standard_normal((m, n)), random.standard_normal(m), **given)
        fast, plan = qb.solve(problem), qb.plan(problem)
        assert (fast.attempts[0].fused, fast.backend, fast.route) == (
            True,
            plan.backend,
            plan.route,
        )
        assert qb.check(problem, fast.x, z_box=fast.z_box).ok
        assert fast.x == pytest.approx(qb.solve(problem, "nnls").x, abs=1e-10)

    @pytest.mark.parametrize("n", [150, 300])
    def test_large_dense_qps(self, n):
        case = planted("qp", n=n)
        solution = qb.solve(case.problem)
        assert (solution.attempts[0].fused, qb.plan(case.problem).backend) == (True, "active_set")
        assert_matches(case, solution)

    @pytest.mark.parametrize("rows", [1, size_rules.DENSE_ROWS])
    def test_the_planner_agrees_up_to_its_largest_size(self, rows):
        n = size_rules.DENSE_VARIABLES
        problem = qb.QP(np.eye(n), np.ones(n), np.eye(rows, n), np.ones(rows), lb=0)
        plan = qb.plan(problem)
        assert qb.solve(problem).attempts[0].fused
        assert (plan.backend, plan.route) == ("active_set", ())

    @pytest.mark.parametrize("status", ["optimal", "infeasible"])
    @pytest.mark.parametrize("kind", ["qp", "lp"])
    def test_singular_and_infeasible_problems(self, kind, status):
        case = planted(kind, singular=True, status=status)
        solution, plan = qb.solve(case.problem), qb.plan(case.problem)
        assert solution.attempts[0].fused
        assert (solution.backend, solution.route) == (plan.backend, plan.route)
        assert_matches(case, solution)

    def test_inverse_kinematics(self):
        random = np.random.default_rng(0)
        J, x = random.integers(-3, 4, (6, 14)) * 1.0, random.uniform(-0.4, 0.4, 14)
        solution = qb.solve(qb.QP(J.T @ J + 1e-12 * np.eye(14), -J.T @ (J @ x), lb=-1, ub=1))
        assert solution.attempts[0].fused
        assert J @ solution.x == pytest.approx(J @ x, abs=1e-10)

    def test_what_it_cannot_certify_goes_on(self):
        case = planted("qp", singular=True, status="unbounded")
        solution = qb.solve(case.problem)
        assert not solution.attempts[0].fused
        assert_matches(case, solution)


@pytest.mark.parametrize("backend", ["clarabel", "piqp"])
def test_an_ill_conditioned_answer_gets_a_second_opinion(backend):
    """Condensed MPC of an inverted pendulum. BVLS on the unsquared problem is the reference."""
    step, steps = expm(0.05 * np.array([[0, 1, 0], [19.6, 0, 1], [0, 0, 0]])), 50
    states = [np.c_[[0.2, 0], np.zeros((2, steps))]]
    for k in range(steps):
        states.append(step[:2, :2] @ states[-1] + step[:2, 2:] * np.eye(steps + 1)[k + 1])
    free, S = np.vstack(states[1:])[:, 0], np.vstack(states[1:])[:, 1:]
    C, d = np.vstack([S, 0.1 * np.eye(steps)]), np.append(-free, np.zeros(steps))
    problem = qb.QP(C.T @ C, -C.T @ d, S, 1 - free, h_lower=-1 - free, lb=-5, ub=5)
    best = lsq_linear(C, d, (-5, 5), "bvls", tol=1e-14).cost
    found = 0.5 * np.sum((C @ qb.solve(problem, backend).x - d) ** 2)
    assert found == pytest.approx(best, rel=1e-4)


def test_a_small_sparse_problem_takes_the_compiled_path():
    case = planted("qp", sparse=True)
    solution = qb.solve(case.problem)
    assert solution.attempts[0].fused
    assert_matches(case, solution)
