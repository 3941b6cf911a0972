"""The compiled rearrangements, against SciPy's own."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from qpbridge.problem import matrices as mx


def same(found, expected):
    found.check_format(full_check=True)
    assert found.has_canonical_format
    assert np.array_equal(pickle.loads(pickle.dumps(found)).toarray(), expected)
    assert found.nnz == np.count_nonzero(expected)


@pytest.mark.parametrize("seed", range(10))
def test_rearranged_matrices_are_ordinary_scipy_matrices(seed):
    random = np.random.default_rng(seed)
    m, n = random.integers(1, 7, 2)
    D, E = (random.integers(-2, 3, (k, n)) * (random.random((k, n)) < 0.5) * 1.0 for k in (m, n))
    S, rows, signs = mx.sparse(D), random.integers(0, m, 5), random.choice([-1.0, 1.0], m + n)
    same(S, D)
    same(mx.transpose(S), D.T)
    same(mx.take_rows(S, rows), D[rows])
    same(mx.take_columns(S, slice(1, None)), D[:, 1:])
    same(mx.stack([S, E]), np.vstack([D, E]))
    same(mx.csc_stack([S, E], signs), signs[:, None] * np.vstack([D, E]))
    for square in (E, mx.sparse(E)):
        same(mx.csc_copy(square, upper=True), np.triu(E))
        assert type(mx.csc_copy(square)) is sp.csc_matrix
    assert np.array_equal(mx.transposed_times(S, signs[:m]), signs[:m] @ D)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_array, sp.csr_matrix, sp.csc_matrix])
def test_compressed_input_is_copied_whether_or_not_it_is_clean(kind):
    D = np.array([[1.0, 0, 2], [0, 3, 4]])
    clean, untidy = kind(D), kind(D)
    untidy.data[0], D[0, 0] = 0.0, 0.0
    problem = qb.QP(None, np.zeros(3), untidy, 0, clean, 0)
    clean.data[:] = untidy.data[:] = 9.0
    same(problem.G, D)
    same(problem.A, [[1, 0, 2], [0, 3, 4]])
