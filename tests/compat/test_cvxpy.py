import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.tests import solver_test_helpers as standard

import qpbridge as qb
from qpbridge.compat.cvxpy import QPBridge

not_in_old_cvxpy = pytest.mark.skipif(
    cp.__version__.startswith(("1.6.", "1.7.")),
    reason="before 1.8, CVXPY has no empty variables, and no duals of an unbounded problem",
)

# The first needs another solver. The others require that CVXPY does not turn bounds into rows.
LEFT_OUT = ("test_lp_7", "test_lp_bound_attr", "test_qp_bound_attr")
STANDARD = [
    getattr(group, name)
    for group in (standard.StandardTestLPs, standard.StandardTestQPs, standard.StandardTestSOCPs)
    for name in vars(group)
    if name.startswith("test") and not name.startswith("test_mi") and name not in LEFT_OUT
]


@pytest.mark.parametrize("backend", ["auto", "clarabel"])
@pytest.mark.parametrize("check", STANDARD)
def test_cvxpys_own_conformance_problems(check, backend):
    check(solver=QPBridge(backend))


def test_parameters_go_through_one_prepared_problem():
    x, target, slope = cp.Variable(3, bounds=[0, 1]), cp.Parameter(3), cp.Parameter(value=1.0)
    cost = cp.quad_form(x, np.eye(3)) - 2 * target @ x
    problem = cp.Problem(cp.Minimize(cost), [slope * x[2] <= 0.75])
    iterations = []
    for target.value in np.array([[2, -1, 0.5], [3, -2, 0.25]]):
        problem.solve(solver=QPBridge(), tol=1e-9)
        assert x.value == pytest.approx(target.value.clip(0, 1))
        iterations.append(problem.solver_stats.num_iters)
    assert iterations == [2, 0]
    slope.value = 6.0
    problem.solve(solver=QPBridge())
    assert x.value[2] == pytest.approx(0.125)


def test_a_parameter_in_a_cone():
    x, radius = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Maximize(3 * x[0] + 4 * x[1] + 1), [cp.SOC(radius, x)])
    for radius.value in (1.0, 2.0):
        assert problem.solve(solver=QPBridge()) == pytest.approx(5 * radius.value + 1)


def test_statuses():
    x = cp.Variable(2)
    constraints = [x >= 1, x.sum() <= 1]
    problem = cp.Problem(cp.Minimize(x[0]), constraints)
    assert (problem.solve(solver=QPBridge("osqp")), problem.status) == (np.inf, "infeasible")
    if not cp.__version__.startswith(("1.6", "1.7", "1.8")):  # those drop certificates
        assert constraints[0].dual_value == pytest.approx([1, 1])
    assert cp.Problem(cp.Minimize(x[0])).solve(solver=QPBridge()) == -np.inf
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(x[0]), [x >= 0]).solve(solver=QPBridge(time_limit=0))


def test_a_portfolio_in_dollars():
    w = cp.Variable(2)
    risk = cp.quad_form(w, np.diag([0.01, 0.04])) <= 0.016e16  # met at (0.4, 0.6) 1e8
    problem = cp.Problem(cp.Maximize(w[0] + 2 * w[1]), [cp.sum(w) == 1e8, w >= 0, risk])
    problem.solve(solver=QPBridge())
    assert w.value == pytest.approx([0.4e8, 0.6e8], rel=1e-8)


def test_a_scaled_product_inside_an_atom():
    x = cp.Variable(1)
    misfit = cp.abs(2 * (np.ones((3, 1)) @ x) - np.array([2, 4, 12]))  # least at the median
    assert cp.Problem(cp.Minimize(cp.sum(misfit))).solve(solver=QPBridge()) == pytest.approx(10)
    assert x.value == pytest.approx([2])


def test_a_sparse_factor_inside_an_atom():
    x = cp.Variable((2, 1))
    cost = cp.norm_inf(cp.multiply(sp.csc_array([[1.0], [3.0]]), x))
    assert cp.Problem(cp.Minimize(cost), [x == 2]).solve(solver=QPBridge()) == pytest.approx(6)


