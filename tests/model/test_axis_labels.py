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


def test_the_later_of_two_slices_names_the_rows():
    model, p = dispatch(index=HOURS, columns=UNITS)
    model.add(rise=p[1:] >= p[:-1] - 9, fall=p[:-1] - p[1:] <= 9)
    for name in ("rise", "fall"):
        assert model.solve().dual(name, labelled=True).index.equals(HOURS[1:])


def test_a_list_has_the_labels_that_its_items_share():
    model, p = dispatch(index=HOURS, columns=UNITS)
    model.add(same=[p[k] <= 9 for k in range(3)], other=[p[:2, 0] <= 9, p[1:3, 1] <= 9])
    assert model.solve().dual("same", labelled=True).columns.equals(UNITS)
    assert list(model.solve().dual("other", labelled=True).columns) == [0, 1]


def test_a_conflict_names_the_items_of_a_list():
    model, p = dispatch(index=HOURS, columns=UNITS)
    model.add(floor=[p[k] >= [0, 4 * (k == 2)] for k in range(6)])
    assert "  `floor`, item 2 at gas" in str(model.conflict()).splitlines()
    model.remove("floor")
    model.remove("balance")
    model.add(rise=[p[k + 1, 0] >= p[k, 0] + 1 for k in range(5)])
    assert "  `rise`, items 0 to 4" in str(model.conflict()).splitlines()


def test_new_labels_go_only_where_their_parameter_does():
    model = qb.Model()
    p, q, s = (model.variable(name, 6) for name in "pqs")
    a, b, c = (model.parameter(name, LOAD) for name in "abc")
    model.add(p >= a, q >= b, s >= c, late=q[2:] >= b[2:] - 1)
    model.minimize((p + q + s).sum())
    first, second = (LOAD.shift(days, freq="D") for days in (1, 2))
    result = model.solve(parameters={a: first, "b": second})
    for names, given in (("pa", first), ("qb", second), ("sc", LOAD)):
        assert all(result.to_pandas(name).index.equals(given.index) for name in names)
    assert result.dual("late", labelled=True).index.equals(second.index[2:])


def test_two_axes_of_a_square_variable_warn_when_they_meet():
    p = qb.Model().variable("p", index=HOURS[:2], columns=UNITS)
    with pytest.warns(UserWarning, match="axis 0 of 'p' has other labels than axis 1"):
        p - p.sum(axis=1)
    with pytest.raises(IndexError, match="for a label, use its position"):
        p[:, "gas"]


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
        ({"columns": UNITS}, "needs an index"),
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
