"""Our LDL' and LU, against dense NumPy."""

from math import inf

import numpy as np
import pytest

from qpbridge.kernels.sparse import SparseLDL, SparseLU
from qpbridge.problem.matrices import from_rows, sparse

# On both sides of a panel of the dense block, which has 48 columns.
ORDERS = [1, 2, 3, 7, 47, 48, 49, 97, 200]


def thin(random, rows, columns, density):
    return random.standard_normal((rows, columns)) * (random.random((rows, columns)) < density)


@pytest.mark.parametrize("density", [0.02, 0.2, 1.0])
@pytest.mark.parametrize("order", ORDERS)
def test_ldl_multiplies_back_and_solves(order, density):
    random = np.random.default_rng(order)
    n = (order + 1) // 2
    B, A = thin(random, n, n, density), thin(random, order - n, n, density)
    K = np.block([[B.T @ B + np.eye(n), A.T], [A, -np.eye(order - n)]])
    lower = sparse(np.tril(K))
    factors = SparseLDL(lower, order / 2)
    for shifts in (None, np.sign(K.diagonal()) * random.random(order)):  # the analysis serves both
        assert factors.factor(lower, inf, shifts)
        shifted = K + np.diag(np.zeros(order) if shifts is None else shifts)
        columns, block = factors.factors()
        first, L = order - len(block), np.eye(order)
        L[:, :first] += from_rows(columns, order).toarray().T
        L[first:, first:] = block
        ordered = shifted[factors.sequence][:, factors.sequence]
        assert L * factors.pivots @ L.T == pytest.approx(ordered, abs=1e-9)
        assert (factors.pivots > 0).sum() == (np.linalg.eigvalsh(shifted) > 0).sum()
        right = random.standard_normal(order)
        assert factors.solve(right) == pytest.approx(np.linalg.solve(shifted, right), abs=1e-9)


@pytest.mark.parametrize("density", [0.02, 0.2, 1.0])
@pytest.mark.parametrize("order", ORDERS)
def test_lu_pivots_in_any_sequence(order, density):
    random = np.random.default_rng(order)
    K = thin(random, order, order, density)
    K, right = K + K.T + 3 * np.eye(order)[::-1], random.standard_normal(order)
    factors = SparseLU(random.permutation(order).astype(np.int32), inf)
    assert factors.factor_independent(sparse(K)).all()
    expected = np.linalg.solve(K, right)
    assert factors.solved(right) == pytest.approx(expected, abs=1e-8 * abs(expected).max())


@pytest.mark.parametrize("order", ORDERS[2:])
def test_lu_finds_the_rank_and_solves_on_the_independent_part(order):
    random = np.random.default_rng(order)
    rank = order - order // 3
    copies = np.eye(rank)[random.permutation(np.append(np.arange(rank), np.arange(order - rank)))]
    B = thin(random, rank, rank, 0.1)
    K = copies @ (B.T @ B + np.eye(rank)) @ copies.T
    factors = SparseLU(np.arange(order, dtype=np.int32), inf, 1e-10)
    chosen = factors.factor_independent(sparse(K))
    assert chosen.sum() == np.linalg.matrix_rank(K) == rank
    right = K @ random.standard_normal(order)
    found = factors.solved(right)
    assert not found[~chosen].any()
    assert K @ found == pytest.approx(right, abs=1e-8)


def test_lu_keeps_to_its_limits():
    K, sequence = sparse(np.eye(60) + 1), np.arange(60, dtype=np.int32)
    assert SparseLU(sequence, 100).factor_independent(K) is None
    assert SparseLU(sequence, inf, most_work=100).factor_independent(K) is None
    with pytest.raises(ValueError, match="no permutation"):
        SparseLU(0 * sequence, inf)
