"""Quadratic constraints in large units, whose cones hide w behind two huge sides."""

import numpy as np
import pytest

import qpbridge as qb
from helpers import assert_farkas


def parabola(least, cap=np.inf):
    """Minimise t with w² <= t <= cap and w >= least."""
    cone = qb.Cone([[2, 0], [0, -1]], [0, 1], [0, 1], 1)
    return qb.SOCP([0, 1], [cone], lb=[least, -np.inf], ub=[np.inf, cap])


@pytest.mark.parametrize("w", [1, 1e3, 1e6, 1e7, 1e9])
def test_a_feasible_parabola_in_any_units(w):
    for solution in (qb.solve(parabola(w)), qb.prepare(parabola(1)).solve(lb=[w, -np.inf])):
        assert solution.raise_for_status().x == pytest.approx([w, w**2], rel=1e-9)
        assert solution.z_box[0] == pytest.approx(-2 * w, rel=1e-7)
        assert solution.z_cone == pytest.approx(
            [(w**2 + 1) / 2, -w, (w**2 - 1) / 2], rel=1e-7, abs=1e-7
        )
    assert not qb.conflict(parabola(w))


@pytest.mark.parametrize("w", [1e3, 1e7])
def test_an_infeasible_one(w):
    problem = parabola(w, 0.9 * w**2)
    assert_farkas(problem, qb.solve(problem).certificate)
    found = qb.conflict(problem)
    assert found.members == (("cones", 0), ("lb", 0), ("ub", 1))
    assert_farkas(problem, found.certificate)


@pytest.mark.parametrize("cap", [1e10, 1e13, 1e15])
def test_a_constant_cap(cap):
    cone = qb.Cone([[2, 0], [0, 2], [0, 0]], [0, 0, cap - 1], None, cap + 1)
    solution = qb.solve(qb.SOCP([-1, -1], [cone], G=[-1, 0], h=0))
    assert solution.x == pytest.approx([(cap / 2) ** 0.5] * 2, rel=1e-9)


def test_the_answer_corrects_a_wrong_guess():
    # Nothing but the cost, w²/2 − 3e6 w + t, says that w is large.
    problem = parabola(-np.inf).replace(P=np.diag([1.0, 0]), q=[-3e6, 1], G=[1, -1], h=1)
    assert qb.solve(problem).raise_for_status().x == pytest.approx([1e6, 1e12], rel=1e-8)


def test_a_parameter_that_moves_far():
    model = qb.Model()
    x, cap = model.variable("x", 2), model.parameter("cap", 2.0)
    model.add(risk=qb.sum_squares(x) <= cap, side=x[0] >= 0)
    model.maximize(x.sum())
    for root in (1, 1e8, 1e-7, 3):
        result = model.solve(parameters={"cap": 2 * root**2})
        assert [*result["x"], result.dual("risk")] == pytest.approx(
            [root, root, 0.5 / root], rel=1e-7
        )


@pytest.mark.parametrize("bits", [10, 22, 30])
@pytest.mark.parametrize("form", ["plain", "bounded", "linked", "variable"])
def test_a_cheap_square_has_a_far_optimum(form, bits):
    """Maximise x − price t with x² <= t. The third variable is a copy of t, or 1."""
    price = 2.0**-bits
    cone = qb.Cone([[2, 0, 0], [0, 1, 0]], [0, -1], [0, 1, 0], 1)
    problem = qb.SOCP([-1, price, 0], [cone], A=[0, 0, 1], b=1)
    changes = {
        "plain": {},
        "bounded": {"lb": [0, 2, 0]},
        "linked": {"q": [-1, 0, price], "A": [0, 1, -1], "b": 0},
        "variable": {"cones": qb.Cone([[2, 0, 0], [0, 1, -1]], None, [0, 1, 1])},
    }
    solution = qb.solve(problem.replace(**changes[form])).raise_for_status()
    assert solution.x[:2] == pytest.approx([0.5 / price, 0.25 / price**2], rel=1e-8)


def test_mean_and_variance_in_money():
    S, mean = np.array([[0.04, 0.01], [0.01, 0.09]]), np.array([0.05, 0.08])
    for price in (1e-6, 1e-9):
        model = qb.Model()
        x, t = model.variable("x", 2), model.variable("t")
        model.add(qb.quad_form(x, S) <= t)
        model.maximize(mean @ x - price * t)
        assert model.solve()["x"] == pytest.approx(np.linalg.solve(S, mean) / (2 * price))


def test_check_balances_cones_too():
    cap = 1e15
    problem = qb.SOCP([-1], [qb.Cone([[2], [0]], [0, cap - 1], None, cap + 1)])
    assert qb.check(problem, [cap**0.5])
    assert qb.check(problem, [2 * cap**0.5]).errors["feasibility"] > 0.1
    assert not qb.check(problem, [0.5 * cap**0.5])
