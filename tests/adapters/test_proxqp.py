import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import assert_farkas, assert_optimal, assert_ray
from qpbridge.extend import Request
from qpbridge.planning import registry
from qpbridge.testing import planted
from qpbridge_adapters.proxqp import PAUSE_AFTER

proxqp = pytest.importorskip("proxsuite").proxqp

PROXQP, REQUEST = registry.load("proxqp"), Request(accuracy=1e-9)
SOLVERS = [(3, proxqp.dense.QP), (200, proxqp.sparse.QP)]


def chain(n, **changes):
    """Fit a sequence whose steps are at most 1/2. The rows are of unequal size."""
    sizes = 3.0 ** (np.arange(n - 1) % 3)
    G = sp.diags_array([-sizes, sizes], offsets=[0, 1], shape=(n - 1, n))
    return qb.QP(sp.eye_array(n), -3 * np.sin(np.arange(n)), G, sizes / 2).replace(**changes)


@pytest.mark.parametrize(("n", "kind"), SOLVERS)
def test_density_chooses_the_solver_and_new_vectors_reuse_it(n, kind):
    problem = chain(n)
    solver = PROXQP.set_up(problem, REQUEST)
    assert isinstance(solver, kind)
    first = PROXQP.run(solver, problem, REQUEST)
    other = problem.replace(q=-problem.q, h=2 * problem.h)
    for request in (REQUEST, Request(accuracy=1e-9, start=first.point)):
        assert PROXQP.update(solver, other, request)
        assert_optimal(other, PROXQP.run(solver, other, request).point)
    assert_optimal(problem, first.point)


@pytest.mark.parametrize("step", [1.0, 2.0, 7.0])
@pytest.mark.parametrize("n", [3, 8, 200])
def test_diverging_iterates_give_a_certificate(n, step):
    problem = chain(n, A=np.eye(n)[1] - np.eye(n)[0], b=step)
    outcome = PROXQP.solve(problem, REQUEST)
    assert outcome.status == "infeasible"
    assert_farkas(problem, outcome.point, 1e-5)
    problem = chain(n, P=None, q=np.ones(n))
    outcome = PROXQP.solve(problem, REQUEST)
    assert outcome.status == "unbounded"
    assert_ray(problem, outcome.point.x, 1e-5)


def test_a_time_limit_stops_it_at_the_next_pause():
    request = Request(accuracy=1e-300, time_limit=1e-9)
    outcome = PROXQP.solve(planted("qp").problem, request)
    assert (outcome.status, outcome.iterations) == ("limit", PAUSE_AFTER)


def test_max_iter_counts_across_pauses():
    request = Request(accuracy=1e-300, max_iter=PAUSE_AFTER + 3)
    outcome = PROXQP.solve(planted("qp").problem, request)
    assert (outcome.status, outcome.iterations) == ("limit", PAUSE_AFTER + 3)


def test_step_sizes_are_options():
    request = Request(accuracy=1e-9, options={"rho": 1e-4, "mu_in": 0.5})
    info = PROXQP.set_up(chain(3), request).results.info
    assert (info.rho, info.mu_in) == (1e-4, 0.5)


def test_auto_leaves_it_out():
    assert "proxqp" not in registry.automatic()
