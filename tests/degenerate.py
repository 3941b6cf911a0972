"""Small degenerate problems whose status is known by construction.

    python tests/degenerate.py 10000 quadprog osqp

runs that many on each backend named, and ends with a traceback if one hangs.
"""

import faulthandler
import sys
from collections import Counter

import numpy as np

import qpbridge as qb
from helpers import assert_farkas, assert_ray, violation


def degenerate(seed):
    """Return a problem with duplicate, opposite and dependent rows, its status, and its value."""
    random = np.random.default_rng(seed)
    n = int(random.integers(2, 8))
    status = random.choice(["optimal", "infeasible", "unbounded"], p=[0.7, 0.2, 0.1])
    x = random.integers(-2, 3, n).astype(float)
    ray = np.append(1, random.integers(-1, 2, n - 1)) * (status == "unbounded")

    def rows(count):
        M = random.integers(-3, 4, (count, n)).astype(float)
        M[:, 0] -= M @ ray
        return M

    def with_dependents(M, low):
        mix = random.integers(low, 2, (int(random.integers(0, 4)), len(M)))
        return np.vstack([M, mix @ M, M[random.random(len(M)) < 0.4]])

    G = with_dependents(rows(int(random.integers(1, 2 * n))), 0)
    G = np.vstack([G, -G[random.random(len(G)) < 0.15]])
    A = with_dependents(rows(int(random.integers(0, n))), -1)
    slack = random.integers(0, 3, len(G)) * (random.random(len(G)) < 0.3)
    z = random.integers(0, 3, len(G)) * (slack == 0)
    lb = np.where((random.random(n) < 0.4) & (ray >= 0), x - random.integers(0, 2, n), -np.inf)
    ub = np.where((random.random(n) < 0.3) & (ray <= 0), x + random.integers(0, 2, n), np.inf)
    force = G.T @ z + A.T @ random.integers(-2, 3, len(A)) + (ub == x) - (lb == x)
    h = G @ x + slack
    if status == "infeasible":
        G, h = np.vstack([G, -force]), np.append(h, -force @ x - 1)
    B = rows(int(random.integers(0, n + 3)))
    P = B.T @ B
    q = -P @ x - force
    q[0] -= (q @ ray + 1) * (status == "unbounded")
    value = 0.5 * x @ P @ x + q @ x
    # Inexact factors make the degeneracy hold only to rounding, as it does in practice.
    g, a = (random.choice([1, 1 / 3, 0.7, 10], len(M)) for M in (G, A))
    return qb.QP(P, q, g[:, None] * G, g * h, a[:, None] * A, a * (A @ x), lb, ub), status, value


def outcome(seed, backend):
    """Return "right", or the honest status that was given instead. A false one is an error."""
    problem, status, value = degenerate(seed)
    solution = qb.solve(problem, backend)
    if solution.status in ("inaccurate", "limit", "failed"):
        return str(solution.status)
    assert solution.status == status, (seed, backend)
    if status == "optimal":
        assert abs(solution.objective - value) <= 1e-6 * max(1, abs(value)), (seed, backend)
        assert violation(problem, solution.x) <= 1e-6, (seed, backend)
    elif status == "unbounded":
        assert_ray(problem, solution.certificate.ray, 1e-6)
    elif solution.certificate.crossed is None:
        assert_farkas(problem, solution.certificate, 1e-6)
    return "right"


if __name__ == "__main__":
    missed = False
    for name in sys.argv[2:]:
        seeds = {}
        for number in range(int(sys.argv[1])):
            faulthandler.dump_traceback_later(30, exit=True)
            seeds[number] = outcome(number, name)
        others = [number for number, result in seeds.items() if result != "right"]
        print(name, dict(Counter(seeds.values())), "first others:", others[:8], flush=True)
        missed |= bool(others)
    sys.exit(missed)
