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


def shuffled_table():
    """Return [C d], whose blocks give their rows in a new order at each read, and the reads."""
    table, reads = np.c_[C, d], []

    def read(_, block_id=None):
        reads.append(block_id[0])
        return np.random.default_rng(len(reads)).permutation(table[250 * block_id[0] :][:250])

    return da.zeros(table.shape, chunks=(250, 9)).map_blocks(read, meta=table[:0]), reads


@pytest.mark.parametrize(
    "arguments",
    [
        lambda T: (T[:, :8], T[:, 8]),
        lambda T: (T[:, :8], T[:, 8:]),
        lambda T: ((T[:, :8] * 2).rechunk((90, 3)) / 2, T[:, 8].rechunk(400)),
        lambda T: (T[:, :8].rechunk(-1), T[:, 8]),
        lambda T: (T[T[:, 0] < 99][:, :8], T[T[:, 0] < 99][:, 8]),
        lambda T: ([(T[:, :8], T[:, 8])],),
        lambda T: (((block[:, :8], block[:, 8]) for block in T.blocks),),
    ],
    ids=["slices", "column", "unlike", "one chunk", "filtered", "one pair", "pairs"],
)
def test_a_shared_source_is_read_once(arguments):
    table, reads = shuffled_table()
    assert_same_fit(qb.lsq_from_chunks(*arguments(table), lb=0))
    assert sorted(reads) == [0, 1, 2, 3]


def test_a_generator_that_reuses_its_buffer():
    def blocks():
        buffer = np.empty((5, 9))
        for buffer[:] in np.split(np.c_[C, d], 200):
            yield buffer[:, :8], buffer[:, 8]

    assert_same_fit(qb.lsq_from_chunks(blocks(), lb=0))


def test_filtered_rows_with_an_empty_chunk():
    wanted = (d > 0) & (np.arange(1000) >= 100)
    mask = da.from_array(wanted, 100)
    problem = qb.lsq_from_chunks(da.from_array(C, (100, 3))[mask], da.from_array(d, 100)[mask])
    assert qb.solve(problem).x == pytest.approx(
        np.linalg.lstsq(C[wanted], d[wanted], rcond=None)[0]
    )


def test_unknown_sizes_that_cannot_be_paired():
    rows = da.from_array(C, (500, 8))[da.from_array(d > 0, 500)]
    for chunks, message in [
        (100, "C has 2 chunks but d has 10"),
        ((600, 400), "entries but C has"),
    ]:
        target = da.from_array(d, (chunks,))
        target = target[target > 0]
        with pytest.raises(qb.ProblemError, match=f"{message}.*compute_chunk_sizes"):
            qb.lsq_from_chunks(rows, target)
    problem = qb.lsq_from_chunks(rows.compute_chunk_sizes(), target.compute_chunk_sizes())
    assert qb.solve(problem).x == pytest.approx(np.linalg.lstsq(C[d > 0], d[d > 0], rcond=None)[0])
    with pytest.raises(qb.ProblemError, match=r"columns is unknown.*compute_chunk_sizes"):
        qb.lsq_from_chunks(da.from_array(C)[:, da.ones(8) > 0], da.from_array(d))


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([], "no blocks"),
        ([(C, d), (C[:, 1:], d)], "block 1: C has 7 columns but the first block has 8"),
        ([(C, d), (C, d), (C, d * np.nan)], r"block 2: d\[0\] is NaN"),
        ([C], "block 0: expected a pair"),
        (da.from_array(C), "or two Dask arrays"),
        ((da.from_array(C), da.from_array(d[1:])), r"d has shape \(999,\); they must fit"),
        ((da.from_array(C), da.from_array(C)), "they must fit"),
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
        assert qb.solve(problem).x == pytest.approx(np.linalg.lstsq(C, d, rcond=None)[0])
