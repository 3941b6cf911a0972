import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

from qpbridge.compat.cvxpy import QPBridge

# The first needs another solver, the second the internals of CVXPY's QP interface.
LEFT_OUT = ("test_lp_7", "test_qp_bound_attr")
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
    if not cp.__version__.startswith(("1.7", "1.8")):  # those drop certificates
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
