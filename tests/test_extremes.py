"""Statuses stay true where a multiplier, one side of a cone or the rounding of data is extreme."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from extremes import CONIC, LINEAR, blocks, outcome, rotated, typed
from helpers import BACKENDS, assert_farkas, assert_optimal, assert_ray
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.verify.certificates import checked_ray


@pytest.mark.parametrize("name", CONIC)
def test_cones(name):
    assert Counter(outcome(CONIC[name], seed, "auto") for seed in range(12)) == {"right": 12}


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize("name", LINEAR)
def test_rows(name, backend):
    found = {outcome(LINEAR[name], seed, backend) for seed in range(12 if backend == "auto" else 3)}
    # DAQP takes a slack with so high a price for a dependent row.
    assert found - ({"failed"} if backend == "daqp" else set()) == {"right"}


@pytest.mark.parametrize("name", CONIC | LINEAR)
def test_check_agrees(name):
    for seed in (0, 1, 6049):  # the last has a shared capacity with multipliers of 1e20
        problem, x, within = (CONIC | LINEAR)[name](np.random.default_rng(seed))
        found = qb.solve(problem)
        multipliers = found.y, found.z, found.z_box, found.z_cone
        assert qb.check(problem, found.x, *multipliers)
        wrong = found.x + np.pad(1e3 * within * np.cos(np.arange(len(x))), (0, problem.n - len(x)))
        assert not qb.check(problem, wrong, *multipliers)


@pytest.mark.parametrize("seed", [6105, 6228])
def test_variables_of_very_different_sizes_make_no_conflict(seed):
    assert not qb.conflict(CONIC["shared_capacity"](np.random.default_rng(seed))[0])


def test_slacks_get_their_values_and_multipliers():
    problem = CONIC["small_squares with slacks"](np.random.default_rng(0))[0]
    solution = qb.solve(problem)
    assert solution.route[0] == "cone_slacks"
    assert_optimal(problem, solution, 1e-12)
    assert not qb.check(problem, solution.x + 0.1 * np.eye(problem.n)[-1])


def root_of_nothing(**changes):
    """Maximise r + y with r² <= x, x <= 0 and y <= 2."""
    x, r, _, one = np.eye(4)
    return qb.SOCP([0, -1, -1], [rotated(x, one, r)], ub=[0, np.inf, 2]).replace(**changes)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize("block", ["upper", "lower", "equality"])
def test_a_row_of_several_variables_can_leave_a_cone_no_interior(block, store):
    """Minimise ½(x² + y²) − r with r² <= x + 2y − 5, where a row says that x + 2y <= 5."""
    x, y, r, one = np.eye(4)
    rows = {
        "upper": {"G": store([[1.0, 3, 0], [3, 6, 0]]), "h": [99, 15]},
        "lower": {"G": store([[-3.0, -6, 0]]), "h_lower": -15},
        "equality": {"A": store([[-0.5, -1, 0]]), "b": -2.5},
    }[block]
    cone = rotated(x + 2 * y - 5 * one, one, r)
    problem = qb.SOCP([0, 0, -1], [cone], P=np.diag([1.0, 1, 0]), **rows)
    solution = qb.solve(problem).raise_for_status()
    assert solution.x == pytest.approx([1, 2, 0], abs=1e-12)
    assert "cones[0] had no interior" in solution.message


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("q", [[0, 0, 0], [-1, 1, 1]])
def test_a_cone_whose_head_is_also_in_its_norm_has_no_interior(q, sign):
    """‖(x, y + 2)‖ <= y + 2 needs x = 0, but far out it holds to any precision with x = 1."""
    cone = qb.Cone([[1, 0, 0], [0, sign, 0]], [0, 2 * sign], [0, 1, 0], 2)
    problem = qb.SOCP(q, [cone], G=[[-1, 0, 1]], h=-1, lb=[-np.inf, -np.inf, 0])
    assert qb.solve(problem).status == "infeasible"
    with pytest.raises(qb.SolveError, match="neither"):  # the stated cone has no certificate
        qb.conflict(problem)
    with pytest.raises(qb.SolveError, match="no interior"):  # and no move is the least
        qb.relax(problem)
    assert qb.solve(problem.replace(h=1)).raise_for_status().x[0] == 0


def test_another_bound_or_another_row_leaves_the_cone_its_interior():
    """Neither is active, and the minimiser has 5 / (2r) = x + 2y = r² + 5."""
    x, y, r, one = np.eye(4)
    cone, P = rotated(x + 2 * y - 5 * one, one, r), np.diag([1.0, 1, 0])
    root = np.roots([2, 0, 10, -5]).real.max()
    for G, h in (([[1, 2, 0]], 9), ([[1, 0.5, 0]], 5)):
        solution = qb.solve(qb.SOCP([0, 0, -1], [cone], G, h, P=P)).raise_for_status()
        assert solution.x == pytest.approx([0.5 / root, 1 / root, root])


def test_a_cone_without_an_interior_has_the_multipliers_of_equalities():
    problem = root_of_nothing()
    solution = qb.solve(problem).raise_for_status()
    assert solution.x == pytest.approx([0, 0, 2], abs=1e-15)
    assert solution.z_cone[2] == pytest.approx(-0.5)
    assert "cones[0] had no interior" in solution.message
    assert qb.check(problem, [0, 0, 2])
    assert not qb.check(problem, [0, 1e-5, 2])
    assert qb.estimate_error(problem, [0, 0, 1.5]).x == pytest.approx(0.5)
    derivative = qb.differentiate(problem, solution)
    assert derivative.forward(ub=[0, 0, 1]) == pytest.approx([0, 0, 1], abs=1e-6)
    assert "cones[0]" in derivative.message


def test_its_other_statuses():
    problem = root_of_nothing(ub=[0, np.inf, np.inf])
    assert_ray(problem, qb.solve(problem).certificate.ray)
    problem = root_of_nothing(lb=[-1, 1, 0])
    assert_farkas(problem, qb.solve(problem).certificate)
    x, t, one = blocks(2, 1)  # tx >= 1 with x = 0 has points as near to feasible as you like
    assert (
        qb.solve(qb.SOCP([0, 0], [rotated(x[0], t[0], one)], A=[1, 0], b=0)).status == "infeasible"
    )


def test_a_disc_that_a_bound_only_touches():
    problem = qb.SOCP([1, 1], [qb.Cone(np.eye(2), e=2)], lb=[2, -np.inf])
    assert qb.solve(problem).raise_for_status().x == pytest.approx([2, 0], abs=1e-15)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3, 1e9])
def test_rounded_data_is_forgiven_in_any_unit_and_named(unit):
    b = typed(unit * np.array([1 / 3, 1 / 3, 2 / 3]))
    problem = qb.QP(np.eye(2), None, A=[[1, 0], [0, 1], [1, 1]], b=b)
    solution = qb.solve(problem).raise_for_status()
    assert solution.x == pytest.approx(b[:2], rel=1e-8)
    assert "contradict each other by less than tol" in solution.message
    assert qb.solve(problem, tol=1e-12).status == "infeasible"


@pytest.mark.parametrize("seed", range(12))
def test_check_forgives_what_solve_does_far_from_the_origin(seed):
    random = np.random.default_rng(seed)
    x, row = 2e8 * random.uniform(0.5, 1, 3), np.array([1.0, 2, 1])
    problem = qb.QP(np.eye(3), None, G=[row, -row], h=[row @ x, -row @ x - 1e-3])
    found = qb.solve(problem).raise_for_status()
    assert qb.check(problem, found.x, z=found.z)
    assert not qb.check(problem, found.x + 100 * row, z=found.z)


@pytest.mark.parametrize("backend", ["auto", "clarabel", "osqp"])
@pytest.mark.parametrize("n", [7, 8, 9])
def test_a_p_that_is_exactly_definite_is_never_unbounded(n, backend):
    """Its determinant is 1, and its condition number from 1e16 on."""
    L = np.eye(n) - 16 * np.eye(n, k=-1)
    assert qb.solve(qb.QP(L @ L.T, -np.eye(n)[0]), backend).status != "unbounded"


@pytest.mark.parametrize("seed", range(8))
def test_a_product_that_is_singular_but_for_rounding_is(seed):
    random = np.random.default_rng(seed)
    B = random.normal(size=(3, 10))
    problem = qb.QP(B.T @ B, random.normal(size=10))
    assert_ray(problem, qb.solve(problem).certificate.ray)


def test_a_ray_whose_squares_underflow_is_measured_all_the_same():
    problem = qb.SOCP([0, -1], [qb.Cone([[0, 1]], c=[0.5, 0])], ub=[1, np.inf])
    assert checked_ray(StackedConstraints(problem), np.array([0, 1e-170]), 1e-8) is None


@pytest.mark.parametrize(
    ("name", "seed", "backend"),
    [
        ("shared_capacity", 17, "clarabel"),  # a gain puts u's entries at the rounding of v's
        ("shared_capacity", 96, "clarabel"),  # an unbalanced cone makes a point seem feasible
        ("heavy_penalty", 30, "osqp"),  # the error of single solves makes the faces cycle
        ("rounded_margins", 38, "daqp"),  # wider bounds leave more violation than is needed
        ("rounded_margins", 85, "ecos"),  # the contradiction is found after the blocks' runs
        ("heavy_penalty", 223, "scs"),  # at its iteration limit it guesses infeasible
        ("heavy_penalty", 262, "scs"),
    ],
)
def test_hard_draws(name, seed, backend):
    assert outcome((CONIC | LINEAR)[name], seed, backend) == "right"
