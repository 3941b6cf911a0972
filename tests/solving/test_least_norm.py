"""`least_norm`: one x on every backend, where the minimiser is not unique."""

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import BACKENDS, CONE_BACKENDS, assert_optimal


def planted(seed, kind, n=9):
    """Return a problem with flat directions, and its minimiser of least norm.

    That x is a combination of the rows that all minimisers share and of one further row, which is
    tight there only because it keeps x from the origin.
    """
    random = np.random.default_rng(seed)
    C, A, G = (random.normal(size=(k, n)) for k in (3 * (kind != "lp"), 1, 5))
    x = np.vstack([C, A, G[:2]]).T @ random.normal(size=len(C) + 3) - G[2]
    slack = np.array([0, 0, 0, 1, 2])
    gradient = -G[:2].T @ [1, 2] + A[0]
    rows = {"G": G, "h": G @ x + slack, "A": A, "b": A @ x, "lb": x - 9}
    if kind == "lsq":  # whose gradient lies in the span of its rows
        C = np.vstack([C, gradient])
        return qb.LSQ(C, C @ x - [0, 0, 0, 1], **rows), x
    P = C.T @ C
    return qb.QP(P if len(C) else None, gradient - P @ x, **rows), x


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize("kind", ["lsq", "qp", "lp"])
def test_planted(kind, backend):
    for seed in range(6):
        problem, x = planted(seed, kind)
        solution = qb.solve(problem, backend, least_norm=True)
        assert solution.x == pytest.approx(x, abs=1e-9)
        assert_optimal(problem, solution)


@pytest.mark.parametrize("backend", ["closed_form", "projected_cg", "osqp", "nnls"])
@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_a_full_set_of_dummies(storage, backend):
    random = np.random.default_rng(0)
    C, d = (
        np.c_[np.ones(40), np.eye(4)[np.arange(40) % 4], 1e3 * random.random(40)],
        random.random(40),
    )
    solution = qb.solve(qb.LSQ(storage(C), d), backend, least_norm=True)
    assert solution.x == pytest.approx(np.linalg.pinv(C) @ d, abs=1e-9)
    assert solution.backend == backend


@pytest.mark.parametrize("backend", CONE_BACKENDS)
def test_with_a_cone(backend):
    cone = qb.Cone(np.eye(4)[:2], None, None, 5)
    problem = qb.SOCP([-3, -4, 0, 0], [cone], G=[[1, 0, -1, -2]], h=-2)
    assert qb.solve(problem, backend, least_norm=True).x == pytest.approx([3, 4, 1, 2], abs=1e-8)


def test_steps_batches_and_models():
    problem, targets = qb.LSQ([[1, 2]], [0], ub=[9, 3]), np.array([[5.0], [10.0], [5.0]])
    expected = np.array([[1, 2], [4, 3], [1, 2]])
    prepared = qb.prepare(problem, least_norm=True)
    assert np.array([prepared.solve(d=d).x for d in targets]) == pytest.approx(expected)
    assert qb.solve_batch(problem, d=targets, least_norm=True).x == pytest.approx(expected)
    model = qb.Model()
    x = model.variable("x", 2)
    model.minimize(
        abs(x[0] - 1) + abs(x[0] - 3) + abs(x[1] - x[0])
    )  # its other variables don't count
    assert model.solve("piqp", least_norm=True)[x] == pytest.approx([1, 1])


def test_other_statuses_stay():
    assert qb.solve(qb.QP(None, [1, 0]), least_norm=True).status == "unbounded"
    assert qb.solve(qb.QP(None, [0, 0], lb=1, ub=0), least_norm=True).status == "infeasible"


def test_compare_says_when_answers_differ():
    problem, backends = qb.QP(None, [0, 0], G=[[1, 2]], h=-5, lb=-9, ub=9), ["highs", "clarabel"]
    assert "least_norm=True makes them agree" in " ".join(
        str(qb.compare(problem, backends)).split()
    )
    assert "differ" not in str(qb.compare(problem, backends, least_norm=True))


@pytest.mark.parametrize("backend", ["scs", "clarabel"])
def test_the_nearest_minimiser_may_be_a_degenerate_vertex(backend):
    F = np.array([[3, -1, -2, 2, 3, -2], [-1, -3, 3, 3, 1, 0.0]])
    G = [[-1, -2, 2, -1, 1, 1], [1, 2, 1, 2, 1, 2], [0, -2, 1, 1, -2, 1], [1, 1, -1, 1, 0, -2]]
    cone = qb.Cone(F, [-3, -7], e=1)
    problem = qb.SOCP(q=-F[0], G=G, h=[3, 11, -1, -1], lb=0, cones=[cone])
    found = qb.solve(problem, backend, least_norm=True)
    assert found.x == pytest.approx(np.array([0, 0, 20, 21, 38, 12]) / 23, abs=1e-9)


def test_its_search_counts_among_the_attempts():
    n = 400
    twice, lb = sp.hstack([sp.eye(n), sp.eye(n)]), np.repeat([0.0, -1.0], n)
    problem = qb.LSQ(twice, np.arange(n) + 2.0, lb=lb)
    with pytest.warns(UserWarning, match="least norm: max_attempts was reached"):
        assert qb.solve(problem, "clarabel", least_norm=True, max_attempts=1).status == "optimal"
    x = qb.solve(problem, "clarabel", least_norm=True, max_attempts=3).x
    assert x == pytest.approx(np.tile(problem.d / 2, 2))


def test_a_step_keeps_the_settings_that_it_was_prepared_with():
    problem = qb.QP(None, [1.1, 3.3], G=[[-1.1, -3.3]], h=[-0.7], lb=0)
    prepared = qb.prepare(problem, least_norm=True)
    with qb.use(abs_tol=1e-30):
        assert prepared.solve().x == pytest.approx(0.7 / 11 * np.array([1, 3]))
