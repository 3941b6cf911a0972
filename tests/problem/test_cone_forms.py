"""Quadratic and rotated cones, with answers and multipliers that are planted."""

import pickle
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import CONE_BACKENDS
from qpbridge.problem.rotated import mean_steps


@pytest.mark.parametrize("backend", ["auto", *CONE_BACKENDS])
@pytest.mark.parametrize("store", [np.array, sp.csc_array])
@pytest.mark.parametrize(("rank", "slope"), [(4, 0), (4, 1), (2, 1), (0, 1)])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e8])
def test_quadratic(backend, store, rank, slope, unit):
    random = np.random.default_rng(rank)
    F, x, q = random.integers(-3, 4, (rank, 4)), random.integers(1, 4, 4), slope * np.arange(4.0)
    P, price = F.T @ F, 0.75
    cone = qb.Cone.quadratic(store(unit * P), unit * q, unit * (x @ P @ x / 2 + q @ x))
    problem = qb.SOCP(-x - price * (P @ x + q), [cone], P=np.eye(4))
    solution = qb.solve(problem, backend).raise_for_status()
    assert solution.x == pytest.approx(x, rel=1e-7)
    assert cone.multiplier(solution.x, solution.z_cone) == pytest.approx(price / unit, rel=1e-6)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize("gain", [1e-9, 1.0, 1e7])
@pytest.mark.parametrize("seed", range(3))
def test_rotated(store, gain, seed):
    random = np.random.default_rng(seed)
    F, (x, u, v) = random.integers(-3, 4, (2, 4)), random.integers(-3, 4, (3, 4))
    w, first, second, price = np.array([2.0, 4.0]), 4.0, 5.0, 1.5
    u0, v0 = first - u @ x, second - v @ x
    cone = qb.Cone.rotated(store(F), w - F @ x, gain * u, gain * u0, v / gain, v0 / gain)
    gradient = 2 * F.T @ w - second * u - first * v
    solution = qb.solve(qb.SOCP(-x - price * gradient, [cone], P=np.eye(4))).raise_for_status()
    assert solution.x == pytest.approx(x, abs=1e-7)
    assert cone.multiplier(solution.x, solution.z_cone) == pytest.approx(price, rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_several_quadratic_constraints_agree_with_cvxpy(seed):
    random, x = np.random.default_rng(seed), cp.Variable(5)
    roots, slopes = random.normal(size=(3, 3, 5)), random.normal(size=(3, 5))
    cost, pairs = 5 * random.normal(size=5), list(zip(roots, slopes, strict=True))
    theirs = [cp.sum_squares(F @ x) / 2 + q @ x <= 1 for F, q in pairs]
    cp.Problem(cp.Minimize(cost @ x), theirs).solve("SCS", eps=1e-10)
    cones = [qb.Cone.quadratic(F.T @ F, q, 1) for F, q in pairs]
    problem = qb.SOCP(cost, cones)
    solution = qb.solve(problem).raise_for_status()
    assert solution.x == pytest.approx(x.value, abs=1e-6)
    for cone, z, other in zip(cones, problem.cones.split(solution.z_cone), theirs, strict=True):
        copy = pickle.loads(pickle.dumps(cone))
        assert copy.multiplier(solution.x, z) == pytest.approx(
            float(np.sum(other.dual_value)), abs=1e-5
        )


def test_corners():
    assert qb.solve(qb.SOCP([1], [qb.Cone.quadratic([[1]], None, -1)])).status == "infeasible"
    assert qb.solve(qb.SOCP([1], [qb.Cone.quadratic([[1]], [-1])])).x == pytest.approx([0])
    both_positive = qb.Cone.rotated(None, u=[1, 0], u0=-1, v=[0, 1])
    assert qb.solve(qb.SOCP([1, 1], [both_positive])).x == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: qb.Cone.quadratic([[1, 0], [0, -1]], None, 1), qb.NonConvexError, "P"),
        (lambda: qb.Cone.quadratic(np.eye(2), [1, 2, 3], 1), qb.ProblemError, "q has 3"),
        (lambda: qb.Cone.quadratic(np.eye(2), None, np.inf), qb.ProblemError, "r is inf"),
        (lambda: qb.Cone.rotated(np.eye(2), v=[1, 2, 3]), qb.ProblemError, "v has 3"),
        (lambda: qb.Cone.rotated(np.eye(2), [1], v0=1), qb.ProblemError, "g has 1"),
        (lambda: qb.Cone.rotated(None, [1]), qb.ProblemError, "needs F, u or v"),
        (lambda: qb.Cone(np.eye(2)).multiplier([0, 0], [1]), qb.ProblemError, "split"),
    ],
)
def test_mistakes(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_the_chain_of_means_states_each_weight():
    """In logarithms each step is an average, so exact arithmetic can follow it."""
    for weight in {Fraction(a, b) for b in range(2, 70) for a in range(1, b)}:
        logarithms, steps = [Fraction(1), Fraction(0), weight], mean_steps(weight)
        for i, j in steps:
            logarithms.append((logarithms[i] + logarithms[j]) / 2)
        assert logarithms[-1] == weight
        assert len(steps) <= weight.denominator.bit_length()
