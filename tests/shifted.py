"""Planted integer problems far from the origin, whose data is exact in float64.

    python tests/shifted.py 1000 auto osqp

runs that many, each with its infeasible twin, on each backend named.
"""

import sys
from collections import Counter

import numpy as np

import qpbridge as qb

KINDS = ("qp", "lsq", "lp", "singular")


def shifted(seed, kind, *, feasible=True, bits=30):
    """Return a problem whose only minimiser has entries of up to 2**bits, and that minimiser."""
    random = np.random.default_rng([seed, len(kind)])
    n = int(random.integers(2, 9))

    def integers(*shape):
        return random.integers(-3, 4, shape).astype(float)

    def nonsingular():
        while abs(np.linalg.det(M := integers(n, n))) < 0.5:
            pass
        return M

    # The active rows and the curved directions together span the space.
    basis = nonsingular()
    active = n if kind == "lp" else int(random.integers(kind != "qp", n))
    equal = int(random.integers(0, max(active, 1)))
    A, G = basis[:equal], np.vstack([basis[equal:active], integers(n, n)])
    slack = np.append(np.zeros(active - equal), random.integers(1, 6, n))
    force = A.T @ integers(equal) + G.T @ (random.integers(1, 4, len(G)) * (slack == 0))
    B = {"lp": basis[:0], "singular": basis[active:]}.get(kind, nonsingular())
    x = integers(n) + np.round(random.uniform(-1, 1, n) * 2.0**bits) * (random.random(n) < 0.9)
    h = G @ x + slack
    lb = np.where(random.random(n) < 0.4, x - random.integers(0, 5, n), -np.inf)
    ub = np.where(random.random(n) < 0.4, x + random.integers(1, 5, n), np.inf)
    if seed % 3 == 0:  # bounds that say nothing of the problem's scale
        lb = np.where(np.isinf(lb) & (x > 0), 0.0, lb)
    if not feasible:
        weights = random.integers(0, 3, len(G)) + (np.arange(len(G)) == 0)
        G, h = np.vstack([G, -weights @ G]), np.append(h, -weights @ h - 1)
    rows = {"G": G, "h": h, "A": A, "b": A @ x if equal else None, "lb": lb, "ub": ub}
    if kind == "lsq":  # the row of `force` has a residual of −1
        return qb.LSQ(np.vstack([B, force]), np.append(B @ x, force @ x + 1), **rows), x
    if kind == "socp":  # a ball of radius 5 whose surface holds x, with a multiplier of 5
        F, u = integers(2, n), np.array([3.0, 4.0])
        cone = qb.Cone(F, u - F @ x, None, 5.0)
        return qb.SOCP(-B.T @ B @ x - force - u @ F, [cone], P=B.T @ B, **rows), x
    return qb.QP(B.T @ B if len(B) else None, -B.T @ B @ x - force, **rows), x


def outcome(seed, kind, backend, *, feasible):
    problem, x = shifted(seed, kind, feasible=feasible)
    solution = qb.solve(problem, backend)
    if solution.status != ("optimal" if feasible else "infeasible"):
        return str(solution.status)
    return "right" if not feasible or abs(solution.x - x).max() <= 1e-4 else "far off"


if __name__ == "__main__":
    missed = False
    for name in sys.argv[2:]:
        kinds = KINDS + ("socp",) * (name in ("auto", "clarabel"))
        runs = [
            (seed, kinds[seed % len(kinds)], feasible)
            for seed in range(int(sys.argv[1]))
            for feasible in (True, False)
        ]
        found = {run: outcome(*run[:2], name, feasible=run[2]) for run in runs}
        others = [(*run, result) for run, result in found.items() if result != "right"]
        print(name, dict(Counter(found.values())), "first others:", others[:5], flush=True)
        missed |= bool(others)
    sys.exit(missed)
