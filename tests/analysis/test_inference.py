"""Standard errors, against NIST, statsmodels, plain formulas and simulation."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import qpbridge as qb
from helpers import public_data

RANDOM = np.random.default_rng(0)
C = np.c_[np.ones(60), RANDOM.normal(size=(60, 3)) * [1, 100, 0.01]]
D = C @ [1, 2, 0.03, -40] + RANDOM.normal(size=60) * (1 + abs(C[:, 1]))
W = RANDOM.uniform(0.5, 2, 60)


def fitted(problem, cov="classical", **more):
    return qb.inference(problem, qb.solve(problem), cov, **more)


@pytest.mark.parametrize(
    "name",
    [
        "Filip",
        "Longley",
        "NoInt1",
        "NoInt2",
        "Norris",
        "Pontius",
        *(f"Wampler{k}" for k in range(1, 6)),
    ],
)
def test_nist(name):
    lines = (public_data("nist") / f"{name}.dat").read_text().splitlines()
    certified = [float(line.split()[2]) for line in lines[:60] if re.match(r"\s*B\d+ ", line)]
    y, *x = np.loadtxt(lines[60:]).T
    X = np.vander(x[0], len(certified), increasing=True)
    X = np.c_[np.ones(len(y)), *x] if name == "Longley" else x[0] if "NoInt" in name else X
    zero = 0.0 if any(certified) else 1e-13
    assert fitted(qb.LSQ(X, y)).stderr == pytest.approx(certified, rel=1e-6, abs=zero)


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
@pytest.mark.parametrize("weights", [None, W])
@pytest.mark.parametrize(("cov", "theirs"), [("classical", "nonrobust"), ("HC1", "HC1")])
def test_statsmodels(cov, theirs, weights, storage):
    linear = pytest.importorskip("statsmodels.regression.linear_model")
    expected = linear.WLS(D, C, 1.0 if weights is None else weights).fit(cov_type=theirs)
    fit = fitted(qb.LSQ(storage(C), D, weights=weights, lb=-1e3), cov)
    assert fit.covariance == pytest.approx(expected.cov_params(), rel=1e-9)
    assert fit.edf == 4


@pytest.mark.parametrize(
    "ridge", [0.0, 3.0, [0, 5, 5, 1e-3], np.diff(np.eye(4)) @ np.diff(np.eye(4)).T]
)
@pytest.mark.parametrize("weights", [W, np.diag(W) + 0.01])
def test_the_formula_with_active_constraints(weights, ridge):
    problem = qb.LSQ(
        C,
        D,
        G=[[1, 1, 0, 0], [1, 0, 0, 0]],
        h=[1, 50],
        ub=[9, 9, 0.01, 1e3],
        weights=weights,
        ridge=ridge,
    )
    fit, r = fitted(problem), C @ qb.solve(problem).x - D
    Z = la.null_space([[1, 1, 0, 0], [0, 0, 1, 0]])
    V, R = (
        M if np.ndim(M) == 2 else np.diag(M * np.ones(k)) for M, k in ((weights, 60), (ridge, 4))
    )
    inverse = Z @ la.inv(Z.T @ (C.T @ V @ C + R) @ Z) @ Z.T
    edf = np.trace(inverse @ C.T @ V @ C)
    expected = r @ V @ r / (60 - edf) * inverse @ C.T @ V @ C @ inverse
    assert fit.covariance == pytest.approx(expected, rel=1e-7, abs=1e-12)
    assert (fit.edf, fit.gcv) == pytest.approx((edf, 60 * (r @ V @ r) / (60 - edf) ** 2))


@pytest.mark.parametrize("cov", ["classical", "HC1"])
def test_intervals_cover_the_truth(cov):
    random, truth, covered = np.random.default_rng(1), np.array([1.0, 2, 3]), []
    X = np.c_[np.ones(200), random.normal(size=(200, 2))]
    for _ in range(600):
        noise = random.normal(size=200) * (1 + abs(X[:, 1]) * (cov == "HC1"))
        problem = qb.LSQ(X, X @ truth + noise, lb=0, G=[0, 1, -1], h=0)
        solution = qb.solve(problem)
        covered.append(abs(solution.x - truth) < 1.96 * qb.inference(problem, solution, cov).stderr)
    assert 0.93 <= np.mean(covered) <= 0.97


def test_the_table_marks_what_is_fixed_and_what_is_not_determined():
    X = pd.DataFrame(C, columns=["one", "dose", "age", "size"]).assign(
        low=C[:, 1] < 0, high=C[:, 1] >= 0
    )
    fit = fitted(qb.LSQ(X, D, ub=[np.inf, 1, *[np.inf] * 4]))
    notes = {line.split()[0]: line.split("|")[-1].strip() for line in str(fit).splitlines()[2:8]}
    flat = dict.fromkeys(["one", "low", "high"], "not determined by the data")
    assert notes == {"dose": "fixed by a constraint", "age": "", "size": ""} | flat
    assert np.isnan(fit.stderr).tolist() == [True, False, False, False, True, True]
    assert (fit.stderr[1], fit.edf) == (0, 4)
    assert "conditional on the active set" in " ".join(str(fit).split())


def test_rows_without_weight_do_not_count_and_an_exact_fit_has_no_errors():
    fit = fitted(qb.LSQ(C, D, weights=np.arange(60) < 30))
    assert fit.stderr == pytest.approx(fitted(qb.LSQ(C[:30], D[:30])).stderr)
    assert np.isnan(fitted(qb.LSQ(C[:4], D[:4])).stderr).all()
    assert list(fitted(qb.LSQ(C, D, lb=1, ub=1)).stderr) == [0] * 4


@pytest.mark.parametrize("cov", ["classical", "HC1"])
def test_the_bootstrap_agrees_where_no_constraint_is_near_and_keeps_to_them_all(cov):
    fit = fitted(qb.LSQ(C, D, weights=W), cov)
    draws = fit.bootstrap(2000, seed=0)
    assert draws.std(axis=0) == pytest.approx(fit.stderr, rel=0.06)
    assert (fit.bootstrap(5, seed=1) == fit.bootstrap(5, seed=1)).all()
    bound = np.append(draws[:, 0].mean() + 0.05, [np.inf] * 3)
    on_it = fitted(qb.LSQ(C, D, ub=bound, weights=W, ridge=[0, 0, 1, 0]), cov).bootstrap(
        400, seed=0
    )[:, 0]
    assert on_it.max() == bound[0]
    assert 0.2 < np.mean(on_it == bound[0]) < 0.7


@pytest.mark.parametrize("X", [C, np.c_[C, C[:, 0]]])
def test_a_reduced_fit_needs_its_number_of_rows_also_from_a_file(X, tmp_path):
    qb.write(qb.lsq_from_chunks([(X[:30], D[:30]), (X[30:], D[30:])]), tmp_path / "fit.json")
    problem = qb.read(tmp_path / "fit.json")
    for more in ({}, {"cov": "HC1", "rows": 60}):
        with pytest.raises(qb.ProblemError, match="reduced to n \\+ 1 rows"):
            fitted(problem, **more)
    fit = fitted(problem, rows=60)
    assert fit.stderr == pytest.approx(fitted(qb.LSQ(X, D)).stderr, nan_ok=True)
    with pytest.raises(qb.ProblemError, match="no residuals"):
        fit.bootstrap(9)


def test_what_is_refused():
    fit = qb.LSQ(C, D)
    for problem, cov, words in (
        (qb.LSQ(sp.eye(3001), np.ones(3001)), "HC1", "only for up to 3000"),
        (qb.QP([[1]], [1]), "HC1", "needs the rows of an LSQ"),
        (fit, "HC3", "cov must be"),
        (fit.replace(lb=2, ub=1), "HC1", "only an optimal solution"),
    ):
        with pytest.raises(qb.Error, match=words):
            fitted(problem, cov)
    with pytest.raises(qb.ProblemError, match="not that of this problem"):
        qb.inference(fit, qb.solve(fit.replace(d=-D)))


@pytest.mark.parametrize("backend", ["nnls", "clarabel", "highs"])
def test_a_bound_that_another_minimiser_leaves_fixes_nothing(backend):
    x = np.arange(8.0)
    problem = qb.LSQ(np.c_[x, x, np.ones(8)], 2 * x - 5 + np.cos(x), lb=0)
    fit = qb.inference(problem, qb.solve(problem, backend))
    assert fit.stderr == pytest.approx([np.nan, np.nan, 0], nan_ok=True)
    assert fit.edf == 1


def test_the_bootstrap_of_a_ridge_is_centred_on_the_estimate():
    problem = qb.LSQ(C, D, ridge=100)
    fit, x = fitted(problem), qb.solve(problem).x
    assert (abs(fit.bootstrap(1000, seed=0).mean(axis=0) - x) < 0.15 * fit.stderr).all()
    with pytest.raises(qb.ProblemError, match="seed must be"):
        fit.bootstrap(5, seed=-1)


def test_robust_errors_need_independent_rows():
    diagonal, plain = (fitted(qb.LSQ(C, D, weights=each), "HC1") for each in (np.diag(W), W))
    assert diagonal.stderr == pytest.approx(plain.stderr)
    with pytest.raises(qb.ProblemError, match="independent rows"):
        fitted(qb.LSQ(C, D, weights=np.eye(len(D)) + 0.1), "HC1")
