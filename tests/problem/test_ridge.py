"""A ridge that is a vector or a matrix."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import assert_same_problem, dense
from qpbridge.sklearn import ConstrainedLinearRegression

RANDOM = np.random.default_rng(0)
C, D, W = RANDOM.normal(size=(7, 4)), RANDOM.normal(size=7), RANDOM.uniform(1, 2, 7)
ROUGH = np.diff(np.eye(4), 2) @ np.diff(np.eye(4), 2).T
RIDGES = pytest.mark.parametrize(
    "ridge",
    [np.array([0, 1, 2, 3.0]), np.zeros(4), ROUGH, sp.csr_array(ROUGH)],
    ids=["vector", "zeros", "dense", "sparse"],
)


def matrix(ridge):
    return dense(ridge) if ridge.ndim == 2 else np.diag(ridge)


def exact(ridge, d=D, X=C, weights=W):
    return np.linalg.solve(X.T * weights @ X + matrix(ridge), X.T @ (weights * d))


@RIDGES
@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
@pytest.mark.parametrize("backend", ["auto", "osqp", "nnls", "projected_cg"])
def test_solves_steps_and_batches(backend, storage, ridge):
    problem = qb.LSQ(storage(C), D, lb=-9, weights=W, ridge=ridge)
    solution, x = qb.solve(problem, backend), exact(ridge)
    assert solution.x == pytest.approx(x)
    assert solution.objective == pytest.approx((W @ (C @ x - D) ** 2 + x @ matrix(ridge) @ x) / 2)
    prepared = qb.prepare(problem, backend)
    for scale in (1.0, 2.0, 2.0, 1.0):
        assert prepared.solve(d=scale * D).x == pytest.approx(scale * x)
        assert prepared.solve(ridge=scale * ridge).x == pytest.approx(exact(scale * ridge))
    assert qb.solve_batch(problem, backend, d=[D, -D]).x == pytest.approx(np.array([x, -x]))
    stack = [dense(ridge), 3 * dense(ridge)]
    assert qb.solve_batch(problem, backend, ridge=stack).x[1] == pytest.approx(exact(3 * ridge))


@RIDGES
def test_derivatives(ridge):
    problem, loss = qb.LSQ(C, D, weights=W, ridge=ridge), np.array([1.0, -2, 0, 3])
    derivative, change = (
        qb.differentiate(problem, qb.solve(problem)),
        ROUGH if ridge.ndim == 2 else loss,
    )
    expected = -np.linalg.solve(C.T * W @ C + matrix(ridge), matrix(change) @ exact(ridge))
    assert derivative.forward(ridge=change) == pytest.approx(expected)
    assert (dense(derivative.backward(loss)["ridge"]) * change).sum() == pytest.approx(
        loss @ expected
    )


@RIDGES
def test_files(ridge, tmp_path):
    problem = qb.LSQ(C, D, weights=W, ridge=ridge)
    assert_same_problem(pickle.loads(pickle.dumps(problem)), problem, storage=True)
    for extension in ("json", "npz", "mat", "mps", "lp"):
        qb.write(problem, file := tmp_path / f"fit.{extension}")
        assert qb.solve(qb.read(file)).x[:4] == pytest.approx(exact(ridge), abs=1e-7)
        if extension in ("json", "npz", "mat"):
            assert_same_problem(qb.read(file), problem, storage=True)
    qb.write(problem.replace(ridge=2), tmp_path / "plain.json")
    versions = [
        json.loads((tmp_path / f"{k}.json").read_text())["version"] for k in ("fit", "plain")
    ]
    assert versions == [2, 1]


@RIDGES
@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_the_estimator_leaves_the_intercept_alone(storage, ridge):
    found = ConstrainedLinearRegression(ridge=ridge).fit(storage(C), D, W)
    expected = exact(np.pad(matrix(ridge), (0, 1)), X=np.c_[C, np.ones(7)])
    assert [*found.coef_, found.intercept_] == pytest.approx(expected)


def test_the_estimator_takes_it_by_name():
    X, names = pd.DataFrame(C, columns=list("abcd")), list("abcd")
    shuffled = pd.DataFrame(ROUGH, names, names).loc[list("cadb"), list("dbac")]
    for ridge, same in (({"c": 2.0}, np.array([0, 0, 2.0, 0])), (shuffled, ROUGH)):
        found = ConstrainedLinearRegression(ridge=ridge, fit_intercept=False).fit(X, D, W)
        assert found.coef_ == pytest.approx(exact(same))


@pytest.mark.parametrize(
    ("ridge", "words"),
    [
        ([1, 2], "ridge has 2 entries"),
        ([1, 1, -1, 1], r"ridge\[2\] is -1"),
        (-ROUGH, "ridge"),
        ([1, np.nan, 1, 1], "NaN"),
        (np.ones((4, 3)), "ridge"),
    ],
)
def test_a_bad_one_is_named(ridge, words):
    with pytest.raises(qb.ProblemError, match=words):
        qb.solve(qb.LSQ(C, D, ridge=ridge))
