import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import random_scales, rescaled
from qpbridge.testing import planted

PARTS = ("x", "y", "z", "z_box", "z_cone")


def parts(point):
    return {name: getattr(point, name).copy() for name in PARTS}


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("kind", ["lsq", "qp", "lp", "socp"])
def test_planted_answers_pass_and_any_change_fails(kind, singular, sparse):
    case = planted(kind, singular=singular, sparse=sparse)
    report = qb.check(case.problem, **parts(case.point))
    assert report.ok
    assert report.objective == pytest.approx(case.objective)
    assert max(report.residuals) < 1e-10
    for name in PARTS:
        for index in np.flatnonzero(getattr(case.point, name))[:3]:
            wrong = parts(case.point)
            wrong[name][index] *= 1.001
            assert not qb.check(case.problem, **wrong), (name, index)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["lsq", "qp", "lp", "socp"])
def test_missing_multipliers_are_fitted(kind, seed, sparse):
    case = planted(kind, seed, sparse=sparse)
    assert qb.check(case.problem, case.point.x).ok
    assert qb.check(case.problem, case.point.x, z=case.point.z).ok
    name = "d" if kind == "lsq" else "q"
    other = case.problem.replace(**{name: -getattr(case.problem, name)})
    assert not qb.check(other, case.point.x).ok


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("kind", ["lsq", "qp", "lp"])
@pytest.mark.parametrize(("noise", "verdict"), [(1e-14, True), (1e-5, False)])
def test_units_change_no_verdict(kind, seed, noise, verdict):
    case = planted(kind, seed, sparse=True)
    problem, point = case.problem, case.point
    x = np.clip(point.x + noise * np.cos(np.arange(problem.n)), problem.lb, problem.ub)
    columns, rows, equalities = random_scales(problem, seed)
    cost = 4.0 ** (4 * seed - 18)
    scaled = qb.check(
        rescaled(problem, columns, rows, equalities, cost),
        x / columns,
        cost * point.y / equalities,
        cost * point.z / rows,
        cost * point.z_box * columns,
    )
    assert scaled.ok == qb.check(problem, x, point.y, point.z, point.z_box).ok == verdict


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_noise_around_a_zero_answer_is_measured_in_the_problems_units(unit):
    problem = qb.QP(np.eye(2) / unit**2, [1 / unit, 0], [[1, -1]], [0], lb=0)
    for size, verdict in ((1e-12, True), (1e-3, False)):
        x = unit * size * np.array([2, 1])
        assert qb.check(problem, x, z=[0], z_box=[-1 / unit, 0]).ok == verdict


@pytest.mark.parametrize("P", [np.eye(3), None])
def test_one_huge_entry_excuses_no_error_elsewhere(P):
    q = np.array([-7e9, 4e9, -0.25])
    problem = qb.QP(P, q, lb=-2, ub=3)
    x = np.array([3, -2, 0.2501])
    z_box = -q - (0 if P is None else x)  # stationary, but the last multiplier has no active bound
    assert not qb.check(problem, x, z_box=z_box)
    assert not qb.check(problem, x, z_box=z_box * [1, 1, 0])


def test_stand_ins_for_infinity_excuse_no_violation():
    G = [[1, -1, 0], [0, 1, -1], [0, 0, 1]]
    problem = qb.QP(None, [-1, 0, 0], G, [0, 0, 1], lb=-1e12, ub=1e12)
    assert qb.check(problem, [1, 1, 1], z=[1, 1, 1], z_box=[0, 0, 0])
    assert not qb.check(problem, [1.0001, 1, 1], z=[1, 1, 1], z_box=[0, 0, 0])


@pytest.mark.parametrize("size", [1e10, 1e20])
def test_huge_cancelling_multipliers_excuse_nothing(size):
    problem = qb.QP(np.eye(2), [-1, 1], [[1, 1], [-1, -1]], [0, 0])
    assert not qb.check(problem, [0, 0], z=[size, size])


def test_a_far_point_on_a_ray_is_not_optimal():
    problem = qb.QP([[9, -6], [-6, 4]], [-2e-4, -3e-4], lb=0)
    for length in (1e6, 1e10, 1e14):
        assert not qb.check(problem, [2 * length, 3 * length], z_box=[0, 0])


