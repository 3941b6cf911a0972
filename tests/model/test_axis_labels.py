"""Labels, from the input to values, prices and conflicts."""

import numpy as np
import pandas as pd
import pytest

import qpbridge as qb

HOURS, UNITS = pd.date_range("2025-01-01", periods=6, freq="h"), pd.Index(["coal", "gas"])
LOAD = pd.Series([1.0, 2, 5, 6, 2, 1], HOURS)
COST, CAPACITY = pd.Series([10.0, 30], UNITS), pd.Series([4.0, 3], UNITS)


def dispatch(**labels):
    model = qb.Model()
    p = model.variable("p", lb=0, ub=CAPACITY, **labels)
    model.add(
        balance=p.sum(axis=1) >= model.parameter("load", LOAD), ramp=abs(np.diff(p, axis=0)) <= 9
    )
    model.minimize((p @ COST).sum())
    return model, p


@pytest.mark.parametrize("labels", [{"index": HOURS, "columns": list(UNITS)}, {"shape": (6, 2)}])
def test_values_and_prices(labels):
    model, p = dispatch(**labels)
    result = model.solve()
    expected = pd.DataFrame({"coal": LOAD.clip(upper=4), "gas": (LOAD - 4).clip(lower=0)})
    pd.testing.assert_frame_equal(result.to_pandas(p), expected)
    prices = pd.Series([10.0, 10, 30, 30, 10, 10], HOURS, name="balance")
    pd.testing.assert_series_equal(result.dual("balance", labelled=True), prices)
    assert result.dual(p, labelled=True).loc[HOURS[2], "coal"] == pytest.approx(20)
    assert result.to_pandas(p.sum(axis=1)).index.equals(HOURS)


@pytest.mark.parametrize(
    ("make", "axes"),
    [
        (lambda p: 2 * p - 1, [HOURS, UNITS]),
        (lambda p: p.T, [UNITS, HOURS]),
        (lambda p: p[1:, 0], [HOURS[1:]]),
        (lambda p: p[3], [UNITS]),
        (lambda p: p[2:3], [HOURS[2:3], UNITS]),
        (lambda p: p[:, 1:], [HOURS, UNITS[1:]]),
        (lambda p: p[[4, 0], ::-1], [HOURS[[4, 0]], UNITS[::-1]]),
        (lambda p: p[1:] - p[:-1], [HOURS[1:], UNITS]),
        (lambda p: np.roll(p, 1, axis=0) + p, [HOURS, UNITS]),
        (lambda p: p.mean(axis=0), [UNITS]),
        (lambda p: np.cumsum(p, axis=0), [HOURS, UNITS]),
        (lambda p: p @ COST, [HOURS]),
        (lambda p: p @ pd.DataFrame(1.0, UNITS, ["north"]), [HOURS, ["north"]]),
        (lambda p: p - p.mean(axis=1)[:, None], [HOURS, UNITS]),
        (lambda p: np.einsum("tu,u->t", p, COST), [HOURS]),
        (lambda p: qb.pos(p) + p**2 + qb.huber(p) + abs(p) ** 1.5, [HOURS, UNITS]),
        (lambda p: qb.norm(p, 3, axis=1) + p.max(axis=1), [HOURS]),
        (lambda p: p.ravel(), [range(12)]),
    ],
)
def test_what_keeps_them(make, axes):
    model, p = dispatch(index=HOURS, columns=UNITS)
    found = model.solve().to_pandas(make(p)).axes
    assert [list(each) for each in found] == [list(each) for each in axes]


def test_the_left_side_of_a_comparison_names_its_rows():
    model, p = dispatch(index=HOURS, columns=UNITS)
    model.add(rise=p[1:] >= p[:-1] - 9, listed=[p[k] <= 9 for k in range(3)])
    assert model.solve().dual("rise", labelled=True).index.equals(HOURS[1:])
    assert model.solve().dual("listed", labelled=True).columns.equals(UNITS)


def test_a_window_that_moves_takes_its_labels_along():
    model, p = dispatch(shape=(6, 2))
    result = model.solve(parameters={"load": (later := LOAD.shift(1, freq="D"))})
    assert result.dual("balance", labelled=True).index.equals(later.index)
    assert result.to_pandas(p).index.equals(later.index)


def test_data_in_another_order_than_the_variable_warns():
    with pytest.warns(UserWarning, match="another order"):
        qb.Model().variable("p", ub=CAPACITY[::-1], index=HOURS, columns=UNITS)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"shape": 3, "index": UNITS}, "has 2 labels"),
        ({"columns": UNITS}, "has 2 labels"),
        ({"index": 5}, "must be a list"),
    ],
)
def test_labels_must_fit(arguments, words):
    with pytest.raises(qb.ProblemError, match=words):
        qb.Model().variable("p", **arguments)


def test_a_conflict_names_the_hours_and_units():
    model, _ = dispatch(index=HOURS, columns=UNITS)
    assert str(model.conflict({"load": LOAD * [1, 1, 1, 2, 1, 1]})).splitlines() == [
        "`balance` and the bounds of `p` cannot both hold",
        "  `balance` at 2025-01-01 03:00:00",
        "  the bounds of `p` at 2025-01-01 03:00:00; coal, gas",
    ]


def test_a_long_conflict_prints_in_a_screenful():
    model, hours = qb.Model(), pd.date_range("2025-01-01", periods=300, freq="h")
    level = model.variable("level", index=hours)
    model.add(start=level[0] == 0, inflow=np.diff(level) <= 1, end=level[-1] >= 300)
    found = model.conflict()
    assert "`inflow` at 2025-01-01 01:00:00 to 2025-01-13 11:00:00" in str(found)
    assert len(found.rows) == 301
    assert len(str(found.rows).splitlines()) < 12
    model.remove("inflow")
    model.add(*(level[k + 1] <= level[k] + 1 for k in range(299)))
    assert len(str(model.conflict())) < 300
