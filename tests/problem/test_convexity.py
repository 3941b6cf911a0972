"""A P that is convex only where Ax = b."""

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import BACKENDS, assert_optimal

SADDLE = np.diag([2.0, -1.0, 0.0])
# On x0 = x1 the cost is x0²/2 − 3 x0 + x2, so x = (3, 3, 0), or (2, 2, 0) below the bound.
PROBLEM = qb.QP(SADDLE, [-3, 0, 1], A=[1, -1, 0], b=0, lb=0)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
def test_it_is_solved(backend, store):
    for ub, x in ((np.inf, [3, 3, 0]), (2, [2, 2, 0])):
        problem = PROBLEM.replace(P=store(SADDLE), ub=ub)
        solution = qb.solve(problem, backend).raise_for_status()
        assert solution.x == pytest.approx(x, abs=1e-12)
        assert solution.route[0] == "null_space"
        assert_optimal(problem, solution)
        assert qb.check(problem, x)


def test_a_product_with_a_fixed_factor_is_linear():
    problem = qb.QP([[0, 1], [1, 0]], [0, 0], A=[0, 1], b=2, lb=[-1, -9])
    assert qb.solve(problem).raise_for_status().x == pytest.approx([-1, 2])


def test_with_cones_new_vectors_and_batches():
    ball = qb.SOCP([-3, 0, 1], [qb.Cone(np.eye(3), e=2**0.5)], A=[1, -1, 0], b=0, lb=0, P=SADDLE)
    assert qb.solve(ball).raise_for_status().x == pytest.approx([1, 1, 0], abs=1e-9)
    assert qb.prepare(PROBLEM).solve(q=[-4, 0, 1]).x == pytest.approx([4, 4, 0])
    assert qb.solve_batch(PROBLEM, b=[[0], [1]]).x[:, 0] == pytest.approx([3, 2])


@pytest.mark.parametrize("A", [[2, -1, 0], [0, 0, 1]])
def test_another_plane_is_measured_anew(A):
    assert str(PROBLEM.traits.definiteness) == "indefinite"
    with pytest.raises(qb.NonConvexError, match="on the plane Ax = b too"):
        qb.solve(PROBLEM.replace(A=A))


def test_small_units_hide_no_negative_curvature():
    with pytest.raises(qb.NonConvexError):
        qb.solve(qb.QP(np.diag([1e12, -1e-12, -1]), [0, 0, 0], A=[0, 0, 1], b=0, lb=-1, ub=1))


def test_what_needs_a_psd_matrix_says_so():
    for step in (qb.passes.Proximal(), qb.passes.QPToLSQ(), qb.passes.NormEpigraph()):
        with pytest.raises(qb.NonConvexError, match="convex everywhere"):
            step.apply(PROBLEM)
    with pytest.raises(qb.NonConvexError, match="CVXPY"):
        qb.to_cvxpy(PROBLEM)
