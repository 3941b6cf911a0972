"""Cones ‖Dx‖ <= c'x + e with a sparse D and a full c, whose curvature must not become dense."""

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from qpbridge.kernels.finish import second_order


def planted_on_the_surface(n):
    """Return a projection, its x and its multiplier. Whole blocks of Dx are zero."""
    random = np.random.default_rng(n)
    x, d, c = random.normal(size=n), random.uniform(1, 2, n), random.normal(size=n) / n**0.5
    x[n // 4 : n // 2] = 0.0
    radius = np.linalg.norm(d * x)
    z = radius * np.append(1.0, -d * x / radius)
    cone = qb.Cone(sp.diags(d).tocsr(), np.zeros(n), c, radius - c @ x)
    return qb.SOCP(z[0] * c + d * z[1:] - x, [cone], P=sp.eye(n, format="csr")), x, z


@pytest.mark.parametrize("n", [1, 2, 3, 7, 64, 301, 5000])
def test_the_answer_is_exact(n):
    problem, x, z = planted_on_the_surface(n)
    solution = qb.solve(problem).raise_for_status()
    assert solution.x == pytest.approx(x, abs=1e-11)
    assert solution.z_cone == pytest.approx(z, abs=1e-9)


def test_the_curvature_stays_sparse():
    n = 1024
    problem, x, _ = planted_on_the_surface(n)
    solution, on_the_surface = qb.solve(problem), np.ones(1, np.int8)
    arrays, _ = second_order(problem.cones, on_the_surface, solution, problem.cones.matrix)
    B, D = sp.csr_array(arrays, (n, n)), problem.cones.matrix[1:].toarray()
    assert B.nnz <= 10 * n
    unit = D @ x / np.linalg.norm(D @ x)
    expected = D @ (np.eye(n) - np.outer(unit, unit)) @ D  # as τ = ‖Dx‖
    assert abs((B.T @ B).toarray() - expected).max() < 1e-9


@pytest.mark.parametrize("n", [3, 50])
def test_derivatives_match_central_differences(n):
    problem, random = planted_on_the_surface(n)[0], np.random.default_rng(0)
    cones, derivative = problem.cones, qb.differentiate(problem, qb.solve(problem))
    q, matrix, offset = (random.normal(size=shape) for shape in (n, (n + 1, n), n + 1))
    matrix *= cones.matrix.toarray() != 0

    def at(step):
        moved = qb.Cones(cones.matrix + step * matrix, cones.offset + step * offset, n + 1)
        return qb.solve(problem.replace(q=problem.q + step * q, cones=moved)).x

    found = derivative.forward(q=q, cones=qb.Cones(matrix, offset, n + 1))
    assert found == pytest.approx((at(1e-6) - at(-1e-6)) / 2e-6, abs=1e-6)
