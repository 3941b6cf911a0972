import os
import signal
from concurrent.futures import Executor

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster
from scipy.optimize import nnls

import qpbridge as qb

RANDOM = np.random.default_rng(0)
C, d = RANDOM.standard_normal((1000, 8)), RANDOM.standard_normal(1000)
X, RESIDUAL = nnls(C, d)


def assert_same_fit(problem):
    solution = qb.solve(problem)
    assert problem.C.shape == (9, 8)
    assert [*solution.x, solution.objective] == pytest.approx([*X, RESIDUAL**2 / 2], abs=1e-11)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize("cuts", [[], [3, 3, 500], range(7, 1000, 7)])
def test_blocks_of_any_height(cuts, store):
    blocks = zip(map(store, np.split(C, cuts)), np.split(d, cuts), strict=True)
    assert_same_fit(qb.lsq_from_chunks(blocks, lb=0))


def test_dask_arrays_with_unlike_chunks():
    arrays = da.from_array(C, (90, 3)), da.from_array(d, 400)
    assert_same_fit(qb.lsq_from_chunks(*arrays, lb=0))
    assert_same_fit(qb.lsq_from_chunks(arrays, lb=0))


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([], "no blocks"),
        ([(C, d), (C[:, 1:], d)], "block 1: C has 7 columns but the first block has 8"),
        ([(C, d), (C, d), (C, d * np.nan)], r"block 2: d\[0\] is NaN"),
        ([C], "block 0: expected a pair"),
        (da.from_array(C), "or two Dask arrays"),
    ],
)
def test_bad_blocks(blocks, message):
    with pytest.raises(qb.ProblemError, match=message):
        qb.lsq_from_chunks(blocks)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


def die_once(marker):
    """Kill the worker that runs this, the first time."""
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
class TestOnACluster:
    def test_a_batch_survives_a_killed_worker(self, client, tmp_path):
        marker, inner, die = tmp_path / "killed", client.get_executor(), self.portable(client)

        class Fatal(Executor):
            submitted = 0

            def submit(self, function, *arguments):
                self.submitted += 1
                fatal = self.submitted == 4
                return inner.submit(lambda: (fatal and die(marker), function(*arguments))[1])

        targets = d * np.linspace(1, 2, 64)[:, None]
        for executor in (Fatal(), client):
            batch = qb.solve_batch(qb.LSQ(C, d, lb=0), d=targets, executor=executor)
            np.testing.assert_allclose(batch.x, X * np.linspace(1, 2, 64)[:, None], atol=1e-12)
        assert marker.exists()

    def test_a_reduction_survives_a_killed_worker(self, client, tmp_path):
        marker, die = tmp_path / "killed", self.portable(client)

        def load(block, block_id=None):
            if block_id == (5, 0):
                die(marker)
            return block

        rows = da.from_array(C, (100, 8)).map_blocks(load, meta=C[:0])
        assert_same_fit(qb.lsq_from_chunks(rows, da.from_array(d, 100), lb=0))
        assert marker.exists()

    @staticmethod
    def portable(client):
        """Workers cannot import this module, so the function goes by value."""
        client.wait_for_workers(2)
        return type(die_once)(die_once.__code__, {"os": os, "signal": signal, "__name__": "copy_"})


def test_collinear_columns_stay_collinear():
    random = np.random.default_rng(0)
    group = random.integers(0, 3, 200_000)
    C, d = np.c_[np.ones(len(group)), np.eye(3)[group]], group + random.normal(size=len(group))
    blocks = zip(np.split(C, 4), np.split(d, 4), strict=True)
    for problem in (qb.lsq_from_chunks(blocks), qb.LSQ(C, d)):
        assert qb.solve(problem).x == pytest.approx(np.linalg.lstsq(C, d)[0])
