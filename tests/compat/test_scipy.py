"""Differential tests against the installed SciPy."""

import numpy as np
import pytest
import scipy.optimize as theirs
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import qpbridge as qb
from qpbridge.compat import scipy as ours

RANDOM = np.random.default_rng(0)
A, b = RANDOM.standard_normal((20, 8)), RANDOM.standard_normal(20)


@pytest.mark.parametrize(
    "given", [(A, b), (A.tolist(), b[:, None]), (A.astype(int), b), (A[:3], b[:3])]
)
def test_nnls(given):
    (x, norm), (expected, their_norm) = ours.nnls(*given), theirs.nnls(given[0], np.ravel(given[1]))
    assert (x.shape, type(norm), norm) == (
        expected.shape,
        float,
        pytest.approx(their_norm, abs=1e-12),
    )
    assert len(given[0]) < 8 or x == pytest.approx(expected)


@pytest.mark.parametrize("store", [np.array, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize(
    "bounds", [(-np.inf, np.inf), (0, 0.1), theirs.Bounds([-0.1] * 8), ([0] * 8, np.inf)]
)
def test_lsq_linear(store, bounds):
    found, expected = ours.lsq_linear(store(A), b, bounds), theirs.lsq_linear(A, b, bounds, "bvls")
    assert found.keys() == expected.keys()
    for name in ("x", "cost", "fun", "optimality", "active_mask", "success", "status"):
        assert found[name] == pytest.approx(expected[name], abs=1e-9), name
    assert found.unbounded_sol[0] == pytest.approx(expected.unbounded_sol[0], abs=1e-5)


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda m: m.nnls(A, b[1:]), ValueError),
        (lambda m: m.nnls(b, b), ValueError),
        (lambda m: m.nnls(A * np.nan, b), ValueError),
        (lambda m: m.nnls(A, A @ (np.arange(8) - 3.5), maxiter=1), RuntimeError),
        (lambda m: m.lsq_linear(A, b, (1, 0)), ValueError),
        (lambda m: m.lsq_linear(A, b, (0, 1, 2)), ValueError),
        (lambda m: m.lsq_linear(A, b, ([0, 0], 1)), ValueError),
        (lambda m: m.lsq_linear(A, b, method="newton"), ValueError),
        (lambda m: m.lsq_linear(A, b, max_iter=0), ValueError),
    ],
)
@pytest.mark.parametrize("module", [ours, theirs])
def test_exception_types(module, call, error):
    with pytest.raises(error):
        call(module)


def test_constraints_convert():
    rows = [
        theirs.LinearConstraint(np.ones(8), 1, 1),
        theirs.LinearConstraint(sp.csr_array(A[:2]), ub=0),
    ]
    bounds = theirs.Bounds(0, np.full(8, 0.3))
    solution = qb.solve(qb.LSQ(A, b, **ours.constraints(bounds, theirs.Bounds(-1), *rows)))
    rows[1] = theirs.LinearConstraint(A[:2], ub=0)
    expected = theirs.minimize(
        lambda x: 0.5 * np.sum((A @ x - b) ** 2),
        np.zeros(8),
        bounds=bounds,
        constraints=rows,
        tol=1e-13,
    )
    assert solution.x == pytest.approx(expected.x, abs=1e-6)


def test_forms_that_scipy_takes():
    assert ours.lsq_linear([1.0, 2], [5]).fun == pytest.approx([0])
    assert ours.nnls(np.eye(2), [1, -2], 10, atol=1e-9)[0].tolist() == [1, 0]


@pytest.mark.parametrize(("smallest", "lb"), [(1.0, -9.0), (1e-9, -np.inf), (1.0, 0.0)])
def test_a_large_sparse_fit_is_right_whether_or_not_lsmr_solves_it(smallest, lb):
    """The first 300 rows are a diagonal matrix, and the others leave a residual."""
    scales, x = np.append(np.linspace(1, 2, 299), smallest), np.sin(np.arange(300))
    C = sp.vstack([sp.diags_array(scales), sp.csr_array((5, 300))])
    found = ours.lsq_linear(C, np.append(scales * x, np.ones(5)), (lb, np.inf))
    assert found.success
    assert found.x == pytest.approx(x.clip(lb), abs=1e-9)
