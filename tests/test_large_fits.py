"""Problems with bounds alone whose factors would fill in: `projected_cg`, and no factorisation."""

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from qpbridge.compat.scipy import lsq_linear
from qpbridge.problem import curvature, factors
from qpbridge.verify import kkt

N = 2500


@pytest.fixture
def no_factors(monkeypatch):
    """Only a nearly diagonal matrix, as in the fit of multipliers, may be analysed."""

    def analysed(K, *limits):
        assert K.nnz < 5 * K.shape[0] < 20 * N
        return factors.analysed(K, *limits)

    monkeypatch.setattr(curvature, "analysed", analysed)
    monkeypatch.setattr(kkt, "analysed", analysed)
    monkeypatch.setattr(kkt, "order_for_pivoting", analysed)


def scattered(rows=3 * N, seed=0):
    random = np.random.default_rng(seed)
    places = np.repeat(np.arange(rows), 6), random.integers(N, size=6 * rows)
    return sp.csr_array((random.integers(1, 4, 6 * rows) * 1.0, places), shape=(rows, N))


def planted_fit(C, seed=0):
    """The data is exact. One more row presses a third of x on each bound, or only touches it."""
    random = np.random.default_rng(seed)
    x = random.choice([0.0, 0.25, 0.5, 1.0], N)
    force = (x == 0) * random.integers(0, 3, N) - (x == 1) * random.integers(0, 3, N)
    noise = random.integers(-4, 5, C.shape[0]) / 4
    single = sp.diags_array(force * 1.0, format="csr")[force != 0]
    d = np.concatenate([C @ x + noise, C @ x - noise, single @ x - 1])
    return qb.LSQ(sp.vstack([C, C, single]), d, lb=0, ub=1), x


def as_qp(fit):
    return qb.QP(fit.C.T @ fit.C, -fit.C.T @ fit.d, lb=fit.lb, ub=fit.ub)


@pytest.mark.parametrize("form", [lambda fit: fit, as_qp], ids=["LSQ", "QP"])
def test_auto_solves_and_checks_it_by_products_alone(form, no_factors):
    fit, x = planted_fit(scattered())
    problem = form(fit)
    solution = qb.solve(problem).raise_for_status()
    assert [attempt.backend for attempt in solution.attempts] == ["projected_cg"]
    assert (qb.plan(problem).backend, solution.message) == ("projected_cg", "")
    assert solution.x == pytest.approx(x, abs=1e-11)
    assert qb.check(problem, x)
    assert not qb.check(problem, np.where(x == 0.5, 0.50001, x))


@pytest.mark.parametrize("store", [sp.csr_array, sp.csr_array.toarray])
def test_weights_and_a_ridge(store):
    """The residual −ridge x / w of the identity's rows balances the ridge."""
    random = np.random.default_rng(0)
    C, x = sp.vstack([scattered(400)[:, :200], sp.eye_array(200)], "csr"), random.random(200)
    weights = random.uniform(0.5, 2, 600)
    d = C @ x + np.append(np.zeros(400), 0.3 * x / weights[400:])
    problem = qb.LSQ(store(C), d, lb=0, weights=weights, ridge=0.3)
    solution = qb.solve(problem, "projected_cg").raise_for_status()
    assert (solution.route, solution.x) == ((), pytest.approx(x, abs=1e-12))


def nearly_dependent(gap):
    """The last column is the one before it, plus `gap` times its own."""
    mixing = sp.lil_array(sp.eye_array(N))
    mixing[-2, -1], mixing[-1, -1] = 1.0, gap
    C, x = scattered() @ sp.csr_array(mixing), np.full(N, 0.5)
    noise = np.random.default_rng(1).integers(-4, 5, C.shape[0]) / 2**12
    d = np.concatenate([C @ x + noise, C @ x - noise])
    return qb.LSQ(sp.vstack([C, C]), d, lb=-9, ub=9), x


@pytest.mark.parametrize("gap", [2.0**-22, 2.0**-25, 2.0**-28])
def test_a_small_gradient_alone_does_not_pass(gap, no_factors):
    problem, x = nearly_dependent(gap)
    wrong = x + np.append(np.zeros(N - 2), [1.0, -1.0])
    report = qb.check(problem, wrong, z_box=np.zeros(N))
    assert report.errors["stationarity"] < 1e-8
    assert not report
    assert qb.check(problem, x)


@pytest.mark.parametrize("gap", [2.0**-16, 2.0**-22])
def test_an_ill_conditioned_fit_ends_at_its_minimiser(gap):
    problem, x = nearly_dependent(gap)
    start = x + np.append(np.zeros(N - 2), [1.0, -1.0])
    solution = qb.solve(problem, warm_start=start).raise_for_status()
    assert solution.x == pytest.approx(x, abs=1e-4)


