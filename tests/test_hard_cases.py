"""Problems of the kinds that defeat solvers called directly."""

import signal
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from degenerate import outcome
from helpers import BACKENDS, HARD_CASES, assert_matches, hard_case, random_scales, rescaled
from qpbridge.testing import planted
from shifted import shifted

pytestmark = pytest.mark.filterwarnings("ignore:P is not symmetric")


def assert_expected(solution, expect, columns=1.0):
    assert solution.status == expect["status"], solution
    if "objective" in expect:
        assert solution.objective == pytest.approx(expect["objective"], rel=1e-7, abs=1e-20)
    if "x" in expect:
        error = abs(solution.x * columns - expect["x"]).max() / np.abs(expect["x"]).max()
        assert error <= expect.get("x_tolerance", 1e-7)


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize("path", HARD_CASES, ids=lambda path: path.stem)
def test_hard_cases(path, backend, capfd):
    kind, arguments, expect = hard_case(path)
    errors = {"invalid": qb.ProblemError, "nonconvex": qb.NonConvexError}
    if expect["status"] in errors:
        with pytest.raises(errors[expect["status"]]):
            qb.solve(kind(**arguments), backend)
        return
    problem = kind(**arguments)
    assert_expected(qb.solve(problem, backend), expect)
    for seed in range(5 if backend == "auto" else 0):
        scales = random_scales(problem, seed)
        assert_expected(qb.solve(rescaled(problem, *scales)), expect, scales[0])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
