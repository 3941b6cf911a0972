import numpy as np
import pytest

import qpbridge as qb
from helpers import BACKENDS, assert_farkas, cancelling_equalities
from qpbridge.extend import Point
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.verify.certificates import checked_farkas, checked_ray


def farkas(problem, **multipliers):
    return checked_farkas(StackedConstraints(problem), Point.of(problem, **multipliers), 1e-8)


def ray(problem, direction):
    return checked_ray(StackedConstraints(problem), np.array(direction, dtype=float), 1e-8)


def test_noise_is_removed_from_a_true_certificate():
    problem = qb.QP(None, [0, 0], [[1, 0], [-1, 0], [0, 1]], [0, -2, 5])
    assert farkas(problem, z=[3, 3, 1e-11]).z.tolist() == [0.5, 0.5, 0]


@pytest.mark.parametrize(
    ("G", "h", "z"),
    [
        ([[1, 0], [-1, 0]], [2, -1], [1, 1]),  # the limits agree
        ([[1, 0], [1, 0]], [0, 2], [1, -1]),  # a wrong sign
        ([[1, 0], [-1, 1e-12]], [0, -1], [1, 1]),  # feasible far away
        ([[1, -1], [-1, 1], [1, 0]], [1e-16, -2e-16, -1], [1, 1, 0]),  # missed only by rounding
    ],
)
def test_false_certificates_are_refused(G, h, z):
    assert farkas(qb.QP(None, [0, 0], G, h), z=z) is None


def test_rays():
    flat = qb.QP([[1, -1], [-1, 1]], [-1, -1], lb=0)
    assert ray(flat, [2, 2]).tolist() == [0.5, 0.5]
    assert ray(flat, [1, 1.001]) == pytest.approx([0.5, 0.5], abs=1e-15)
    assert ray(flat, [1, 0]) is None
    assert ray(flat.replace(ub=[np.inf, 1e15]), [1, 1]) is None
    assert ray(flat.replace(q=[1, -1]), [1, 1]) is None
    assert ray(flat.replace(P=[[1, -1], [-1, 1 + 1e-10]]), [1, 1]) is None
    assert ray(flat.replace(G=[1e-12, 0], h=1), [1, 1]) is None


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
class TestSingleConstraints:
    @pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
    def test_an_all_zero_row_may_miss_by_rounding_only(self, backend, unit):
        def problem(miss):
            return qb.QP(np.eye(2), [-unit, 0], [[0, 0], [1, 0]], [-miss * unit, 0.5 * unit])

        assert qb.solve(problem(1e-16), backend).x == pytest.approx([0.5 * unit, 0])
        solution = qb.solve(problem(1e-12), backend)
        assert (solution.status, solution.x) == ("infeasible", None)
        assert "row 0 of G is all zeros" in solution.message
        assert_farkas(problem(1e-12), solution.certificate)

    @pytest.mark.parametrize(
        ("constraints", "place", "words"),
        [
            ({"lb": [0, 2], "ub": 1}, ("x", 1), "lb[1] = 2.0 and ub[1] = 1.0"),
            ({"lb": [np.inf, 0]}, ("x", 0), "variable 0"),
            ({"G": np.eye(2), "h": 1, "h_lower": [0, 1 + 1e-15]}, ("G", 1), "row 1 of G"),
            ({"G": np.eye(2), "h": [-np.inf, 1]}, ("G", 0), "row 0 of G"),
        ],
    )
    def test_crossed_limits_are_named(self, backend, constraints, place, words):
        solution = qb.solve(qb.QP(np.eye(2), [0, 0], **constraints), backend)
        assert (solution.status, solution.certificate.crossed) == ("infeasible", place)
        assert words in solution.message


@pytest.mark.parametrize("backend", ["auto", "clarabel", "piqp", "nnls"])
def test_nearly_parallel_rows_prove_nothing(backend):
    bounded = qb.QP(None, [-1, 0], [[1, -1], [-1 + 1e-8, 1]], [0, 1])  # x[0] <= 1e8
    square = qb.QP(np.eye(2), [0, 0], A=[[1, 1], [1, 1 + 1e-8]], b=[0, 1])
    for problem in (bounded, square):
        assert qb.solve(problem, backend).status not in ("infeasible", "unbounded")


@pytest.mark.parametrize("size", [1e4, 1e7])
def test_rounding_in_b_proves_nothing_where_the_bounds_keep_x_large(size):
    random = np.random.default_rng(0)
    for _ in range(60):
        A, x = cancelling_equalities(random, size)
        x += 1e-4 * random.standard_normal(len(x))
        problem = qb.QP(None, random.random(len(x)), A=A, b=A @ x, lb=0.9 * x)
        assert qb.solve(problem).status != "infeasible"


@pytest.mark.parametrize("degree", [11, 13, 16])
def test_normal_equations_are_not_unbounded(degree):
    t = np.linspace(0, 1, 200)
    V, y = np.vander(t, degree + 1), np.sin(9 * t) + 0.1 * np.random.default_rng(0).normal(size=200)
    assert qb.solve(qb.QP(V.T @ V, -V.T @ y)).status != "unbounded"


@pytest.mark.parametrize("angle", [1e-4, 1e-6, 1e-7, 1e-9])
def test_a_direction_that_leaves_a_parabola_is_no_ray(angle):
    cone = qb.Cone([[2, 0], [0, 1]], [0, -1], [0, 1], 1)
    assert ray(qb.SOCP([-1, 1e-3 * angle], [cone]), [angle, 1]) is None
    assert ray(qb.SOCP([-1, -1], [cone]), [angle, 1]) == pytest.approx([0, 1], abs=0)


def test_a_ray_along_the_surface_of_a_cone():
    problem = qb.SOCP(
        [0, 0, -1], [qb.Cone(np.eye(3)[:2], c=[0, 0, 1])], A=[[5, 0, -3], [0, 5, -4]], b=0
    )
    assert qb.solve(problem).certificate.ray == pytest.approx([0.6, 0.8, 1])


def test_multipliers_that_leave_a_parabola_prove_nothing():
    w = 1e8  # x² <= t and x >= w hold together, far away
    problem = qb.SOCP([0, 0], [qb.Cone([[2, 0], [0, 1]], [0, -1], [0, 1], 1)], G=[-1, 0], h=-w)
    assert farkas(problem, z=[8 / w], z_cone=[1, -4 / w, -1]) is None
