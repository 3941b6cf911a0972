"""A scikit-learn estimator for linear regression with constraints on the coefficients."""

from collections.abc import Mapping
from math import inf, sqrt
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Status
from qpbridge.problem.derived import derived
from qpbridge.problem.errors import ProblemError, unknown, warn
from qpbridge.problem.labels import (
    Axis,
    is_numbering,
    is_pandas,
    other_columns,
    warn_of_categories,
    warn_of_labels,
    warn_of_order,
)
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Dense, Matrix, Vector
from qpbridge.solving.batch import solve_batch
from qpbridge.solving.config import Backend
from qpbridge.solving.conflict import conflict
from qpbridge.solving.solve import solve

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'qpbridge.sklearn needs scikit-learn 1.6 or later; run: pip install "qpbridge[sklearn]"'
    ) from error

__all__ = ["ConstrainedLinearRegression"]

_FEATURES = {"accept_sparse": ["csr", "csc"], "dtype": np.float64}


class ConstrainedLinearRegression(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Least squares with lb <= w <= ub, Gw <= h and Aw = b on the coefficients w.

    It minimises Σ sample_weight (y − Xw − intercept)² + w'Rw, for each target. The intercept
    has no constraint and no ridge. Where X has column names, `lb`, `ub` and `ridge` may be a dict
    or a Series by name, and `G` and `A` a DataFrame, of pandas or polars. A feature that they leave
    out is not constrained. A Series `h` or `b` goes by the labels of that frame's rows.

    Args:
        lb: The lower bounds: one number, or one for each feature.
        ub: The upper bounds.
        G: The rows of the inequalities, with a column for each feature.
        h: Their upper bounds.
        A: The rows of the equalities.
        b: Their right side.
        ridge: R. One number is as `alpha` of scikit-learn's `Ridge`. It may also be one for each
            feature, or a matrix.
        fit_intercept: False holds the intercept at 0.
        backend: As in `solve`. Other settings come from `use` or a config file.

    Attributes:
        coef_: The coefficients, with a row for each target if y has two axes.
        intercept_: A number, or one for each target.

    Examples:
        >>> from qpbridge.sklearn import ConstrainedLinearRegression
        >>> X, y = [[0, 0], [1, 0], [0, 1], [1, 1]], [5, 7, 4, 6]
        >>> model = ConstrainedLinearRegression(lb=0).fit(X, y)
        >>> model.coef_.round(9), round(model.intercept_, 9)
        (array([2., 0.]), 4.5)
    """

    def __init__(
        self,
        lb: Any = None,
        ub: Any = None,
        G: Any = None,
        h: Any = None,
        A: Any = None,
        b: Any = None,
        ridge: Any = 0.0,
        fit_intercept: bool = True,
        backend: Backend = None,
    ) -> None:
        self.lb, self.ub, self.G, self.h, self.A, self.b = lb, ub, G, h, A, b
        self.ridge, self.fit_intercept, self.backend = ridge, fit_intercept, backend

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit each target.

        Raises:
            ProblemError: The constraints cannot all hold. The message names those that conflict.
            SolveError: No answer passed the check.
        """
        columns = X.columns if is_pandas(X) and X.ndim == 2 else None
        warn_of_categories("X", X)
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_FEATURES)
        Y: Dense = mx.dense(inputs.matrix("y", y.reshape(X.shape[0], -1)))
        weights, n = _sample_weights(sample_weight, len(Y)), X.shape[1]
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ProblemError(f"fit_intercept must be True or False, not {self.fit_intercept!r}")
        y_mean = _means(Y, weights) if self.fit_intercept else np.zeros(Y.shape[1])
        x_mean = _means(X, weights) if self.fit_intercept and not sp.issparse(X) else np.zeros(n)
        C = inputs.matrix("X", X) if sp.issparse(X) else np.subtract(X, x_mean, order="C")
        Y = Y - y_mean
        # The data has been checked and copied, so only the parameters go through the constructor.
        stated = LSQ(np.zeros((1, n)), [0.0], **self._parameters(columns))
        problem = derived(stated, C=C, d=Y[:, 0].copy(), weights=weights)
        if self.fit_intercept and sp.issparse(X):  # which centring would fill
            problem = _with_intercept(problem)
        found = self._solve(problem, Y)
        coefficients = found[:, :n]
        intercepts = y_mean - coefficients @ x_mean + found[:, n:].sum(axis=1)
        self.coef_ = coefficients[0] if y.ndim == 1 else coefficients
        self.intercept_ = float(intercepts[0]) if y.ndim == 1 else intercepts
        return self

    def predict(self, X: Any) -> Dense:
        """Return Xw + intercept."""
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, reset=False, **_FEATURES)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _parameters(self, columns: Any) -> dict[str, Any]:
        """`columns` are those of a pandas X. scikit-learn keeps them only if they are strings."""
        given = {name: getattr(self, name) for name in ("lb", "ub", "G", "h", "A", "b", "ridge")}
        features = [*getattr(self, "feature_names_in_", () if columns is None else columns)]
        for matrix, bound in (("G", "h"), ("A", "b")):
            given[bound] = _by_row(matrix, given[matrix], bound, given[bound])
        for name, absent in (("lb", -inf), ("ub", inf), ("G", 0.0), ("A", 0.0), ("ridge", 0.0)):
            if (named := _named_parts(name, value := given[name], features, columns)) is not None:
                given[name] = _by_feature(name, named, features, absent)
                if name == "ridge" and given[name].ndim == 2:  # whose rows are features too
                    rows = value.index if is_pandas(value) else [column for column, _ in named]
                    rows = rows if {*rows} <= {*features} else [column for column, _ in named]
                    given[name] = _by_feature(
                        name, [*zip(rows, given[name], strict=False)], features, 0.0
                    )
        return given

    def _solve(self, problem: LSQ, Y: Dense) -> Dense:
        first = solve(problem, self.backend)
        if first.status is Status.INFEASIBLE:
            names = [*getattr(self, "feature_names_in_", ())]
            names = names or [f"x{k}" for k in range(self.n_features_in_)]
            named = problem.with_names(x=[*names, "(intercept)"][: problem.n])
            raise ProblemError(f"the constraints cannot all hold:\n{conflict(named)}")
        found = np.atleast_2d(np.asarray(first.raise_for_status().x))
        if Y.shape[1] == 1:
            return found
        others = solve_batch(problem, self.backend, d=Y.T[1:]).raise_for_status()
        return np.vstack([found, others.x])


