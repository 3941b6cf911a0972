"""Planted problems with a flat direction, along which a point can drift. All data is exact.

    python tests/drifting.py 500 auto qoco

solves that many infeasible ones on each backend named.
"""

import sys
from collections import Counter
from typing import NamedTuple

import numpy as np

import qpbridge as qb

KINDS = ("lp", "qp", "lsq", "socp")


class Flat(NamedTuple):
    """Nothing changes along `direction`. `answer` is optimal if the problem is feasible."""

    problem: qb.Problem
    answer: dict
    direction: np.ndarray


def flat(seed, kind, *, feasible):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    n = int(random.integers(3, 8))

    def integers(*shape):
        return random.integers(-3, 4, shape).astype(float)

    def rows(count):
        M = integers(count, n)
        M[:, 0] -= M @ direction
        return np.where(M.any(axis=1, keepdims=True), M, np.eye(n)[1] - direction[1] * np.eye(n)[0])

    # Some variables do not move along it, and only those have bounds.
    direction = np.append([1.0, random.choice([-1, 1, 2])], integers(n - 2) * (seed % 2))
    x, G, A, B = integers(n), rows(n), rows(seed % 3 // 2), rows(2)
    z = random.integers(1, 4, n) * (np.arange(n) < 1 + seed % n) + 0.0
    y, h = integers(len(A)), G @ x + (z == 0) * random.integers(1, 4, n)
    force, lb = G.T @ z + A.T @ y, np.where(direction == 0, x - 2, -np.inf)
    F, u = rows(2), np.array([3.0, 4.0])  # a ball of radius 5 whose surface holds x
    if not feasible and kind == "socp" and seed % 4:  # a plane that misses the ball
        G, h, z = np.vstack([G, -u @ F]), np.append(h, -u @ F @ x - 1 - seed % 5), np.append(z, 0)
    elif not feasible:
        G, h, z = np.vstack([G, -z @ G]), np.append(h, -z @ h - 1 - seed % 3), np.append(z, 0)
    data = {"G": G, "h": h, "A": A, "b": A @ x, "lb": lb}
    answer = {"x": x, "y": y, "z": z, "z_box": np.zeros(n)}
    if kind == "lsq":  # the row of `force` has a residual of −1
        problem = qb.LSQ(np.vstack([B, force]), np.append(B @ x, force @ x + 1), **data)
    elif kind == "socp":
        problem = qb.SOCP(-force - u @ F, [qb.Cone(F, u - F @ x, None, 5.0)], **data)
        answer["z_cone"] = np.append(5.0, -u)
    else:
        P = B.T @ B * (kind == "qp")
        problem = qb.QP(P if kind == "qp" else None, -P @ x - force, **data)
    return Flat(problem, answer, direction)


def statuses(seeds, backend):
    found = Counter()
    for seed in seeds:
        for kind in (KINDS[seed // 4 % 4], KINDS[seed // 4 % 3]):
            try:
                found[str(qb.solve(flat(seed, kind, feasible=False).problem, backend).status)] += 1
            except qb.UnsupportedError:  # of cones, so it gets another kind
                continue
            break
    return found


if __name__ == "__main__":
    counts = {name: statuses(range(int(sys.argv[1])), name) for name in sys.argv[2:]}
    for name, found in counts.items():
        print(name, dict(found))
    sys.exit(any(found["optimal"] for found in counts.values()))
