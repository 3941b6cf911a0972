"""Backends keep their options, clocks, threads and signals to themselves."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import piqp
import pytest
import scipy.sparse as sp

import qpbridge as qb


def chain(n, seed=0):
    P = sp.diags_array([-np.ones(n - 1), 2.01 * np.ones(n), -np.ones(n - 1)], offsets=[-1, 0, 1])
    return qb.QP(P, np.random.default_rng(seed).normal(size=n), lb=-1, ub=1)


@pytest.mark.parametrize("n", [10, 200])
@pytest.mark.parametrize(
    ("backend", "options"),
    [("osqp", {"rho": 0.2}), ("clarabel", {"max_step_fraction": 0.9}), ("piqp", {"tau": 0.9})],
)
def test_an_option_leaves_refinement_on(backend, options, n):
    solution = qb.solve(chain(n), backend, options={backend: options}).raise_for_status()
    assert max(solution.residuals) < 1e-12


@pytest.mark.parametrize("backend", ["osqp", "clarabel", "piqp"])
def test_a_cap_among_the_options_ends_the_work(backend):
    solution = qb.solve(chain(200), backend, options={backend: {"max_iter": 2}})
    assert (solution.status, len(solution.attempts)) == ("limit", 1)


@pytest.mark.parametrize("method", ["dense_cholesky", "sparse_ldlt"])
@pytest.mark.parametrize("n", [4, 200])
def test_piqp_takes_any_of_its_kkt_solvers(method, n):
    options = {"piqp": {"kkt_solver": getattr(piqp.KKTSolver, method)}}
    assert qb.solve(chain(n), "piqp", options=options).status == "optimal"


def test_osqp_starts_cold_when_told_to():
    problem = chain(200)
    start = qb.solve(problem)

    def iterations(**settings):
        return qb.solve(problem, "osqp", **settings).attempts[0].iterations

    cold = iterations(warm_start=start, options={"osqp": {"warm_starting": False}})
    assert iterations(warm_start=start) < cold == iterations()


def test_overlapping_osqp_solves_leave_ctrl_c_alive():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda seed: qb.solve(chain(2000, seed), "osqp"), range(12)))
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)


FORKING = """
import os, signal
import numpy as np, qpbridge as qb

random = np.random.default_rng(0)
problem = qb.SOCP(random.normal(size=300), [qb.Cone(random.normal(size=(300, 300)), None, None, 1)])
qb.solve(problem, "clarabel")
if os.fork() == 0:
    signal.alarm(60)  # ends a child that hangs
    print(qb.solve(problem, "clarabel").status, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_use_clarabel():
    ran = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, check=True)
    assert ran.stdout.split() == [b"optimal"]
