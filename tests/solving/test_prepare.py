import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import qpbridge as qb
from helpers import BACKENDS, assert_optimal
from qpbridge.passes import NormalEquations
from qpbridge.testing import planted


def updates(problem, seed):
    """Small and large changes, and every kind that could leave stale state behind."""
    random = np.random.default_rng(seed)
    cost = "d" if isinstance(problem, qb.LSQ) else "q"
    matrix = "C" if cost == "d" else "P"

    def moved(name, size):
        old = getattr(problem, name)
        return {name: old + size * random.standard_normal(len(old))}

    fixed = np.where(np.isfinite(problem.lb), problem.lb, problem.ub)
    yield from (moved(cost, 0.01), moved(cost, 3.0), moved("b", 0.1) | moved(cost, 1.0), {})
    yield {"h": problem.h + 0.5, "lb": problem.lb - 0.5}
    yield {"h": np.full(len(problem.h), np.inf), "ub": 1e20}
    yield {"h": np.minimum(problem.h, 50.0), "lb": np.maximum(problem.lb, -50.0).tolist()}
    yield {"lb": 40.0, "ub": 41.0}
    yield moved(cost, 1.0)
    yield {"lb": np.full(problem.n, 2.0), "ub": np.ones(problem.n)}
    yield {"ub": np.where(np.arange(problem.n) == np.isfinite(fixed).argmax(), fixed, problem.ub)}
    yield {matrix: 2 * getattr(problem, matrix), "G": 1.01 * problem.G}
    yield {"G": None}
    yield moved(cost, 1.0)


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize(
    ("kind", "singular", "sparse"), [("qp", 0, 0), ("lsq", 0, 0), ("lsq", 0, 1), ("qp", 1, 1)]
)
def test_it_equals_solve_after_replace(backend, kind, singular, sparse):
    problem = planted(kind, singular=singular, sparse=sparse).problem
    prepared, statuses = qb.prepare(problem, backend), set()
    for changes in updates(problem, 0):
        changed = problem.replace(**changes)
        found, expected = prepared.solve(**changes), qb.solve(changed, "clarabel")
        statuses.add(found.status)
        assert found.status == expected.status, changes
        if found.status == "optimal":
            assert found.objective == pytest.approx(expected.objective, rel=1e-7), changes
            assert_optimal(changed, found, 1e-6)
    assert statuses >= {"optimal", "infeasible"}


@pytest.mark.parametrize("n", [8, 40])
@pytest.mark.parametrize("weights", [None, 2.0])
def test_bounded_fits(n, weights):
    random = np.random.default_rng(n)
    problem = qb.LSQ(random.standard_normal((5 * n, n)), np.zeros(5 * n), lb=0, weights=weights)
    prepared = qb.prepare(problem)
    for ub in (np.inf, 0.05, 0.0, np.inf):
        changes = {"d": random.standard_normal(5 * n), "ub": np.full(n, ub)}
        assert_optimal(problem.replace(**changes), prepared.solve(**changes), 1e-10)


def test_cones():
    problem = planted("socp").problem
    prepared = qb.prepare(problem)
    for factor in (1.0, 1.5, -1.0):
        assert_optimal(problem.replace(q=factor * problem.q), prepared.solve(q=factor * problem.q))


@pytest.mark.parametrize("backend", ["auto", "quadprog"])
def test_an_update_may_void_a_presolve_step(backend):
    problem = qb.QP(
        np.eye(2), [-5, -5], [[1, 1], [2, 2], [0, 0]], [2, 10, 0], [[1, -1]] * 2, [0, 0]
    )
    prepared = qb.prepare(problem, backend)
    assert prepared.solve().x == pytest.approx([1, 1])
    assert prepared.solve(h=np.array([8.0, 2, 0])).x == pytest.approx([0.5, 0.5])
    assert prepared.solve(b=np.array([0.0, 1])).status == "infeasible"
    assert prepared.solve(h=np.array([2.0, 10, -1])).status == "infeasible"
    assert prepared.solve(b=np.array([2.0, 2])).x == pytest.approx([2, 0], abs=1e-9)


@pytest.mark.parametrize("backend", ["auto", "osqp"])
def test_a_bad_update_is_an_error_and_leaves_no_trace(backend):
    case = planted("qp")
    prepared = qb.prepare(case.problem, backend)
    n, m = case.problem.n, len(case.problem.h)
    for changes, message in (
        ({"q": np.full(n, np.nan)}, r"q\[0\] is NaN"),
        ({"q": np.ones(n), "h": np.full(m, np.nan)}, r"h\[0\] is NaN"),
        ({"b": np.array([1e20])}, "infinite"),
        ({"q": np.ones(n + 1)}, "q has 13 entries"),
        ({"P": -np.eye(n)}, "not positive semidefinite"),
        ({"d": np.ones(n)}, "unknown QP argument"),
    ):
        with pytest.raises(qb.ProblemError, match=message):
            prepared.solve(**changes)
        assert prepared.solve().x == pytest.approx(case.point.x)


def test_work_is_reused(monkeypatch):
    problem = planted("lsq").problem
    prepared = qb.prepare(problem, "osqp", via="normal_equations")
    cold = prepared.solve()
    monkeypatch.setattr(NormalEquations, "rewrite", None)
    monkeypatch.setattr("osqp.OSQP.setup", None)
    warm = prepared.solve(d=problem.d + 1e-6).raise_for_status()
    assert warm.attempts[0].iterations < cold.attempts[0].iterations

    compiled = qb.prepare(problem)
    assert compiled.solve().attempts[0].iterations > 0
    assert compiled.solve(d=problem.d + 1e-6).attempts[0].iterations == 0


def test_answers_and_the_callers_arrays_stay_apart():
    prepared, q = qb.prepare(qb.QP(np.eye(2), [0, 0], lb=-5, ub=5)), np.array([1.0, 9.0])
    first = prepared.solve(q=q)
    q[:] = 0
    prepared.solve(q=q)
    assert (first.x.tolist(), first.z_box.tolist(), first.objective) == ([-1, -5], [0, -4], -33)


@pytest.mark.parametrize("backend", ["auto", "piqp"])
def test_threads_and_pickling(backend):
    prepared = pickle.loads(pickle.dumps(qb.prepare(qb.QP(np.eye(20), None, lb=0), backend)))
    costs = np.random.default_rng(0).standard_normal((50, 20))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda q: prepared.solve(q=q).x, costs))
    np.testing.assert_allclose(found, np.maximum(-costs, 0), atol=1e-9)
