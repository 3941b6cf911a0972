import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import qpbridge as qb
from qpbridge.sklearn import ConstrainedLinearRegression as Regression

RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.normal(3, 1, (60, 4)), columns=["tv", "radio", "search", "posters"])
Y = X.to_numpy() @ [[2, 1], [-1, 1], [0.5, -2], [1, 0]] - 7 + RANDOM.normal(size=(60, 2))
WEIGHTS = RANDOM.integers(0, 4, 60)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")  # of the array API
@pytest.mark.parametrize("estimator", [Regression(), Regression(lb=0, ub=1e3, ridge=0.01)])
def test_the_checks_of_scikit_learn(estimator):
    results = check_estimator(estimator)
    assert sum(result["status"] == "passed" for result in results) > 50


@pytest.mark.parametrize("store", [np.array, sp.csr_array, sp.coo_matrix])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("y", [Y[:, 0], Y[:, :1], Y])
def test_it_agrees_with_ridge_and_with_positive_regression(store, fit_intercept, weights, y):
    pairs = [
        (Regression(lb=0), LinearRegression(positive=True)),
        (Regression(ridge=30.0), Ridge(30.0)),
    ]
    for ours, theirs in pairs:
        ours.set_params(fit_intercept=fit_intercept).fit(store(X.to_numpy()), y, weights)
        theirs.set_params(fit_intercept=fit_intercept).fit(X.to_numpy(), y, weights)
        assert ours.coef_.ravel() == pytest.approx(theirs.coef_.ravel())
        assert np.ravel(ours.intercept_ - theirs.intercept_) == pytest.approx(0, abs=1e-9)
        assert ours.predict(store(X.to_numpy())).shape == y.shape


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_bounds_by_name(kind):
    model = Regression(lb=kind({"search": 0.9, "radio": 0}), ub=kind({"tv": 1})).fit(X, Y[:, 0])
    bounds = [-np.inf, 0, 0.9, -np.inf, -np.inf], [1, *[np.inf] * 4]
    expected = lsq_linear(X.assign(one=1.0), Y[:, 0], bounds, method="bvls").x
    assert np.append(model.coef_, model.intercept_) == pytest.approx(expected)


def test_rows_by_name_and_by_position():
    named = {"G": pd.DataFrame({"posters": [-1], "tv": [1]}), "A": {"search": 1, "radio": 1}}
    placed = {"G": [[1, 0, 0, -1]], "A": [0, 1, 1, 0]}
    # Both rows hold with equality, which leaves a plain fit in two coefficients.
    reduced = np.column_stack([X.tv + X.posters, X.radio - X.search, np.ones(60)])
    both, radio, _ = np.linalg.lstsq(reduced, Y[:, 0] - X.search, rcond=None)[0]
    for rows in (named, placed):
        model = Regression(h=0, b=1, **rows).fit(X, Y[:, 0])
        assert model.coef_ == pytest.approx([both, radio, 1 - radio, both])


def test_a_constant_feature_gets_no_weight():
    model = Regression(lb=0).fit(X.assign(flat=0.1), Y[:, 0], WEIGHTS)
    expected = LinearRegression(positive=True).fit(X, Y[:, 0], WEIGHTS)
    assert model.predict(X.assign(flat=0.1)) == pytest.approx(expected.predict(X))
    assert model.coef_[-1] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "features", "message"),
    [
        (
            Regression(lb={"tv": 0.7, "radio": 0.6}, A={"tv": 1, "radio": 1}, b=1),
            X,
            "(?s)tv >= 0.7.*radio >= 0.6",
        ),
        (Regression(lb=[2, 0, 0, 0], ub=1), sp.csr_array(X.to_numpy()), "x0 >= 2"),
        (Regression(lb={"raido": 0}), X, "did you mean 'radio'"),
        (Regression(lb={"tv": 0}), X.to_numpy(), "no column names"),
        (Regression(lb=[0, 0]), X, "lb has 2"),
        (Regression(ridge=-1), X, "must not be negative"),
    ],
)
def test_an_error_names_the_cause(model, features, message):
    with pytest.raises(qb.ProblemError, match=message):
        model.fit(features, Y[:, 0])


