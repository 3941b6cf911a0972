import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from qpbridge.problem.roots import square_root


def with_eigenvalues(values, seed=0):
    Q = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(values),) * 2))[0]
    return (Q * values) @ Q.T


def laplacian(n, shift=0.0):
    """Squared, so that it is not diagonally dominant. Its eigenvalues fill [shift, 16 + shift)."""
    D = sp.diags_array([np.ones(n - 1), -np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n))
    return (D.T @ D) @ (D.T @ D) + shift * sp.eye_array(n)


def traits(P):
    return qb.QP(P, None).traits


@pytest.mark.parametrize("seed", range(40))
def test_a_singular_matrix_is_never_called_definite(seed):
    random = np.random.default_rng(seed)
    n = int(random.integers(3, 30))
    rank = n - int(random.integers(1, 3))
    B = random.standard_normal((rank, n)) * 2.0 ** random.integers(-20, 21, n)
    assert (traits(B.T @ B).definiteness, traits(B.T @ B).rank) == ("PSD", rank)
    assert qb.LSQ(np.vstack([B, B]), np.ones(2 * rank)).traits.rank == rank


def test_units_do_not_change_definiteness():
    found = traits(np.diag([1e-12, 1.0, 1e12]))
    assert (found.definiteness, found.rank, found.condition) == ("PD", 3, 1)


@pytest.mark.parametrize("digits", [2, 6, 10, 12])
def test_the_condition_of_least_squares_is_measured_past_the_normal_equations(digits):
    found = qb.LSQ(with_eigenvalues(np.logspace(0, -digits, 8)), np.ones(8)).traits
    assert found.definite
    assert abs(np.log10(found.condition) - 2 * digits) <= 2


@pytest.mark.parametrize(
    ("P", "expected"),
    [
        (sp.eye_array(5000), "PD"),
        (laplacian(5000, 1e-3), "PD"),
        (laplacian(5000), "PSD"),
        (laplacian(5000, -1e-6), "PSD"),
        (sp.block_diag([laplacian(300, 1.0), sp.csr_array((5, 5))]), "PSD"),
    ],
)
def test_sparse_definiteness(P, expected):
    assert traits(P).definiteness == expected


@pytest.mark.parametrize(
    "P",
    [
        [[1, 1.01], [1.01, 1]],
        [[0, 1], [1, 0]],
        [[1, 1e-3], [1e-3, 0]],
        np.diag([1e6, -1e-3]),
        -np.eye(2) * 1e-30,
        with_eigenvalues([1, 1, -1e-3]),
        laplacian(5000, -1e-2),
    ],
)
@pytest.mark.parametrize("call", [qb.solve, qb.plan, qb.compare, lambda p: qb.check(p, 0 * p.q)])
def test_negative_curvature_is_an_error(P, call):
    with pytest.raises(qb.NonConvexError, match=r"eigenvalue.*-\d.*negate the objective"):
        call(qb.QP(P, None, lb=-1, ub=1))


def test_negative_curvature_from_printing_is_accepted_and_mentioned():
    P = with_eigenvalues([2, 1, -1e-7])
    solution = qb.solve(qb.QP(P, np.ones(3), lb=-1, ub=1))
    assert solution.status == "optimal"
    assert "negative curvature" in solution.message


def test_sizes_are_counted():
    G = sp.csr_array([[1, 0], [0, 0], [1, 1], [0, 1]])
    found = qb.QP(np.eye(2), None, G, [1, 1, np.inf, 2], lb=[0, 1], ub=[np.inf, 1],
                  h_lower=[0, -np.inf, -np.inf, 2]).traits  # fmt: skip
    assert (found.variables, found.inequalities, found.two_sided, found.fixed_rows) == (2, 4, 2, 1)
    assert (found.bounds, found.fixed_variables, found.idle_rows) == (3, 1, 2)
    assert (found.sparse, found.constraint_entries) == (True, 4)


@pytest.mark.parametrize(
    ("W", "rank"),
    [
        (with_eigenvalues([3, 2, 1, 0]), 3),
        (laplacian(30, 1.0), 30),
        (sp.block_diag([laplacian(6), [[2.0]], [[0.0]], laplacian(4)]), 9),
    ],
)
def test_square_roots(W, rank):
    P = qb.QP(W, None).P
    F = square_root(P)
    assert (F.shape[0], sp.issparse(F)) == (rank, sp.issparse(W))
    assert abs(F.T @ F - P).max() < 1e-13
