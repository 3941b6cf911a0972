"""How time and memory grow. Each measurement runs in a fresh process, for its peak memory."""

import resource
from multiprocessing import get_context
from time import perf_counter

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import qpbridge as qb
from timing import table


def peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def banded(n):
    """Return the seconds outside the backend and inside, and the growth of the peak memory."""
    random = np.random.default_rng(0)
    bands = [random.uniform(-1, 1, n - abs(k)) + 4 * (k == 0) for k in range(-2, 3)]
    C, d = sp.diags_array(bands, offsets=range(-2, 3), format="csr"), random.standard_normal(n)
    qb.solve(qb.LSQ(C[:900, :900], d[:900], lb=0), "piqp")
    before, began = peak_mb(), perf_counter()
    solution = qb.solve(qb.LSQ(C, d, lb=0)).raise_for_status()
    inside = solution.timings.backend
    return perf_counter() - began - inside, inside, peak_mb() - before


def streamed(rows, n=50, height=100_000):
    """The fit is exact, so x is known."""
    random, x = np.random.default_rng(0), np.maximum(np.cos(np.arange(n)), 0)
    blocks = (random.random((height, n)) for _ in range(rows // height))
    began = perf_counter()
    problem = qb.lsq_from_chunks(((C, C @ x) for C in blocks), lb=0, A=np.ones(n), b=x.sum())
    error = abs(qb.solve(problem).raise_for_status().x - x).max()
    return perf_counter() - began, peak_mb(), error


def repeated(count):
    """Return the growth of the peak memory after the first thousand solves."""
    costs = np.random.default_rng(0).standard_normal((1000, 10))
    prepared = qb.prepare(qb.QP(np.eye(10) + 1, costs[0], np.tri(10), np.ones(10), lb=-1))
    peaks = []
    for _ in range(count // len(costs)):
        assert all(prepared.solve(q=q).status == "optimal" for q in costs)
        peaks.append(peak_mb())
    return peaks[-1] - peaks[0]


def fresh(function, argument):
    with get_context("spawn").Pool(1, threadpool_limits, (1,)) as pool:
        return pool.apply(function, (argument,))


def main():
    small, large = np.array(fresh(banded, 10**5)), np.array(fresh(banded, 10**6))
    rows = zip(("1e5", "1e6", "growth"), np.round([small, large, large / small], 2), strict=True)
    header = (
        "banded LSQ, variables",
        "front end, s",
        "backend, s",
        "memory with the backend's, MB",
    )
    table(header, [(name, *values) for name, values in rows])
    seconds, peak, error = fresh(streamed, 20_000_000)
    print(
        f"20 million rows streamed in {seconds:.0f} s, peak {peak:.0f} MB, error in x {error:.0e}"
    )
    print(f"A million prepared solves raised the peak by {fresh(repeated, 10**6):.1f} MB")


if __name__ == "__main__":
    main()
