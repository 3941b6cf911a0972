"""How the time to read a file grows, beside the compiled readers of HiGHS and SciPy."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import highspy
import numpy as np
import scipy.sparse as sp
from scipy.io import loadmat

import qpbridge as qb
from timing import race, table


def with_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk


PEERS = {".mps": with_highs, ".lp": with_highs, ".mat": loadmat}


def seconds(folder, extension, entries):
    """Time the readers on an LP with ten entries a column."""
    random, n = np.random.default_rng(0), entries // 10
    G = sp.diags_array(1.0 + random.random((10, n)), offsets=range(10), shape=(n, n + 9))
    problem, path = qb.QP(None, random.random(n + 9), G, 1.0, lb=0.0), folder / f"a{extension}"
    qb.write(problem, path)
    assert (qb.read(path).G != problem.G).nnz == 0
    readers = {"ours": qb.read} | ({"peer": PEERS[extension]} if extension in PEERS else {})
    return race({name: partial(read, path) for name, read in readers.items()}, rounds=3)


def main():
    rows = []
    with TemporaryDirectory() as folder:
        for extension in (".mps", ".lp", ".cbf", ".json", ".mat", ".npz"):
            small, large = (seconds(Path(folder), extension, size) for size in (10**5, 10**6))
            ratio = f"{large['peer'] / large['ours']:.2f}" if "peer" in large else ""
            growth = f"{large['ours'] / small['ours']:.1f}"
            rows.append((f"`{extension}`", f"{large['ours']:.2f}", growth, ratio))
    table(("format", "seconds", "growth", "ratio to the peer"), rows)


if __name__ == "__main__":
    main()