def test_an_exact_fit_at_a_condition_number_of_1e10(backend):
    random = np.random.default_rng(1)
    U, V = (np.linalg.qr(random.standard_normal((rows, 12)))[0] for rows in (40, 12))
    C, x = (U * np.logspace(0, -10, 12)) @ V, random.uniform(-0.5, 1.5, 12).clip(0, 1)
    solution = qb.solve(qb.LSQ(C, C @ x, lb=0, ub=1), backend).raise_for_status()
    assert solution.x == pytest.approx(x, abs=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_sample_of_degenerate_problems(backend, capfd):
    assert Counter(outcome(seed, backend) for seed in range(60)) == {"right": 60}
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_huge_limit_that_is_active_still_counts(backend):
    solution = qb.solve(qb.QP(np.eye(2), [-5e10, -1], [1, 1], 2e10, lb=0), backend, via="presolve")
    assert solution.x == pytest.approx([2e10, 0])
    solution = qb.solve(qb.QP(None, [-1, 1], lb=0, ub=[1e10, 1]), backend, via="presolve")
    assert solution.x == pytest.approx([1e10, 0])


def test_solves_from_threads():
    jobs = [
        (planted(kind, seed, singular=seed % 2), backend)
        for seed in range(4)
        for kind in ("qp", "lsq")
        for backend in ["auto", "cvxpy", *BACKENDS]
    ]
    with ThreadPoolExecutor(4) as pool:
        solutions = list(pool.map(lambda job: qb.solve(job[0].problem, job[1]), jobs))
    for (case, _), solution in zip(jobs, solutions, strict=True):
        assert_matches(case, solution)


LONG_RUN = """
import signal, sys, numpy as np
from qpbridge import QP
from qpbridge.kernels import dense

random, n = np.random.default_rng(0), 1500
G, d, none = random.standard_normal((3 * n, n)), random.standard_normal(n), np.zeros(n)
problem, R = QP(None, none, G, np.ones(3 * n)), np.eye(n)
run = {
    "active_set": lambda end: dense.solve_active_set(problem, R, 99 * d, none, None, 10**9, end, 0),
    "nnls": lambda end: dense.solve_nnls(G, d, np.zeros(3 * n), 10**9, end),
}[sys.argv[1]]
finished, iterations, *_ = run(0.0)
assert not finished and iterations < 100
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.setitimer(signal.ITIMER_REAL, 0.05)
try:
    run(np.inf)
except KeyboardInterrupt as error:
    print("inside" if error.__traceback__.tb_next.tb_next else "after")
"""


@pytest.mark.skipif(not hasattr(signal, "SIGALRM"), reason="needs POSIX signals")
@pytest.mark.parametrize("kernel", ["active_set", "nnls"])
def test_kernels_stop_at_a_deadline_and_on_ctrl_c(kernel):
    assert (
        subprocess.check_output([sys.executable, "-c", LONG_RUN, kernel], text=True) == "inside\n"
    )


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize(
    ("problem", "objective"),
    [
        (qb.QP(None, [0, 0], [1, 1], -1), 0),
        (qb.QP(None, [1, 1], [1, 1], 2, lb=1, ub=1), 2),
        (qb.QP(None, [1, 1], A=np.eye(2), b=[1, 2]), 3),
        (qb.QP(1e200 * np.eye(2), [1e200, -1e200], lb=0), -5e199),
        (qb.SOCP([1, 1], [], lb=1), 2),
        (qb.LSQ(np.zeros((2, 2)), [1, 2], lb=1), 2.5),
        (qb.LSQ(np.zeros((0, 2)), [], ridge=1, lb=1), 1),
    ],
)
def test_corners(problem, objective, backend, capfd):
    assert qb.solve(problem, backend).raise_for_status().objective == pytest.approx(objective)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
def test_an_underflowing_gradient_is_not_a_vanishing_one(backend):
    solution = qb.solve(qb.LSQ(1e-170 * np.eye(2), [1e-170, -1e-170], lb=0), backend)
    assert solution.raise_for_status().x == pytest.approx([1, 0])


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
def test_rounding_in_limits_that_should_be_zero_is_no_contradiction(backend):
    A, b = [[1, 1, 0], [1, -1, 0], [1, 0, 0], [1, 1, 1]], [1e-16, 0, -2e-16, 1]
    solution = qb.solve(qb.QP(np.eye(3), [1, 2, 3], A=A, b=b, lb=0), backend).raise_for_status()
    assert solution.x == pytest.approx([0, 0, 1])


@pytest.mark.parametrize("seed", [269, 84])
def test_newton_steps_on_a_cone_go_on_far_from_the_origin(seed):
    """An error of 1e-3 is 1e-12 of x. The second cone is tangent to the rows, so steps halve it."""
    problem, x = shifted(seed, "socp")
    assert qb.solve(problem, "clarabel").x == pytest.approx(x, rel=0, abs=1e-4)


@pytest.mark.parametrize(("seed", "kind"), [(224, "qp"), (1298, "lp")])
def test_a_narrow_contradiction_excuses_no_error_that_a_distant_origin_hides(seed, kind):
    assert qb.solve(shifted(seed, kind, feasible=False)[0], "osqp").status == "infeasible"


def test_a_backend_s_point_that_overflows_is_refused():
    """Clarabel ends on a huge point here, for the problem with its rows widened."""
    assert qb.solve(shifted(69, "socp", feasible=False)[0], "clarabel").status == "infeasible"


@pytest.mark.parametrize("seed", range(5000, 5008))
def test_a_distant_origin_hides_no_conflict(seed):
    twin = shifted(seed, "socp", feasible=False)[0]
    assert ("h", len(twin.h) - 1) in qb.conflict(twin)
    assert not qb.conflict(shifted(seed, "socp")[0])
    assert qb.solve(qb.relax(twin).problem).status == "optimal"


@pytest.mark.parametrize("seed", range(6))
def test_nor_does_an_idle_cone(seed):
    """Two rows contradict each other by 1, within a ball around a point at 1e8."""
    random = np.random.default_rng(seed)
    x, F, row = 1e8 * random.normal(size=3), random.normal(size=(2, 3)), np.array([1.0, 2, -1])
    ball = qb.Cone(F, -F @ x, None, 50.0)
    problem = qb.SOCP(np.ones(3), [ball], G=[row, -row], h=[row @ x, -row @ x - 1])
    assert set(qb.conflict(problem)) == {("h", 0), ("h", 1)}


@pytest.mark.parametrize("backend", ["daqp", "quadprog"])
def test_a_conflict_is_found_on_a_backend_without_certificates(backend):
    """The rows sum to 0 <= −30."""
    G = np.random.default_rng(0).normal(size=(30, 8))
    problem = qb.QP(np.eye(8), None, G=G - G.mean(0), h=-np.ones(30))
    assert len(qb.conflict(problem, backend=backend)) == 9


@pytest.mark.parametrize("backend", ["qoco", "scs"])
@pytest.mark.parametrize("seed", [5003, 5028])
def test_nor_a_contradiction_that_the_backend_cannot_prove(seed, backend):
    assert qb.solve(shifted(seed, "socp", feasible=False)[0], backend).status == "infeasible"


@pytest.mark.parametrize("backend", ["auto", "clarabel", "osqp", "piqp"])
@pytest.mark.parametrize("rows", [150, 450])
def test_data_without_noise_leaves_every_bound_weakly_active(backend, rows):
    random = np.random.default_rng(rows)
    C = sp.csr_array(random.random((rows, 300)) * (random.random((rows, 300)) < 0.03))
    d = C @ (random.exponential(size=300) * (random.random(300) < 0.3))
    solution = qb.solve(qb.LSQ(C, d, lb=0), backend).raise_for_status()
    assert C @ solution.x == pytest.approx(d, abs=1e-9)
