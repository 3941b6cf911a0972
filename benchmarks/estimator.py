"""`ConstrainedLinearRegression(lb=0)` beside scikit-learn's `LinearRegression(positive=True)`."""

from functools import partial

import numpy as np
from sklearn.linear_model import LinearRegression

from qpbridge.sklearn import ConstrainedLinearRegression
from timing import race, table


def row(rows, features):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, features)) + random.normal(size=(rows, 1))
    y = X @ random.normal(size=features) + random.normal(size=rows)
    models = {"ours": ConstrainedLinearRegression(lb=0), "theirs": LinearRegression(positive=True)}
    seconds = race({name: partial(model.fit, X, y) for name, model in models.items()}, rounds=5)
    difference = abs(models["ours"].coef_ - models["theirs"].coef_).max()
    ratio = seconds["theirs"] / seconds["ours"]
    return (
        f"{rows:,} × {features}",
        f"{1e3 * seconds['ours']:.2f}",
        f"{ratio:.2f}",
        f"{difference:.0e}",
    )


if __name__ == "__main__":
    shapes = ((100, 5), (1000, 20), (1000, 200), (10_000, 50), (100_000, 20), (20_000, 200))
    table(("rows × features", "ms", "ratio", "coefficients differ by"), [row(*s) for s in shapes])
