"""A point far along a flat direction has large terms, whose rounding must excuse nothing."""

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from drifting import KINDS, flat, statuses
from helpers import BACKENDS
from qpbridge.problem.answers import Point
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.verify.optimality import assess


def passes_the_judge(problem, answer, **changes):
    """Unlike `qb.check`, this neither refines the point nor solves the problem."""
    point = Point.of(problem, **answer | changes)
    return assess(StackedConstraints(problem), point, 1e-8, None, 0.0).passes


@pytest.mark.parametrize("kind", KINDS)
def test_no_distance_hides_a_contradiction(kind):
    for seed in range(25):
        problem, answer, direction = flat(seed, kind, feasible=False)
        for bits in (0, 20, 30, 40, 48, 50, 53, 56, 70, 200):
            x = answer["x"] + 2.0**bits * direction
            assert not passes_the_judge(problem, answer, x=x), (seed, bits)
        assert not qb.check(problem, answer["x"] + 4e15 * direction)


@pytest.mark.parametrize("backend", ["qoco"])
@pytest.mark.parametrize("seed", [5094, 5793, 5885, 6337, 6839, 7917])
def test_nor_does_a_second_drift_or_one_beyond_twice_the_precision(seed, backend):
    assert qb.solve(flat(seed, "socp", feasible=False).problem, backend).status == "infeasible"


@pytest.mark.parametrize("kind", KINDS)
def test_an_exact_answer_passes_at_any_distance_and_its_neighbour_fails(kind):
    for seed in range(25):
        problem, answer, direction = flat(seed, kind, feasible=True)
        for bits in (0, 20, 30, 40, 46):
            x = answer["x"] + 2.0**bits * direction
            assert passes_the_judge(problem, answer, x=x), (seed, bits)
            inside = x - np.sign(problem.G[0]) * (np.arange(len(x)) == abs(problem.G[0]).argmax())
            assert not passes_the_judge(problem, answer, x=inside), (seed, bits)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize("stand_in", [np.inf, 1e16])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
def test_a_violation_cannot_hide_in_rows_without_a_constant(store, stand_in, unit):
    """y >= 1, y <= a − b and a <= b."""
    G = store(np.array([[1, -1, 1], [0, 1, -1]]) / [1, unit, unit])
    problem = qb.QP(None, [0, 0, 0], G, [0, 0], lb=[1, -np.inf, -np.inf], ub=stand_in * unit)
    assert not qb.check(problem, [1, 1e16 * unit, 1e16 * unit], z=[0, 0], z_box=[0, 0, 0])


@pytest.mark.parametrize("size", [1e12, 1e16, 1e20])
def test_nor_along_a_ray_of_a_cone(size):
    """|x + 1| <= t and t <= x."""
    problem = qb.SOCP([0, 0], [qb.Cone([[1, 0]], [1], [0, 1])], G=[[-1, 1]], h=[0])
    assert not qb.check(problem, [size, size], z=[0], z_box=[0, 0], z_cone=[0, 0])


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
def test_no_backend_calls_such_a_problem_optimal(backend):
    found = statuses(range(16), backend)
    assert found == {"infeasible": 16}


@pytest.mark.parametrize("cap", [1e10, 1e13])
def test_a_thin_margin_puts_variables_at_their_cap(cap):
    problem = qb.QP(None, [-1, 0.9999], A=[[1, -1]], b=[0.1], lb=0, ub=cap)
    assert qb.check(problem, [cap, cap - 0.1])
    assert qb.solve(problem).raise_for_status().x == pytest.approx([cap, cap - 0.1], rel=1e-15)


ANCHORS = {
    "a bound": lambda now, n: {"q": np.eye(n)[-1], "lb": np.append(now, [-np.inf] * (n - 1))},
    "an equality": lambda now, n: {"q": np.eye(n)[-1], "A": np.eye(n)[:1], "b": [now]},
    "the cost": lambda now, n: {"q": -np.eye(n)[0], "ub": now + 6.1 * (n - 1)},
    "curvature": lambda now, n: {"q": -now * np.eye(n)[0], "P": np.diag(np.eye(n)[0])},
}


@pytest.mark.parametrize("now", [1.7e9, 1.7e12, 1.7e14])
@pytest.mark.parametrize("anchor", ANCHORS)
def test_a_schedule_that_the_data_puts_far_away_keeps_its_rounding(anchor, now):
    """Events are 6.1 apart, which float64 cannot hold there. Only one of them has an anchor."""
    n, order = 30, np.random.default_rng(0).permutation(29)
    G = (np.eye(n)[:-1] - np.eye(n)[1:])[order]
    problem = qb.QP(**{"P": None} | ANCHORS[anchor](now, n), G=G, h=np.full(n - 1, -6.1))
    x, pressed = now + 6.1 * np.arange(n), float(anchor != "curvature")
    z_box = {"a bound": -np.eye(n)[0], "the cost": np.eye(n)[-1]}.get(anchor, np.zeros(n))
    answer = {"x": x, "y": -np.ones(len(problem.b)), "z": np.full(n - 1, pressed), "z_box": z_box}
    assert (G @ x > -6.1).any()
    assert passes_the_judge(problem, answer)


def test_nearly_parallel_rows_that_meet_far_away():
    angle = 2.0**-32
    problem = qb.QP(None, [1, 0], [[-1, 1], [1, -1 - angle]], [-0.1, -0.2])
    y = 0.3 / angle
    answer = {"x": [y + 0.1, y], "z": [1 + 1 / angle, 1 / angle]}
    assert passes_the_judge(problem, answer)