def test_in_a_pipeline_and_a_parallel_search():
    pipeline = make_pipeline(StandardScaler(), Regression(lb={"radio": 0})).set_output(
        transform="pandas"
    )
    grid = {"constrainedlinearregression__ridge": [0.0, 1e4]}
    search = GridSearchCV(pipeline, grid, n_jobs=2, cv=3, error_score="raise").fit(X, Y[:, 0])
    assert (search.best_estimator_[-1].ridge, search.best_estimator_[-1].coef_[1]) == (0, 0)


class OtherFrame:
    """As much of a polars frame as we and scikit-learn read."""

    def __init__(self, **columns):
        self.data, self.columns = columns, list(columns)

    def __getitem__(self, name):
        return np.array(self.data[name])

    def __array__(self, dtype=None, copy=None):
        return np.column_stack([*self.data.values()])


TWO = pd.DataFrame(np.random.default_rng(0).standard_normal((50, 2)), columns=["tv", "radio"])
CAPS = pd.DataFrame(np.eye(2), ["tv cap", "radio cap"], TWO.columns)


@pytest.mark.parametrize(
    ("columns", "bounds"),
    [
        (TWO.columns, {"G": CAPS, "h": pd.Series({"radio cap": 2.0, "tv cap": 1.0})}),
        (TWO.columns, {"A": CAPS, "b": pd.Series({"radio cap": 2.0, "tv cap": 1.0})}),
        (TWO.columns, {"G": OtherFrame(radio=[1, 0], tv=[0, 1]), "h": [2, 1]}),
        (TWO.columns, {"G": OtherFrame(column_0=[1, 0], column_1=[0, 1]), "h": [1, 2]}),
        ([2023, 2024], {"ub": pd.Series({2024: 2.0, 2023: 1.0})}),
        ([2023, 2024], {"ub": {2024: 2.0, 2023: 1.0}}),
        ([2023, 2024], {"G": pd.DataFrame({2024: [1, 0], 2023: [0, 1]}), "h": [2, 1]}),
        ([2023, 2024], {"ub": pd.Series([1.0, 2.0])}),
    ],
)
def test_labels_of_any_kind_say_which_bound_is_whose(columns, bounds):
    model = Regression(**bounds).fit(TWO.set_axis(columns, axis=1), TWO @ [3, 3])
    assert model.coef_ == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("table", "bounds", "words"),
    [
        (TWO, {"G": CAPS, "h": pd.Series({"tv": 1.0, "radio": 2.0})}, "other labels"),
        (TWO, {"G": OtherFrame(a=[1, 0], b=[0, 1]), "h": [1, 2]}, "other column names"),
        (TWO.set_axis([1, 0], axis=1), {"ub": pd.Series([1.0, 2.0])}, "another order"),
        (TWO.astype({"tv": "category"}), {"ub": [1, 2]}, r"X\['tv'\] is categorical"),
    ],
)
def test_what_is_read_by_position_against_its_labels_warns(table, bounds, words):
    with pytest.warns(UserWarning, match=words):
        model = Regression(**bounds).fit(table, TWO @ [3, 3])
    assert model.coef_ == pytest.approx([1, 2])


def test_a_problem_warns_of_categories_and_of_the_order_of_other_frames():
    codes = pd.Categorical([1, 2])
    with pytest.warns(UserWarning, match=r"C\['code'\] is categorical"):
        assert qb.solve(qb.LSQ(pd.DataFrame({"code": codes}), [3, 6])).x == pytest.approx([3])
    with pytest.warns(UserWarning, match="d is categorical"):
        qb.LSQ(np.eye(2), codes)
    with pytest.warns(UserWarning, match="columns of G has the same labels as the columns of C"):
        qb.LSQ(OtherFrame(a=[1], b=[2]), [1], G=OtherFrame(b=[1], a=[0]), h=[1])
