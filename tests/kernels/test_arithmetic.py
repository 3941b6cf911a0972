from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from qpbridge.kernels.data import finite_copy, product, total, transposed_terms


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_compensated_sums_survive_cancellation(store):
    random = np.random.default_rng(0)
    M, x = random.standard_normal((7, 7)), random.standard_normal(7)
    rounded = -(M @ x + M.T @ x)
    exact = np.vectorize(Fraction)
    expected = (exact(M) + exact(M).T) @ exact(x) + exact(rounded)
    found = total([rounded], [(store(M), x)], [(store(M), x)])
    np.testing.assert_allclose(found, expected.astype(float), rtol=1e-12, atol=0)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize("columns", range(1, 10))
def test_products_and_their_terms(store, columns):
    random = np.random.default_rng(columns)
    M, x, y = (random.integers(-5, 6, shape) * 1.0 for shape in ((3, columns), columns, 3))
    np.testing.assert_array_equal(product(store(M), x), [M @ x, abs(M) @ abs(x)])
    np.testing.assert_array_equal(transposed_terms(store(M), y), abs(M.T) @ abs(y))


@pytest.mark.parametrize("x", [np.ones(3), np.ones(4)[::2], np.ones(2, dtype=int), [1.0, 1.0]])
def test_kernels_refuse_arrays_that_they_would_misread(x):
    with pytest.raises(TypeError):
        product(np.eye(2), x)


@pytest.mark.parametrize("value", [np.nan, -np.nan, np.inf, -np.inf, 1.79e308, -5e-324, -0.0])
def test_the_finiteness_scan(value):
    assert (finite_copy(np.array([1.0, value, 2.0]), 1) is not None) == np.isfinite(value)