@pytest.fixture(params=["dense", "sparse"])
def storage(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr("qpbridge.compat.cvxpy.DENSE_UP_TO", 0)


def nearest(x, target, constraints):
    """The multipliers of this projection add up to target − x."""
    cost = cp.quad_form(x, np.eye(x.size)) / 2 - np.array(target) @ x
    return cp.Problem(cp.Minimize(cost), constraints)


def duals(constraints):
    return np.hstack([constraint.dual_value for constraint in constraints])


@pytest.mark.usefixtures("storage")
class TestRowsWithOneEntry:
    @pytest.mark.parametrize(("factor", "floor"), [(1, 0), (2, 0.01), (49, 1), (None, 0)])
    def test_they_hold_exactly(self, factor, floor):
        for seed in range(5):
            random = np.random.default_rng(seed)
            returns = random.normal(size=(60, 15)) + random.normal(size=(60, 1)) * np.arange(15) / 5
            w = cp.Variable(15, nonneg=factor is None)
            rows = [] if factor is None else [factor * w >= floor]
            problem = cp.Problem(cp.Minimize(cp.norm2(returns @ w)), [cp.sum(w) == 1, *rows])
            problem.solve(solver=QPBridge())
            assert 0 <= ((factor or 1) * w.value - floor).min() < 1e-12

    def test_the_tightest_gets_the_multiplier(self):
        x = cp.Variable(3)
        rows = [x[0] >= 0, x[1] + x[2] <= 5, 2 * x[0] >= 1, x[0] <= 9, 4 * x[1] <= 4, x[1] <= 2]
        nearest(x, [-1, 8, 6], rows).solve(solver=QPBridge())
        assert x.value == pytest.approx([0.5, 1, 4])
        assert duals(rows) == pytest.approx([0, 2, 0.75, 0, 1.25, 0])

    def test_equal_rows_share_one_multiplier(self):
        x = cp.Variable(1)
        rows = [x >= 1, 2 * x >= 2]
        nearest(x, [-2], rows).solve(solver=QPBridge())
        assert duals(rows) @ [1, 2] == pytest.approx(3)

    def test_a_variable_fixed_by_two_rows(self):
        x = cp.Variable(2)
        rows = [2 * x >= 2, 4 * x <= 4]
        nearest(x, [-2, 3], rows).solve(solver=QPBridge())
        assert duals(rows) == pytest.approx([1.5, 0, 0, 0.5])

    def test_beside_an_equality_with_one_entry(self):
        x = cp.Variable(2)
        rows = [2 * x[0] == 6, x >= 0]
        nearest(x, [1, -1], rows).solve(solver=QPBridge())
        assert [*x.value, *duals(rows)] == pytest.approx([3, 0, -1, 0, 1])

    def test_bounds_that_cross_by_rounding(self):
        x = cp.Variable(1)
        nearest(x, [1], [x >= 0.1 + 0.2, x <= 0.3]).solve(solver=QPBridge())
        assert x.value == pytest.approx([0.3])

    @pytest.mark.parametrize(
        ("state", "needed"),
        [
            (lambda x: [x[0] >= 0, 2 * x[0] >= 4, x[1] >= 0, 4 * x[0] <= 4], [1, 3]),
            (lambda x: [x[0] >= -5, 2 * x >= 2, x[0] + x[1] <= 1], [1, 2, 3]),
            (lambda x: [x[1] >= 0, 2 * x[0] >= 2, x[0] == 0], [1, 2]),
            (lambda x: [x[1] <= 5, 2 * x[0] >= 4, cp.norm2(x) <= 1], [1, 2]),
        ],
    )
    def test_certificates(self, state, needed):
        x = cp.Variable(2)
        problem = nearest(x, [0, 0], rows := state(x))
        problem.solve(solver=QPBridge())
        assert problem.status == "infeasible"
        if cp.__version__.startswith(("1.6", "1.7", "1.8")):
            pytest.skip("this CVXPY drops certificates")
        # Certificates are not unique. Any must cancel x, and leave a positive constant.
        for x.value in np.array([[0.0, 0], [1, 0], [-9, 9]]):
            assert duals(rows) @ np.hstack([row.expr.value for row in rows]) > 0.99
        assert (duals(rows)[needed] > 0).all()

    def test_infinite_sides(self):
        x = cp.Variable(2)
        rows = [x <= np.array([np.inf, 1]), x >= -np.inf]
        nearest(x, [3, 3], rows).solve(solver=QPBridge())
        assert [*x.value, *duals(rows)] == pytest.approx([3, 1, 0, 2, 0, 0])
        problem = nearest(x, [3, 3], [x >= 0, x[1] <= -np.inf])
        problem.solve(solver=QPBridge())
        assert problem.status == "infeasible"
        assert problem.solver_stats.extra_stats.certificate.crossed == ("G", 2)

    def test_a_quotient_too_large_for_a_bound(self):
        x = cp.Variable()
        problem = cp.Problem(cp.Maximize(x), [1e-12 * x <= 1e8])
        assert problem.solve(solver=QPBridge()) == pytest.approx(1e20)

    @pytest.mark.parametrize("backend", ["auto", "clarabel", "osqp", "piqp"])
    def test_parameters_move_rows_in_and_out(self, backend):
        x, a, b, c = cp.Variable(2), cp.Parameter(), cp.Parameter(), cp.Parameter()
        rows = [x[0] <= 2, a * x[0] + b * x[1] <= c]
        problem = nearest(x, [4, 0], rows)
        for (a.value, b.value, c.value), expected in [
            ((1, 0, 3), [2, 0, 2, 0]),
            ((2, 0, 2), [1, 0, 0, 1.5]),  # now the tighter one
            ((0, 0, 1), [2, 0, 2, 0]),  # no entry
            ((1, 1, 1), [2, -1, 1, 1]),  # two entries
            ((0, 2, -2), [2, -1, 2, 0.5]),  # on another variable
            ((-1, 0, -3), None),  # crossed
            ((-1, 0, -1), [2, 0, 2, 0]),  # a lower bound
            ((0, 0, -1), None),
            ((4, 0, 2), [0.5, 0, 0, 0.875]),
        ]:
            problem.solve(solver=QPBridge(backend))
            assert problem.status == ("infeasible" if expected is None else "optimal")
            if expected is not None:
                assert [*x.value, *duals(rows)] == pytest.approx(expected, abs=1e-7)

    def test_a_new_bound_keeps_the_prepared_problem(self):
        x, a = cp.Variable(1), cp.Parameter()
        problem, prepared = nearest(x, [4], [x <= 2, a * x <= 2]), []
        for a.value, expected in [(0.5, 2), (4, 0.5), (-1, 2)]:
            problem.solve(solver=QPBridge())
            assert x.value == pytest.approx([expected])
            prepared.append(problem._solver_cache["QPBRIDGE"])
        assert prepared[0] is prepared[1] is prepared[2]


@not_in_old_cvxpy
@pytest.mark.parametrize(("least", "status"), [(1, "optimal"), (3, "infeasible")])
def test_no_variables(least, status):
    problem = cp.Problem(cp.Minimize(0), [cp.Variable(0) >= 1, cp.sum(cp.Variable(0)) + 2 >= least])
    problem.solve(solver=QPBridge())
    assert problem.status == status


def test_a_matrix_that_was_declared_psd_is_taken_so_and_the_message_says_it():
    x, shift = cp.Variable(3), cp.Parameter(value=3.0)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x[:2], np.diag([-5e-11, 4]))), [x == shift])
    assert problem.solve(solver=QPBridge()) == pytest.approx(36)
    nearly = np.array([[1, 1.001, 0], [1.001, 1, 0], [0, 0, 1]])
    cost = cp.quad_form(x, nearly, assume_PSD=True)
    problem = cp.Problem(cp.Minimize(cost), [x <= 9, x >= shift])
    for shift.value in (1.0, 2.0, 3.0):
        assert problem.solve(solver=QPBridge()) == pytest.approx(5.002 * shift.value**2)
        assert "down to -0.002" in problem.solver_stats.extra_stats.message


@pytest.mark.parametrize(
    ("P", "settings", "kind"),
    [(-np.eye(2), {}, qb.NonConvexError), (np.eye(2), {"tol": -1}, qb.ConfigError)],
)
def test_our_errors_are_cvxpys_too(P, settings, kind):
    x = cp.Variable(2, bounds=[0, 1])
    with pytest.raises(cp.SolverError) as caught:
        cp.Problem(cp.Minimize(cp.quad_form(x, P, assume_PSD=True))).solve(QPBridge(), **settings)
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), kind)


@not_in_old_cvxpy
def test_an_unbounded_problem_leaves_dual_values():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x <= 7])
    assert problem.solve(solver=QPBridge()) == -np.inf
    assert problem.constraints[0].dual_value == 0
