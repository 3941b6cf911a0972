"""`abs_tol` holds in exact arithmetic, also where rounding the minimiser would break it."""

from fractions import Fraction

import numpy as np
import pytest

import qpbridge as qb

exact = np.vectorize(Fraction, otypes=[object])


@pytest.mark.parametrize("seed", range(4))
def test_a_large_objective_meets_a_small_absolute_gap(seed):
    """The objective is near 1e8, so the last digit of any entry is worth about 1e-9 of the gap."""
    random, n = np.random.default_rng(seed), 40
    B, G, A = (random.standard_normal((rows, n)) for rows in (n, 20, 5))
    P, q = B @ B.T / n + np.eye(n), 3e3 * random.standard_normal(n)
    h, b = 1e3 * random.random(20), 1e3 * random.standard_normal(5)
    problem = qb.QP(P, q, G, h, A, b)
    found = qb.solve(problem, abs_tol=1e-9).raise_for_status()
    assert len(found.attempts) == 1  # and not by the chance of another route's rounding
    P, q, G, h, A, b, x, y, z = map(exact, (problem.P, q, G, h, A, b, found.x, found.y, found.z))
    assert abs(x @ P @ x + q @ x + h @ z + b @ y) <= 1e-9
    assert abs(P @ x + q + z @ G + y @ A).max() <= 1e-9
    assert max((G @ x - h).max(), abs(A @ x - b).max()) <= 1e-9


def test_the_absolute_residuals_of_a_cone():
    """Minimise 3x + 4y on a disc of radius 5: at (−3, −4), with the multiplier (5, 3, 4)."""
    problem, z_cone = qb.SOCP([3, 4], qb.Cone(np.eye(2), e=5)), [5, 3, 4]
    assert qb.check(problem, [-3, -4], z_cone=z_cone, abs_tol=1e-15).ok
    outside = (1 + 2.0**-30) * np.array([-3, -4])
    report = qb.check(problem, outside, z_cone=z_cone, abs_tol=1e-9)
    assert not report.ok
    assert report.residuals == pytest.approx((5 * 2.0**-30, 0, 25 * 2.0**-30), rel=1e-6)
