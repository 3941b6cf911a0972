"""pandas data is read by position, with a warning where the labels say otherwise."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import qpbridge as qb

SPEND = pd.DataFrame({"tv": [1.0, 0, 1], "radio": [0, 1.0, 1]}, index=["jan", "feb", "mar"])
SALES = pd.Series([2.0, 3, 5], index=SPEND.index, name="sales")
CAPS = pd.Series({"radio": 0.5, "tv": 10})
OTHERS = pd.Series({"radio": 0.5, "web": 10})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: qb.LSQ(SPEND, SALES, ub=CAPS), "index of ub .* columns of C.* 'radio' .* 'tv'"),
        (lambda: qb.LSQ(SPEND, SALES.sort_index()), "index of d .* index of C"),
        (lambda: qb.LSQ(SPEND, SALES, weights=SALES[::-1]), "index of weights"),
        (lambda: qb.LSQ(SPEND, SALES, A=CAPS, b=1), "index of A"),
        (lambda: qb.LSQ(SPEND, SALES).replace(ub=CAPS), "index of ub"),
        (lambda: qb.prepare(qb.LSQ(SPEND, SALES)).solve(d=SALES[::-1]), "index of d"),
        (lambda: qb.QP(SPEND.cov(), CAPS), "index of q .* index of P"),
        (lambda: qb.QP(None, [1, 1], SPEND, SALES[::-1].to_frame()), "index of h .* index of G"),
        (lambda: qb.LSQ(pd.DataFrame(np.eye(3)), pd.Series([1, 2, 3])[::-1]), "entry 0 is"),
        (lambda: SPEND @ qb.Model().variable("x", 2, ub=CAPS), "same labels"),
        (lambda: qb.Model().variable("x", 2) @ SPEND.T - SALES[::-1], "same labels"),
        (lambda: qb.quad_form(qb.Model().variable("x", 2, ub=CAPS), SPEND.cov()), "same labels"),
    ],
)
def test_another_order_is_a_warning(build, message):
    with pytest.warns(UserWarning, match=message) as caught:
        build()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "build",
    [
        lambda: qb.LSQ(SPEND, SALES, ub=OTHERS),
        lambda: qb.LSQ(SPEND, SALES, ub=OTHERS.rename(str.upper)),
        lambda: qb.LSQ(SPEND, SALES.set_axis(["feb", "mar", "apr"])),
        lambda: qb.LSQ(pd.DataFrame(np.eye(3))[:2], pd.Series([1, 2, 3])[1:]),
        lambda: qb.LSQ(SPEND, SALES).replace(ub=OTHERS),
        lambda: qb.LSQ(SPEND, SALES).replace(C=SPEND.rename(str.upper)),
        lambda: qb.QP(SPEND.cov().rename(str.upper), None),
        lambda: SPEND @ qb.Model().variable("x", 2, ub=OTHERS),
        lambda: with_parameter().solve(parameters={"price": OTHERS}),
    ],
)
def test_other_labels_are_a_warning(build):
    with pytest.warns(UserWarning, match="has other labels than .* entry [01] is") as caught:
        build()
    assert caught[0].filename == __file__


def with_parameter():
    m = qb.Model()
    x = m.variable("x", 2)
    m.minimize(qb.quad_form(x, SPEND.cov()) + m.parameter("price", CAPS[::-1]) @ x)
    return m


def test_a_moving_window_brings_its_own_labels():
    later = qb.LSQ(SPEND, SALES).replace(
        C=SPEND.rename(index=str.upper, columns=str.upper), d=SALES.rename(str.upper)
    )
    assert list(qb.solve(later).by_name()) == ["TV", "RADIO"]


def test_conflicts_and_moves_have_the_labels():
    budget = pd.DataFrame([[1.0, 1.0]], ["budget"], SPEND.columns)
    problem = qb.LSQ(SPEND, SALES, budget, [1], lb=1)
    assert qb.conflict(problem).names == ("budget", "tv", "radio")
    assert "budget: tv + radio <= 1" in str(qb.conflict(problem))
    moves = qb.relax(problem).moves
    assert (dict(moves), moves["G[0]"]) == (pytest.approx({"budget": 1}), pytest.approx(1))
    twice = qb.LSQ(SPEND.set_axis(["tv", "tv"], axis=1), SALES)
    assert list(qb.solve(twice).by_name()) == ["x[0]", "x[1]"]


def test_the_reading_stays_by_position_and_no_labels_are_no_warning():
    with pytest.warns(UserWarning, match="same labels"):
        assert qb.LSQ(SPEND, SALES, ub=CAPS).ub.tolist() == [0.5, 10]
    assert qb.LSQ(SPEND, SALES.reset_index(drop=True), ub=CAPS[::-1]).ub.tolist() == [10, 0.5]


@pytest.mark.parametrize("dtype", [float, "Float64", object])
def test_a_blank_cell_is_named(dtype):
    spend, sales = SPEND.astype(dtype), SALES.astype(dtype)
    spend.loc["feb", "radio"] = sales["mar"] = None
    with pytest.raises(qb.ProblemError, match=r"C\[1, 1\] is .*row 'feb', column 'radio'"):
        qb.LSQ(spend, SALES)
    with pytest.raises(qb.ProblemError, match=r"d\[2\] is .*row 'mar', column 'sales'"):
        qb.LSQ(SPEND, sales)
    with pytest.raises(qb.ProblemError, match="row 'radio', column 'feb'"):
        qb.Model().variable("x", 2) @ spend.T
    with pytest.raises(qb.ProblemError, match="row 'feb', column 'radio'"):
        spend @ qb.Model().variable("x", 2)


@pytest.mark.parametrize("backend", ["auto", "nnls"])
def test_the_answer_comes_back_labelled(backend):
    problem = qb.LSQ(SPEND, SALES, SPEND[:1], [9], ub=[10, 10])
    for kept in (problem, problem.replace(lb=0), pickle.loads(pickle.dumps(problem))):
        solution = pickle.loads(pickle.dumps(qb.solve(kept, backend)))
        assert solution.to_pandas().to_dict() == pytest.approx({"tv": 2, "radio": 3})
        assert solution.to_pandas("z").index.tolist() == ["jan"]
        assert solution.by_name() == pytest.approx({"tv": 2, "radio": 3})
        assert solution.by_name()["x[1]"] == solution.by_name().get("x[1]") == pytest.approx(3)
        assert re.search(r"optimal.*tv +\| +2\nradio +\| +3", str(solution), re.S)
    assert qb.solve(problem.with_names(x=["a", "b"])).to_pandas().index.tolist() == ["a", "b"]
    assert qb.solve(qb.QP(np.eye(2), [1, 2])).to_pandas().to_dict() == {0: -1, 1: -2}


def test_one_column_is_one_predictor():
    assert qb.solve(qb.LSQ(SPEND["tv"], SALES)).to_pandas().to_dict() == pytest.approx({"tv": 3.5})
    assert qb.solve(qb.LSQ([1, 0, 1], [2, 3, 5])).x == pytest.approx([3.5])
    assert qb.LSQ([1, 0, 1], [2]).n == 3


def test_pandas_on_the_left_of_a_product():
    m = qb.Model()
    x, X = m.variable("x", 2), m.variable("X", (2, 2))
    m.minimize(qb.sum_squares(SPEND @ x - SALES) + qb.sum_squares(SPEND @ X - SPEND.to_numpy()))
    m.add(pd.Series({"tv": 1.0, "radio": 1.0}) @ x <= 3)
    result = m.solve()
    assert result.to_pandas(x).to_dict() == pytest.approx({"tv": 1, "radio": 2})
    assert result.to_pandas("X").loc["radio"].tolist() == pytest.approx([0, 1])
    assert result[SPEND @ x] == pytest.approx([1, 2, 3])
