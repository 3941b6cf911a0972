"""Sums that would be written out too often get variables of their own."""

import numpy as np
import pytest

import qpbridge as qb

N = 3000
TARGET = np.sin(np.arange(N) / 50.0)


def test_a_mean_that_every_entry_has():
    model = qb.Model()
    x, level = model.variable("x", N), model.parameter("level", 2.0)
    model.minimize((x - x.mean() - TARGET) @ (x - x.mean() - TARGET))
    model.add(mean=x - x + (x.mean() - level) <= 0, floor=x.sum() >= level * N)
    result = model.solve(parameters={"level": 3})
    assert result["x"] == pytest.approx(TARGET - TARGET.mean() + 3, abs=1e-9)
    assert result[x - x.mean()] == pytest.approx(TARGET - TARGET.mean(), abs=1e-9)
    assert model.problem().traits.entries < 20 * N


@pytest.mark.parametrize(("shape", "axis"), [((N,), None), ((N // 2, 2), 0), ((2, N // 2), -1)])
def test_running_totals(shape, axis):
    model, target = qb.Model(), TARGET.reshape(shape)
    x, weight = model.variable("x", shape), model.parameter("weight", 1.0)
    totals = np.cumsum(weight * x + 1, axis)
    model.add(totals == target)
    model.minimize(qb.sum_squares(x))
    result = model.solve(parameters={"weight": 2})
    steps = np.diff(target, axis=axis or 0, prepend=0)
    assert result["x"] == pytest.approx((steps - 1) / 2, abs=1e-9)
    assert result[totals] == pytest.approx(target, abs=1e-9)
    assert model.problem().traits.entries < 20 * N


def test_totals_of_totals_inside_a_norm():
    model = qb.Model()
    x = model.variable("x", N)
    model.minimize(qb.norm1(x.cumsum().cumsum() - TARGET))
    assert model.solve()["x"].cumsum().cumsum() == pytest.approx(TARGET, abs=1e-7)
