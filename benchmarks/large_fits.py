"""Bounded fits whose factors would fill in, on `auto` and on SciPy's L-BFGS-B.

    python benchmarks/large_fits.py

The error is the largest entry of the projected gradient, as a share of that of C'd.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize

import qpbridge as qb
from timing import machine, race, table
from workloads import differences


def with_smoothness(measure, side, axes, weight):
    """Add a penalty on the differences along each axis of a grid."""
    eye, steps = sp.identity, differences(side)
    along = [
        sp.kron(sp.kron(eye(side**k), steps), eye(side ** (axes - k - 1))) for k in range(axes)
    ]
    return sp.vstack([measure, *(weight * D for D in along)], "csr")


def blurred(random, side, axes):
    line = measure = sp.diags([0.25, 0.5, 0.25], [-1, 0, 1], (side, side))
    for _ in range(axes - 1):
        measure = sp.kron(measure, line)
    return measure, with_smoothness(measure, side, axes, 0.05)


def sampled(random, side, axes):
    n = side**axes
    measure = sp.identity(n, format="csr")[random.choice(n, n // 10, replace=False)]
    return measure, with_smoothness(measure, side, axes, 0.2)


def sums_of_cells(random, side, axes):
    n = side**axes
    places = np.arange(2 * n).repeat(side), random.integers(n, size=2 * n * side)
    measure = sp.csr_matrix((np.full(2 * n * side, side**-0.5), places), (2 * n, n))
    return measure, with_smoothness(measure, side, axes, 0.1)


CASES = (
    ("a blurred image", blurred, 400, 2),
    ("a blurred volume", blurred, 40, 3),
    ("a volume from a tenth of its cells", sampled, 40, 3),
    ("an image from random sums", sums_of_cells, 80, 2),
)


def measured(name, kind, side, axes):
    random, grid = np.random.default_rng(0), np.indices((side,) * axes) / side
    measure, C = kind(random, side, axes)
    truth = np.clip(0.5 + np.prod(np.sin(9.0 * grid), axis=0), 0.0, 1.0).ravel()
    d, found = np.zeros(C.shape[0]), {}
    d[: measure.shape[0]] = random.normal(measure @ truth, 0.02)

    def cost(x):
        r = C @ x - d
        return 0.5 * r @ r, C.T @ r

    def ours():
        found["ours"] = qb.solve(qb.LSQ(C, d, lb=0, ub=1)).raise_for_status().x

    def peer():
        options = {"ftol": 1e-14, "gtol": 1e-9, "maxiter": 10_000}
        settings = {"jac": True, "method": "L-BFGS-B", "bounds": Bounds(0, 1), "options": options}
        found["peer"] = minimize(cost, np.zeros(len(truth)), **settings).x

    def error(x):
        return np.abs(x - np.clip(x - cost(x)[1], 0, 1)).max() / np.abs(C.T @ d).max()

    times = race({"ours": ours, "peer": peer}, rounds=2)
    errors = (f"{error(x):.0e}" for x in found.values())
    ratio = times["peer"] / times["ours"]
    return name, f"{len(truth):,}", f"{times['ours']:.2f}", f"{ratio:.1f}", *errors


if __name__ == "__main__":
    print(machine())
    header = "fit", "variables", "seconds", "ratio", "error", "peer's error"
    table(header, [measured(*case) for case in CASES])