def _named_parts(
    argument: str, value: Any, features: list[Any], columns: Any
) -> list[tuple[Any, Any]] | None:
    """Return an argument's part for each feature that it names, or None if it goes by position."""
    if isinstance(value, Mapping):
        return list(value.items())
    if is_pandas(value):
        labels = value.axes[-1]
        names_features = not is_numbering(labels) and {*labels} <= {*features}
        if names_features or any(isinstance(label, str) for label in labels):
            return list(value.items())
        if columns is not None:
            _warn_unless_alike(Axis("the columns of X", columns), Axis(argument, labels))
    elif (names := other_columns(value)) and features:
        if {*names} <= {*features} or 1 < len(names) != len(features):
            return [(name, value[name]) for name in names]
        if len(names) > 1 and names != [f"column_{k}" for k in range(len(names))]:  # the default
            warn(f"{argument} has other column names than X, so it is read by position")
    return None


def _by_feature(
    argument: str, parts: list[tuple[Any, Any]], features: list[Any], absent: float
) -> Dense:
    """Return an array whose last axis follows the features."""
    places = {name: k for k, name in enumerate(features)}
    if not places:
        raise ProblemError(
            f"{argument} goes by feature name, but X has no column names. Pass a DataFrame; in "
            'a Pipeline, call set_output(transform="pandas")'
        )
    columns = [(name, inputs.real_array(argument, column)) for name, column in parts]
    shapes = {column.shape for _, column in columns} - {()}
    if len(shapes) > 1 or len(dict(columns)) < len(columns):
        raise ProblemError(f"{argument} has a name twice, or columns of different lengths")
    result = np.full((*(shapes.pop() if shapes else ()), len(places)), absent)
    for name, column in columns:
        if name not in places:
            raise ProblemError(f"{argument}: {unknown('feature', name, map(str, places))}")
        result[..., places[name]] = column
    return result


def _by_row(matrix: str, rows: Any, bound: str, value: Any) -> Any:
    """Put labelled bounds in the order of their rows, or warn that their labels are others."""
    if not (is_pandas(value) and is_pandas(rows) and rows.ndim == 2):
        return value
    own, wanted = value.index, rows.index
    labelled = own.is_unique and not (is_numbering(own) or is_numbering(wanted))
    if labelled and len(own) == len(wanted) and {*own} == {*wanted}:
        return value.reindex(wanted)
    _warn_unless_alike(Axis(f"the index of {matrix}", wanted), Axis(f"the index of {bound}", own))
    return value.to_numpy()


def _warn_unless_alike(first: Axis, other: Axis) -> None:
    warn_of_order(first, other)
    warn_of_labels(first, other)


def _sample_weights(given: Any, count: int) -> Vector | None:
    if given is None:
        return None
    weights = inputs.real_array("sample_weight", given)
    if weights.shape not in ((), (count,)):
        raise ProblemError(f"sample_weight has shape {weights.shape}, but X has {count} rows")
    if not (np.isfinite(weights).all() and weights.min() >= 0.0 and weights.any()):
        raise ProblemError("sample_weight must be finite and not negative, and not all zero")
    return np.full(count, weights)


def _means(M: Dense, weights: Vector | None) -> Vector:
    """Those of the columns. A constant column must become zeros, and not rounding to fit."""
    shares = np.ones(len(M)) if weights is None else weights
    means, first = shares @ M / shares.sum(), M[shares.argmax()]
    for k in np.flatnonzero(np.abs(means - first) <= sqrt(mx.EPS) * np.abs(first)):
        if (M[shares > 0.0, k] == first[k]).all():
            means[k] = first[k]
    return np.asarray(means)


def _with_intercept(problem: LSQ) -> LSQ:
    """Add a free last variable, with a column of ones and no ridge."""
    R = problem.ridge
    ridge: float | Matrix
    if isinstance(R, float) or R.ndim == 1:
        ridge = np.append(np.broadcast_to(R, problem.n), 0.0) if np.any(R) else 0.0  # type: ignore[arg-type]
    else:
        ridge = mx.stack([mx.widen(R, 1), mx.zeros(1, problem.n + 1)])
    return derived(
        problem,
        C=mx.beside([problem.C, mx.sparse(np.ones((len(problem.d), 1)))]),
        ridge=ridge,
        G=mx.widen(problem.G, 1),
        A=mx.widen(problem.A, 1),
        lb=np.append(problem.lb, -inf),
        ub=np.append(problem.ub, inf),
    )
