"""The tail: how often `auto` is wrong, declines or is slow, on problems as people state them.

    python benchmarks/tail.py [draws] [first seed]

A draw is a family of workloads.py, a size, and two of restatements.py. The peer is the faster of
plain Clarabel and PIQP, of those that reach the minimum.
"""

import sys
from time import process_time

import clarabel
import numpy as np
import piqp
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import qpbridge as qb
from random_draws import build
from restatements import RESTATEMENTS, Stated
from timing import machine, table
from workloads import DEGENERATE, SIZES

FAMILIES, LARGEST = list((SIZES | DEGENERATE).items()), 2000
# Added to the peer's seconds, so that a millisecond more on a tiny problem is not a stall.
GRACE = 1e-3


def draw(seed, restatements=2):
    random = np.random.default_rng(seed)
    family, (low, high) = FAMILIES[random.integers(len(FAMILIES))]
    n = int(low * (min(high, LARGEST) / low) ** random.random())
    problem = build(family(random, n))
    stated, names = Stated.of(problem, qb.solve(problem).raise_for_status().x), []
    for k in random.choice(len(RESTATEMENTS), restatements, replace=False):
        stated = RESTATEMENTS[k](random, stated)
        names.append(RESTATEMENTS[k].__name__)
    return " ".join([str(seed), family.__name__, str(n), *names]), stated


def peers(p):
    """Return their calls. The matrices are made beforehand."""
    P, q = (p.M.T @ p.M, -(p.M.T @ p.v)) if p.is_fit else (p.M, p.v)
    P, equal, (matrix, offset, sizes) = sp.triu(P, format="csc"), p.lower == p.upper, p.cones
    A, G, b = sp.csc_matrix(p.rows[equal]), sp.csc_matrix(p.rows[~equal]), p.upper[equal]
    lower, upper = p.lower[~equal], p.upper[~equal]
    rows = sp.vstack([G, -G, sp.eye(len(q)), -sp.eye(len(q))], "csr")
    h = np.concatenate([upper, -lower, p.ub, -p.lb])
    M = sp.csc_matrix(sp.vstack([A, rows[h < np.inf], -matrix]))
    m = np.concatenate([b, h[h < np.inf], offset])

    def on_clarabel():
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(int(np.sum(h < np.inf)))]
        cones += map(clarabel.SecondOrderConeT, sizes.tolist())
        return np.array(clarabel.DefaultSolver(P, q, M, m, cones, settings).solve().x)

    def on_piqp():
        solver = piqp.SparseSolver()
        solver.setup(P, q, A, b, G, lower, upper, p.lb, p.ub)
        solver.solve()
        return solver.result.x.copy()

    return [on_clarabel] if len(sizes) else [on_clarabel, on_piqp]


def timed(call):
    """Return the better of two times, unless one is long, and the result."""
    times = []
    while len(times) < 2 and sum(times) < 0.1:
        began, result = process_time(), call()
        times.append(process_time() - began)
    return min(times), result


def is_minimum(p, x, within):
    """Compare with the minimum before the restatements, and allow for the rounding of the cost."""
    least = p.cost(p.x)
    size = abs(least) + 1e-3 * abs(p.cost(0.0 * p.x) - least) or 1e-6
    return abs(p.cost(x) - least) <= within * size


def measure(p):
    """Return the verdict, and our time over the peer's, which is NaN if no peer is right."""
    make = p.builder()
    seconds, solution = timed(lambda: qb.solve(make(), time_limit=5, threads=1))
    theirs = [took for took, x in map(timed, peers(p)) if is_minimum(p, x, 1e-5)]
    verdict = "wrong" if solution.status in ("infeasible", "unbounded") else "declined"
    if solution.status == "optimal":
        verdict = "right" if is_minimum(p, solution.x, 1e-6) else "wrong"
    return verdict, seconds / (min(theirs, default=np.nan) + GRACE)


def main(draws=1000, first=0):
    found = []
    for seed in range(first, first + draws):
        name, stated = draw(seed)
        found.append(measure(stated))
        if found[-1][0] != "right" or found[-1][1] > 5:
            print(f"{name}: {found[-1][0]}, {found[-1][1]:.1f} times", file=sys.stderr)
    verdicts, ratios = map(np.array, zip(*found, strict=True))
    counts = [np.sum(verdicts == verdict) for verdict in ("wrong", "declined")]
    counts += [np.sum(ratios > factor) for factor in (5, 20)]
    print(machine())
    table(
        ("draws", "wrong", "declined", "over 5 times", "over 20 times", "worst", "median"),
        [(draws, *counts, f"{np.nanmax(ratios):.0f}", f"{np.nanmedian(ratios):.2f}")],
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))
