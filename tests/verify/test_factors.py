"""The factorisations behind refinement."""

import numpy as np
import pytest
import scipy.sparse as sp

from qpbridge.problem.factors import Bordered


def test_a_bordered_system_has_its_planted_solution():
    random, n = np.random.default_rng(0), 3000
    P = sp.diags_array([-np.ones(n - 1), 3 * np.ones(n), -np.ones(n - 1)], offsets=[-1, 0, 1])
    A = sp.csr_array(random.normal(size=(2, n)))
    K = sp.block_array([[P, A.T], [A, -sp.eye_array(2)]], format="csc")
    solver, x = Bordered.of(sp.csc_matrix(sp.triu(K))), random.normal(size=n + 2)
    assert solver.dense.sum() == 2
    assert solver.solve(K @ x) == pytest.approx(x, abs=1e-10)
    assert Bordered.of(sp.csc_matrix(sp.triu(P))) is None