def test_a_fit_on_which_it_stalls_goes_on_to_a_direct_method():
    """Second differences on a grid, with a few known values, have a condition number of 1e9."""
    side = 56
    line = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(side - 2, side))
    each, plane = sp.eye_array(side), np.add.outer(np.arange(side), np.arange(side)).ravel() / 128
    corners = sp.eye_array(side**2, format="csr")[[0, side - 1, -side, -1]]
    C = sp.vstack([sp.kron(line, each), sp.kron(each, line), corners / 1024])
    solution = qb.solve(qb.LSQ(C, C @ plane, lb=-1)).raise_for_status()
    first, second, *_ = solution.attempts
    assert (first.backend, first.status) == ("projected_cg", "limit")
    assert second.backend != "projected_cg"
    assert solution.x == pytest.approx(plane, abs=1e-7)


@pytest.mark.parametrize(("n", "width"), [(100, 99), (5000, 4), (5000, 40)])
def test_small_and_banded_fits_stay_with_direct_methods(n, width):
    C = sp.diags_array(0.5 ** np.arange(width), offsets=range(width), shape=(n, n))
    assert qb.plan(qb.LSQ(C, np.ones(n), lb=0)).backend != "projected_cg"


def test_warm_starts_and_limits():
    problem, x = planted_fit(scattered())
    assert qb.solve(problem, warm_start=x).attempts[0].iterations == 0
    assert qb.solve(problem, "projected_cg", max_iter=3).status == "limit"
    assert qb.solve(problem, time_limit=0).status == "limit"
    prepared = qb.prepare(problem)
    first, second = (prepared.solve(d=problem.d * factor) for factor in (1, 1 + 1e-9))
    assert second.attempts[0].iterations < first.attempts[0].iterations


@pytest.mark.parametrize("form", [lambda fit: fit, as_qp], ids=["LSQ", "QP"])
def test_its_derivative_needs_no_factors_either(form, no_factors):
    """Moving the bounds and the target with x moves the minimiser alike."""
    fit, _ = planted_fit(scattered())
    problem, move = form(fit), np.cos(np.arange(N))
    target = {"d": fit.C @ move} if problem is fit else {"q": -(problem.P @ move)}
    derivative = qb.differentiate(problem, qb.solve(problem))
    assert derivative.forward(lb=move, ub=move, **target) == pytest.approx(move, abs=1e-10)
    slopes = derivative.backward(move)
    total = sum(slopes[name] @ value for name, value in (target | {"lb": move, "ub": move}).items())
    assert total == pytest.approx(move @ move)


def test_the_drop_in_and_a_model_take_it_too(no_factors):
    problem, x = planted_fit(scattered())
    assert lsq_linear(problem.C, problem.d, (0, 1)).x == pytest.approx(x, abs=1e-11)
    model = qb.Model()
    unknown = model.variable("x", N, 0, 1)
    model.minimize(qb.sum_squares(problem.C @ unknown - problem.d))
    assert model.solve()["x"] == pytest.approx(x, abs=1e-11)


@pytest.mark.parametrize("shift", [1e-3, 0.5])
def test_negative_curvature_is_found_by_products(shift, no_factors):
    """A wide C leaves C'C singular, so any shift makes it indefinite."""
    C = scattered(N - 100)
    P = C.T @ C + 0.0 * sp.eye_array(N)
    assert not qb.QP(P, np.ones(N), lb=0).traits.indefinite
    with pytest.raises(qb.NonConvexError, match="not positive semidefinite"):
        qb.solve(qb.QP(P - shift * P.diagonal().max() * sp.eye_array(N), np.ones(N), lb=0))


@pytest.mark.parametrize("limits", [{"memory_limit": 1e4}, {"time_limit": 600}])
def test_limits_that_change_the_test_of_convexity_change_no_verdict(limits):
    C = scattered(N)[:1200, :1200]
    P = C.T @ C
    with pytest.raises(qb.NonConvexError):
        qb.solve(qb.QP(P - sp.eye_array(1200), None, A=np.ones(1200), b=0), "osqp", **limits)
    problem = qb.QP(P, None, A=np.ones(1200), b=0)
    assert qb.solve(problem, "osqp", time_limit=0).status == "limit"
    assert qb.solve(problem, "osqp", **limits).objective == pytest.approx(0, abs=1e-12)


def test_rows_are_refused_with_advice():
    with pytest.raises(qb.UnsupportedError, match=r"projected_cg cannot take inequalities; use"):
        qb.solve(qb.QP(np.eye(2), [1, 1], G=[[1, 2]], h=1), "projected_cg")


def test_a_flat_direction_is_a_ray_or_ends_at_a_bound():
    P, q = [[1, -1, 0], [-1, 1, 0], [0, 0, 0]], [-1, 0, 1]
    assert qb.solve(qb.QP(P, q, lb=0), "projected_cg").status == "unbounded"
    assert qb.solve(qb.QP(P, q, lb=0, ub=5), "projected_cg").x == pytest.approx([5, 5, 0])
