import numpy as np
import pytest

import qpbridge as qb
from field_cases import exact_objective
from shifted import KINDS, shifted


def ill_conditioned(seed, digits, kind):
    """Return a problem in integers whose condition number is near 10**digits, and its minimiser."""
    random = np.random.default_rng(seed)
    n = 6
    U, V = (np.linalg.qr(random.standard_normal((n, n)))[0] for _ in range(2))
    spread = digits if kind == "lsq" else digits / 2
    B = np.round(3 * (U * np.logspace(0, spread, n)) @ V)
    x = random.integers(-3, 4, n).astype(float)
    z_box = np.append([-1.0, 0.0], np.zeros(n - 2)) * (seed % 2)
    lb = np.where(z_box < 0, x, x - 5)
    if kind == "lsq":
        return qb.LSQ(B, B @ x, lb=lb), x
    return qb.QP(B.T @ B, -B.T @ B @ x - z_box, lb=lb), x


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("backend", ["auto", "clarabel", "osqp"])
@pytest.mark.parametrize("digits", [1, 5, 9, 13])
@pytest.mark.parametrize("kind", ["qp", "lsq"])
def test_the_estimate_is_close_to_the_true_error(kind, digits, backend, refine):
    for seed in range(2):
        problem, x = ill_conditioned(seed, digits, kind)
        solution = qb.solve(problem, backend, refine=refine)
        estimate, error = qb.estimate_error(problem, solution), abs(solution.x - x).max()
        assert error / 2 <= estimate.x <= 2 * error + max(1e-14, 10.0 ** (digits - 19))
        missed = abs(solution.objective - exact_objective(problem, x))
        assert missed / 2 <= estimate.objective


@pytest.mark.parametrize("kind", [*KINDS, "socp"])
@pytest.mark.parametrize("bits", [0, 30])
def test_a_plain_point_of_any_kind_of_problem(kind, bits):
    for seed in range(6):
        problem, x = shifted(seed, kind, bits=bits)
        assert qb.estimate_error(problem, x).x <= 1e-13 * 2**bits
        assert qb.estimate_error(problem, x + 0.25).x == pytest.approx(0.25, abs=1e-4)


@pytest.mark.parametrize(
    ("problem", "unique"),
    [
        (qb.QP(None, [1, 1], [-1, -1], -1, lb=0), False),  # an edge
        (qb.QP(None, [1, 2], [-1, -1], -1, lb=0), True),
        (qb.QP(None, [0, 1], lb=0), False),  # a half-line from a vertex
        (qb.QP(None, [0, 1], [1, -1], 0, lb=0), True),  # the row blocks it, with no multiplier
        (qb.QP(None, [0, 0], [[1, 1]], 0, lb=0), True),  # the only feasible point
        (qb.QP([[1, 1], [1, 1]], [-1, -1]), False),
        (qb.QP([[1, 1], [1, 1]], [-1, -1], A=[1, -1], b=0), True),
        (qb.LSQ([[1, 2], [2, 4], [1, 2]], [1, 1, 0]), False),
        (qb.SOCP([1, 1], [qb.Cone(np.eye(2), e=1)]), True),
        (qb.SOCP([-1, 0, 1], [qb.Cone(np.eye(3)[:2], c=[0, 0, 1])], ub=[np.inf, np.inf, 1]), False),
    ],
)
@pytest.mark.parametrize("backend", ["auto", "clarabel"])
def test_x_is_inf_where_it_is_not_unique(problem, unique, backend):
    estimate = qb.estimate_error(problem, qb.solve(problem, backend).raise_for_status())
    assert estimate.x < 1e-8 if unique else estimate.x == np.inf
    assert estimate.objective < 1e-8


def test_the_objective():
    problem = qb.QP([[2, 0], [0, 2]], [-2, -4])
    assert qb.estimate_error(problem, [1, 2.5]) == (0.5, 0.25)


def test_problems_and_answers_without_a_minimiser():
    problem = qb.QP(None, [1, 1], [1, 1], -1, lb=0)
    assert qb.estimate_error(problem, [0, 0]) == (np.inf, np.inf)
    with pytest.raises(qb.ProblemError, match="solution has no x"):
        qb.estimate_error(problem, qb.solve(problem))
    with pytest.raises(qb.ProblemError, match="3 entries but the problem needs 2"):
        qb.estimate_error(problem, [0, 0, 0])


@pytest.mark.parametrize("bits", [20, 33, 40])
@pytest.mark.parametrize("seed", range(4))
def test_nearly_dependent_rows(seed, bits):
    random = np.random.default_rng(seed)
    A, x = random.integers(-3, 4, (3, 6)) + 5 * np.eye(3, 6), random.integers(-4, 5, 6)
    A[2] = A[0] + A[2] * 2.0**-bits
    problem = qb.QP(np.eye(6), -x - A.T @ random.integers(1, 4, 3), A=A, b=A @ x)
    solution = qb.solve(problem)
    error = abs(solution.x - x).max()
    assert error / 3 <= qb.estimate_error(problem, solution).x <= 3 * error + 1e-14
