"""The sparse LDL' factorisation behind refinement."""

import numpy as np
import pytest
import scipy.sparse as sp

from qpbridge.problem.factors import analysed, sparse_ldl
from qpbridge.problem.matrices import gram, sparse
from qpbridge.problem.roots import square_root


def mesh(side):
    line = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse(sp.kronsum(line, line))


def bordered(random):
    A = sp.csr_array(random.normal(size=(2, 2500)))
    return sparse(sp.block_array([[mesh(50), A.T], [A, -sp.eye_array(2)]]))


def quasi_definite(random):
    n, m = random.integers(1, 400, 2)
    B, A = (sp.random(k, n, min(1, random.uniform(0, 6) / n), random_state=random) for k in (n, m))
    return sparse(sp.block_array([[B.T @ B + sp.eye_array(n), A.T], [A, -sp.eye_array(m)]]))


@pytest.mark.parametrize(("make", "count"), [(bordered, 1), (quasi_definite, 40)])
def test_it_finds_a_planted_solution(make, count):
    random = np.random.default_rng(0)
    for K in (make(random) for _ in range(count)):
        x = random.normal(size=K.shape[0])
        for given in (K, sp.tril(K)):
            assert sparse_ldl(given).solve(K @ x) == pytest.approx(x, abs=1e-9)


def test_the_fill_on_a_mesh_is_below_that_of_nested_dissection():
    """George (1973) counts 31/4 n² log₂ n entries on an n × n mesh, and a band has n³."""
    assert analysed(mesh(128)).entries < 31 / 4 * 128**2 * 7 < 128**3


def test_a_tree_has_no_fill():
    parents = np.random.default_rng(0).integers(0, np.arange(1, 2000))
    links = sp.csr_array((np.ones(1999), (np.arange(1, 2000), parents)), shape=(2000, 2000))
    assert analysed(sparse(links + sp.eye_array(2000))).entries == 1999


def test_a_filled_block_is_dense_and_gives_a_square_root():
    C = sparse(sp.random(900, 600, 0.01, random_state=0) + sp.eye_array(900, 600))
    P = gram(C)
    assert abs(P - C.T @ C).max() < 1e-14
    assert (P != P.T).nnz == 0
    assert analysed(P).dense_order > 100
    F = square_root(P)
    assert abs(F.T @ F - P).max() < 1e-12
    assert not analysed(P).factor(P, 0.0)  # a deadline that has passed


def test_a_zero_pivot_is_reported():
    assert sparse_ldl(np.array([[0.0, 1], [1, 0]])) is None
