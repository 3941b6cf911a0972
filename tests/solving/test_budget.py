"""The ledger, and the bound that it sets on the runs of a solve."""

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from field_cases import FIELD_CASES, field_case, verdict
from qpbridge.kernels.data import Work
from qpbridge.verify.ledger import charged_to
from qpbridge.verify.polish import on_null_space
from shifted import outcome


def test_an_allowance_pays_for_its_first_factorisation_and_then_for_what_fits():
    work = Work()
    work.run = 100.0
    work.allow(2.0)
    assert [work.take(cost) for cost in (150.0, 40.0, 40.0, 5.0)] == [True, True, False, False]
    work.renew()
    assert [work.take(cost) for cost in (1e6, 1.0)] == [True, False]
    assert work.spent == 1e6 + 190.0


def test_nothing_is_factored_after_the_deadline():
    assert not Work(0.0, -1.0).take(1.0)


def trend_filter(n=500):
    D, identity = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n)), sp.identity(n - 2)
    prices = 0.02 * np.cumsum(np.random.default_rng(0).normal(size=n))
    return qb.QP(
        sp.diags(np.r_[np.ones(n), np.zeros(n - 2)]),
        np.r_[-prices, np.full(n - 2, 2e4)],
        sp.bmat([[D, -identity], [-D, -identity]]),
        np.zeros(2 * n - 4),
    ), prices


@pytest.mark.parametrize("backend", ["auto", "clarabel"])
def test_no_run_follows_one_that_passes(backend):
    """The penalty leaves no kink, so the trend is the least-squares line."""
    problem, prices = trend_filter()
    solution, times = qb.solve(problem, backend), np.arange(len(prices))
    line = np.polyval(np.polyfit(times, prices, 1), times)
    assert solution.x[: len(prices)] == pytest.approx(line, abs=1e-4)
    statuses = [attempt.status for attempt in solution.attempts]
    assert statuses.index("optimal") == len(statuses) - 1


def test_an_answer_that_the_budget_leaves_unconfirmed_says_so():
    """A Kalman smoother with a Huber loss, whose whitened dynamics have entries up to 1e5."""
    n, dt = 200, 0.01
    step = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]])
    shares = 1e3 / np.array([[20, 8, 6], [8, 3, 2], [6, 2, 1]])
    noise = shares * dt ** (5 - np.add.outer(range(3), range(3)))
    W, each, m = np.linalg.inv(np.linalg.cholesky(noise)), sp.identity(n), 3 * (n - 1)
    dynamics = sp.kron(sp.eye(n - 1, n, 1), W) - sp.kron(sp.eye(n - 1, n), W @ step)
    measured = [sp.kron(each, [[1, 0, 0]]), None, each, each, -each]
    signal = np.sin(3 * dt * np.arange(n)) + 0.05 * np.random.default_rng(0).standard_t(2, n)
    problem = qb.QP(
        sp.diags(np.repeat([0.0, 1.0, 0.0], [3 * n, m + n, 2 * n])),
        np.repeat([0.0, 0.1], [4 * n + m, 2 * n]),
        A=sp.bmat([[dynamics, -sp.identity(m), None, None, None], measured]),
        b=np.append(np.zeros(m), signal),
        lb=np.repeat([-np.inf, 0.0], [4 * n + m, 2 * n]),
    )
    solution = qb.solve(problem, "clarabel").raise_for_status()
    assert "the budget ended" in solution.message
    assert [attempt.status for attempt in solution.attempts].count("optimal") == 1


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("backend", ["auto", "piqp", "clarabel", "nnls"])
def test_nearly_parallel_columns_take_few_runs(backend, refine):
    (path,) = (path for path in FIELD_CASES if path.stem == "huber_raw_timestamps")
    problem, expect = field_case(path)
    solution = qb.solve(problem, backend, refine=refine)
    assert verdict(problem, solution, expect) == "right"
    assert len(solution.attempts) <= 6


@pytest.mark.parametrize(("seed", "kind"), [(22, "lp"), (318, "lp"), (395, "singular")])
def test_a_point_that_passes_only_far_from_the_origin_is_not_returned(seed, kind):
    assert outcome(seed, kind, "osqp", feasible=True) == "right"


def test_a_claim_that_its_equations_wipe_out_gets_no_pivoted_factors():
    """With a dense column, those would cost far more than the first."""
    N, work = np.random.default_rng(0).uniform(1, 2, (3000, 2)), Work()
    work.run = 1e9
    work.allow(30)
    with charged_to(work):
        assert not on_null_space(N, np.array([1.0, -1.0]))[0].any()
    assert work.spent < 1e7
