import numpy as np
import pytest
from scipy.optimize import nnls

import qpbridge as qb
from helpers import assert_optimal


def solved(C, d, **settings):
    solution = qb.solve(qb.LSQ(C, d, lb=0), "nnls", refine=False, **settings)
    assert solution.route == ()
    return solution


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("m", "n", "rank"), [(30, 20, 20), (10, 40, 10), (25, 25, 6), (1, 5, 1)])
def test_residuals_agree_with_scipy(m, n, rank, seed):
    random = np.random.default_rng(seed)
    C = random.standard_normal((m, rank)) @ random.standard_normal((rank, n))
    C[:, 0], C[:, 1] = 0, C[:, 2]
    d = random.standard_normal(m)
    solution = solved(C, d).raise_for_status()
    assert_optimal(qb.LSQ(C, d, lb=0), solution, 1e-10)
    # SciPy's own report of the residual can be too small on rank-deficient matrices.
    reference = np.linalg.norm(C @ nnls(C, d)[0] - d)
    assert np.sqrt(2 * solution.objective) <= reference + 1e-9


def test_degenerate_data():
    assert solved(np.zeros((3, 2)), [1, 2, 3]).x.tolist() == [0, 0]
    assert solved(np.ones((3, 2)), [0, 0, 0]).x.tolist() == [0, 0]
    assert solved(np.empty((0, 2)), []).x.tolist() == [0, 0]


def test_warm_start_and_iteration_limit():
    random = np.random.default_rng(0)
    C, d = random.standard_normal((30, 20)), random.standard_normal(30)
    cold = solved(C, d)
    assert solved(C, d, warm_start=cold).attempts[0].iterations == 0 < cold.attempts[0].iterations
    assert solved(C, d, warm_start=np.ones(20)).x == pytest.approx(cold.x)
    assert solved(C, d, max_iter=2).status == "limit"
