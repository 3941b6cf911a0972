from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy.optimize import nnls

import qpbridge as qb
from helpers import assert_optimal
from qpbridge import size_rules
from qpbridge.control import cbf_filter, clf_cbf_filter, clf_filter
from qpbridge.testing import planted

RANDOM = np.random.default_rng(0)
C, D = RANDOM.random((40, 6)), RANDOM.standard_normal((50, 40))
FIT, EXPECTED = qb.LSQ(C, D[0], lb=0), np.array([nnls(C, d)[0] for d in D])


@pytest.mark.parametrize("settings", [{}, {"threads": 1}, {"backend": "piqp"}, {"progress": True}])
def test_non_negative_fits_agree_with_scipy(settings, monkeypatch, capsys):
    monkeypatch.setattr(size_rules, "CHUNK_ENTRIES", 6000)
    batch = qb.solve_batch(FIT, d=D, **settings).raise_for_status()
    np.testing.assert_allclose(batch.x, EXPECTED, atol=1e-9)
    np.testing.assert_allclose(batch.objective, 0.5 * ((EXPECTED @ C.T - D) ** 2).sum(axis=1))
    assert batch[-1].attempts[0].fused == ("backend" not in settings)
    assert ("100%" in capsys.readouterr().err) == ("progress" in settings)


@pytest.mark.parametrize("kind", ["qp", "lsq"])
@pytest.mark.parametrize("n", [6, 35])
def test_any_data_may_be_stacked(kind, n):
    problems = [planted(kind, seed, n=n).problem for seed in range(4)]
    cost = ["P", "q", "constant"] if kind == "qp" else ["C", "d"]
    everything = [*cost, "G", "h", "h_lower", "A", "b", "lb", "ub"]
    for names in (everything, [k for k in everything if k != "constant"], cost[:1], cost[1:2]):
        stacks = {name: [getattr(problem, name) for problem in problems] for name in names}
        batch = qb.solve_batch(problems[0], **stacks)
        assert len(batch) == 4
        for index, solution in enumerate(batch):
            item = problems[0].replace(**{name: stack[index] for name, stack in stacks.items()})
            assert_optimal(item, solution)
            assert batch.objective[index] == pytest.approx(item.objective(batch.x[index]))


def test_shared_changes_weights_and_cones():
    np.testing.assert_allclose(
        qb.solve_batch(FIT, d=D[:3], weights=4.0).x, EXPECTED[:3], atol=1e-12
    )
    assert (qb.solve_batch(FIT, d=D, ub=np.zeros(6)).x == 0).all()
    batch = qb.solve_batch(qb.SOCP([1, 1], qb.Cone(np.eye(2), e=5)), q=[[3, 4], [0, -1]])
    np.testing.assert_allclose(batch.x, [[-3, -4], [0, 5]], atol=1e-9)
    assert batch.z_cone.shape == (2, 3)


@pytest.mark.parametrize("backend", ["auto", "osqp"])
def test_a_bad_item_spoils_no_other(backend):
    P, q, ub = np.tile(np.eye(2), (7, 1, 1)), np.full((7, 2), -1.0), np.full((7, 2), 1e20)
    q[1, 0], ub[2, 1], ub[3, 0], P[4, 0, 0], P[5, 0, 0] = np.nan, np.nan, -1, -1, 0
    batch = qb.solve_batch(qb.QP(None, [0, 0], lb=0), backend, P=P, q=q, ub=ub)
    expected = ["optimal", "failed", "failed", "infeasible", "failed", "unbounded", "optimal"]
    assert batch.status.tolist() == expected
    assert batch.x[batch.status == "optimal"] == pytest.approx(np.ones((2, 2)))
    assert np.isnan(batch.x[1:6]).all()
    assert "ub[1] is NaN" in batch[2].message
    with pytest.raises(qb.SolveError, match=r"5 of 7 items.*item 1 is failed: q\[0\] is NaN"):
        batch.raise_for_status()


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_a_wild_target_is_never_optimal_by_accident(value):
    targets = D[:3].copy()
    targets[1, 0] = value
    batch = qb.solve_batch(FIT, d=targets)
    assert batch.status[1] != "optimal"
    np.testing.assert_allclose(batch.x[::2], EXPECTED[:3:2], atol=1e-12)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ({"d": D[0]}, qb.ProblemError, "no argument is stacked"),
        ({"d": D, "ub": np.ones((3, 6))}, qb.ProblemError, "d has 50, ub has 3"),
        ({"d": D.T}, qb.ProblemError, "d has 50 entries but C has 40 rows"),
        ({"d": D, "tolerance": 1}, qb.ConfigError, "did you mean 'tol'"),
    ],
)
def test_wrong_calls(data, error, message):
    with pytest.raises(error, match=message):
        qb.solve_batch(FIT, **data)


def test_an_empty_batch():
    assert qb.solve_batch(FIT, d=D[:0]).x.shape == (0, 6)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_executors(pool):
    arguments = {"mp_context": get_context("spawn")} if pool is ProcessPoolExecutor else {}
    with pool(2, **arguments) as executor:
        batch = qb.solve_batch(FIT, d=np.vstack([D, np.full(40, np.nan)]), executor=executor)
    np.testing.assert_allclose(batch.x[:-1], EXPECTED, atol=1e-12)
    assert batch.status[-1] == "failed"


@pytest.mark.parametrize("shape", [(), (1,), (3,)])
@pytest.mark.parametrize("n", [1, 3])
def test_the_control_filters_take_batches(shape, n):
    random, k = np.random.default_rng(0), 6
    u0, LgV, V = random.standard_normal((k, n)), random.standard_normal((k, n)), random.random(k)
    Lfh, h = random.random((2, k, *shape))
    Lgh = random.standard_normal((k, *shape, n))
    Lgh[0], Lfh[0] = 0, -9
    for run, stacks in (
        (lambda *data: cbf_filter(*data, np.sqrt, P=2, ub=9), (u0, Lfh, Lgh, h)),
        (clf_filter, (u0, V, LgV, V)),
        (lambda *data: clf_cbf_filter(*data, penalty=5), (u0, V, LgV, V, Lfh, Lgh, h)),
    ):
        for index, found in enumerate(run(*stacks)):
            single = run(*(stack[index] for stack in stacks))
            assert (found.status, found.message) == (single.status, single.message)
            assert found.objective == pytest.approx(single.objective)
            assert found.x == pytest.approx(single.x)