def test_bounds_and_signs_are_exact():
    problem = qb.QP(np.eye(2), [1, -1], lb=0)
    assert qb.check(problem, [0, 1], z_box=[-1, 0])
    assert "outside its bounds" in qb.check(problem, [-1e-300, 1], z_box=[-1, 0]).message
    assert "wrong sign" in qb.check(problem, [0, 1], z_box=[-1, 1e-300]).message


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize("bounded", [False, True])
def test_ill_conditioned_least_squares_needs_the_projection(store, bounded):
    t = 2.0**-30
    C = np.array([[1, 1], [1, 1 + t], [1, 1 - t]])
    problem = qb.LSQ(store(C), C @ [1, 2], lb=0 if bounded else None)
    assert qb.check(problem, [1, 2])
    report = qb.check(problem, [3, 0], z_box=[0, -1e-12 * bounded])
    assert report.errors["stationarity"] < 1e-8
    assert report.errors["projection"] > 0.1


def test_abs_tol_is_a_further_condition():
    problem = qb.QP([[1e9]], [-1e9])
    assert qb.check(problem, [1 + 1e-12])
    assert "abs_tol" in qb.check(problem, [1 + 1e-12], abs_tol=1e-6).message


def test_bad_answers():
    problem = qb.QP(np.eye(2), [1, -1], lb=0)
    assert "NaN" in qb.check(problem, [np.nan, 1]).message
    assert not qb.check(problem, [1e200, 1e200])
    with pytest.raises(qb.ProblemError, match="z_box has 1 entries but the problem needs 2"):
        qb.check(problem, [0, 1], z_box=[1])


def test_multipliers_are_fitted_for_cones_at_their_apex_and_on_their_surface():
    model, steps = qb.Model(), 30  # a powered descent, with the thrust off or full
    p, v = (model.variable(name, (steps + 1, 3)) for name in "pv")
    u = model.variable("u", (steps, 3))
    model.add(p[0] == [800, 500, 2000], v[0] == [0, 10, -60], p[-1] == 0, v[-1] == 0)
    model.add(v[1:] == v[:-1] + 2 * (u / 1900 + [0, 0, -3.7]), p[1:] == p[:-1] + v[1:] + v[:-1])
    model.add(*(qb.norm2(row) <= 15000 for row in u), *(qb.norm2(r[:2]) <= 2 * r[2] for r in p))
    model.minimize(sum(qb.norm2(row) for row in u))
    problem = model.problem()
    assert qb.check(problem, qb.solve(problem).x).ok
    assert not qb.check(problem, qb.solve(problem.replace(q=problem.q * np.arange(problem.n))).x).ok


@pytest.mark.parametrize("abs_tol", [None, 1e-12])
def test_tiny_data_hides_no_point_that_is_far_off(abs_tol):
    P = 2.0**-600 * np.array([[1, 1 - 1e-10], [1 - 1e-10, 1]])
    problem = qb.QP(P, -P @ np.ones(2))
    assert qb.check(problem, [1.0, 1.0], abs_tol=abs_tol).ok
    assert not qb.check(problem, [2.0, 0.0], abs_tol=abs_tol).ok


def test_the_slacks_of_a_cone_are_checked_too():
    """The least t with x = 2 and x² <= t, where the cone has the slacks t + 1, t − 1 and 2x."""
    A = [[0, 1, 0, 0, 0], [-1, 0, 1, 0, 0], [-1, 0, 0, 1, 0], [0, -2, 0, 0, 1]]
    cone = qb.Cone(np.eye(5)[3:], None, np.eye(5)[2])
    problem = qb.SOCP([1, 0, 0, 0, 0], cone, A=A, b=[2, 1, -1, 0])
    x, rest = np.array([4.0, 2, 5, 3, 4]), {"z_box": np.zeros(5), "z_cone": [2.5, -1.5, -2]}
    assert qb.check(problem, x, y=[-4, 2.5, -1.5, -2], **rest, abs_tol=1e-12).ok
    assert not qb.check(problem, x, y=[-4, 1e6, -7, 123], **rest).ok
    assert qb.check(problem, x, y=[-4, 2.5, -1.5, -2], z_cone=rest["z_cone"]).ok
    assert not qb.check(problem, x, y=[-4, 1e6, -7, 123], z_cone=rest["z_cone"]).ok
    x[2] += 1e-8
    report = qb.check(problem, x, abs_tol=1e-12)
    assert not report.ok
    assert report.residuals.primal == pytest.approx(1e-8)


@pytest.mark.parametrize("scale", [1.0, 2.0**-600])
def test_a_start_that_passes_is_returned_when_time_is_up(scale):
    problem, x = qb.QP(np.eye(2), [-scale, -scale]), scale * np.array([1.001, 1])
    assert qb.solve(problem, tol=1e-2, time_limit=0, warm_start=x).status == "optimal"
