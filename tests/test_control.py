import cvxpy as cp
import numpy as np
import pytest

import qpbridge as qb
from qpbridge.control import cbf_filter, clf_cbf_filter, clf_filter


def test_one_barrier_by_its_formula():
    # u1 + u2 >= 3 from the origin, with the cost ½(u1² + 2u2²).
    solution = cbf_filter([0, 0], -4, [1, 1], 0.5, alpha=2, P=[1, 2])
    assert (solution.status, solution.backend) == ("optimal", "closed_form")
    assert [*solution.x, *solution.z, solution.objective] == pytest.approx([2, 1, 2, 3])


def test_a_safe_input_is_kept():
    solution = cbf_filter([0.3, -0.7], 1, [1, 1], 1)
    assert (solution.x.tolist(), solution.objective) == ([0.3, -0.7], pytest.approx(0, abs=1e-15))


def test_alpha_may_be_a_function_of_one_value():
    assert cbf_filter(0, -10, 1, 2, alpha=lambda h: max(h, 0) ** 3).x == pytest.approx([2])
    assert clf_filter(0, 1, 2, 4, alpha=np.sqrt).x == pytest.approx([-1.5])


@pytest.mark.parametrize("barriers", [1, 2, 4])
@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_against_cvxpy(barriers, limited, seed):
    random = np.random.default_rng(seed)
    u0, LgV, B = 3 * random.standard_normal(3), random.standard_normal(3), random.random((5, 3))
    Lgh, Lfh, h = random.standard_normal((barriers, 3)), *random.random((2, barriers))
    P, limits = B.T @ B, {"lb": -1, "ub": [1, 2, 3]} if limited else {}
    u, delta = cp.Variable(3), cp.Variable()
    cost = 0.5 * cp.quad_form(u - u0, P)
    safe = [Lfh + Lgh @ u >= -2 * h, *([u >= -1, u <= [1, 2, 3]] if limited else [])]

    solution = cbf_filter(u0, Lfh, Lgh, h, 2, P=P, **limits)
    value = cp.Problem(cp.Minimize(cost), safe).solve("CLARABEL")
    assert (solution.backend == "closed_form") == (barriers <= 2 and not limited)
    assert [*solution.x, solution.objective] == pytest.approx([*u.value, value], abs=1e-4)

    gains = {"clf_alpha": 3, "cbf_alpha": 2, "penalty": 10}
    solution = clf_cbf_filter(u0, 1, LgV, 2, Lfh, Lgh, h, P=P, **gains, **limits)
    relaxed = [1 + LgV @ u <= -6 + delta, *safe]
    value = cp.Problem(cp.Minimize(cost + 5 * delta**2), relaxed).solve("CLARABEL")
    assert (solution.backend == "closed_form") == (barriers == 1 and not limited)
    expected = [*u.value, delta.value.item(), value]
    assert [*solution.x, solution.objective] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("Lg", [[0, 0], [np.cos(np.pi / 2), 0]])
def test_a_vanishing_derivative(Lg):
    assert cbf_filter([1, 2], 1, Lg, 1).x.tolist() == [1, 2]
    for solution in (
        cbf_filter([1, 2], -2, Lg, 1),
        cbf_filter([1, 2], [0, -2], [[1, 0], Lg], [1, 1], lb=-5),
        clf_filter([1, 2], 1, Lg, 1),
        clf_cbf_filter([1, 2], 0, [1, 1], 1, -2, Lg, 1, penalty=1),
    ):
        assert (solution.status, solution.x) == ("infeasible", None)
        assert "relative degree" in solution.message
    assert clf_cbf_filter([1, 2], 1, Lg, 1, 9, [1, 1], 1, penalty=1).x == pytest.approx([1, 2, 2])


def test_limits_that_conflict_with_a_barrier():
    solution = cbf_filter([0], -5, [1], 1, ub=1)
    assert solution.status == "infeasible"
    assert "relative degree" not in solution.message


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Lgh": [1, 2, 3]}, r"Lgh has shape \(1, 3\) but must have \(1, 2\)"),
        ({"Lfh": [1, 2]}, "Lfh has 2 entries but h has 1"),
        ({"h": np.nan}, r"h\[0\] is NaN"),
        ({"alpha": lambda h: np.inf}, "alpha's result"),
        ({"P": np.eye(3)}, "P has 3 columns but u0 has 2"),
        ({"P": -1}, "not positive semidefinite"),
        ({"ub": [1, 2, 3]}, "ub has 3 entries but u0 has 2"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(qb.ProblemError, match=message):
        cbf_filter(**{"u0": [0, 0], "Lfh": 0, "Lgh": [1, 1], "h": 1} | change)


def test_no_barriers_leave_the_input_alone():
    assert cbf_filter([1, 2], [], [], []).x == pytest.approx([1, 2])
