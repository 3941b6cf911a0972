"""Sparse data takes memory in proportion to its entries, and bad data gets the right advice."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import qpbridge as qb
from qpbridge.problem.roots import pivoted_root


def peak_of(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def differences(n, order):
    D = sp.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def wide(seed):
    return sp.random_array((380, 400), density=0.02, random_state=np.random.default_rng(seed))


ROOTS = {
    "first differences": differences(300, 1),
    "second differences": differences(600, 2),
    "many blocks": sp.kron(sp.eye_array(50), differences(4, 1)),
    "a grid": sp.vstack(
        [
            sp.kron(differences(20, 1), sp.eye_array(20)),
            sp.kron(sp.eye_array(20), differences(20, 1)),
        ]
    ),
    "nearly singular": sp.vstack([differences(300, 1), 1e-6 * sp.eye_array(300)]),
    **{f"wide {seed}": wide(seed) for seed in range(3)},
}


@pytest.mark.parametrize("name", ROOTS)
def test_the_root_of_a_singular_sparse_matrix(name):
    B = ROOTS[name]
    F, pivots = pivoted_root(P := sp.csr_array(B.T @ B))
    assert abs(F.T @ F - P).max() <= 1e-12 * abs(P).max()
    assert F.shape[0] == len(pivots) == np.linalg.matrix_rank(B.toarray())
    assert not np.tril(F.toarray()[:, pivots], -1).any()


def test_a_roughness_penalty_has_a_sparse_root():
    n = 20_000
    D, x = differences(n, 1), np.sin(np.arange(n))
    cone, peak = peak_of(lambda: qb.Cone.quadratic(D.T @ D, None, 1.0))
    assert np.sum((cone.F @ x) ** 2) == pytest.approx(np.sum(np.diff(x) ** 2))
    assert peak < 2000 * n


def test_a_list_of_sparse_cones():
    count, each = 1500, sp.eye_array(30_000, format="csr")
    picks = [each[2 * k : 2 * k + 2] for k in range(count)]
    cones, peak = peak_of(
        lambda: list(qb.SOCP(np.ones(30_000), [qb.Cone(F, e=1) for F in picks]).cones)
    )
    assert (len(cones), cones[7].c.shape, cones[7].c.any()) == (count, (30_000,), False)
    assert peak < 10_000 * count


def test_the_derivative_of_a_tall_regression_needs_no_square_of_its_rows():
    random, rows = np.random.default_rng(0), 6000
    dummies = np.eye(40)[random.integers(40, size=rows)][:, 1:]
    C = np.c_[random.integers(2010, 2025, rows), np.ones(rows), dummies]
    problem = qb.LSQ(C, random.normal(size=rows), lb=-1e6)
    derivative, peak = peak_of(lambda: qb.differentiate(problem, qb.solve(problem)))
    assert derivative.forward(d=C[:, 2]) == pytest.approx(np.eye(41)[2], abs=1e-5)
    assert peak < 20 * C.nbytes


def test_a_frame_of_numbers_and_dummies():
    frame = pd.get_dummies(pd.DataFrame({"area": [1.5, 2.5], "district": ["a", "b"]}))
    assert qb.LSQ(frame, [1, 2]).C.tolist() == [[1.5, 1, 0], [2.5, 0, 1]]


def test_an_operator_and_a_dict_get_advice():
    with pytest.raises(qb.ProblemError, match=r"C is a linear operator.*dense or sparse matrix"):
        qb.LSQ(aslinearoperator(np.eye(2)), [1, 2])
    with pytest.raises(qb.ProblemError, match=r"lb is a dict; pass an array"):
        qb.LSQ(np.eye(2), [1, 2], lb={"tv": 0})
