"""Speed on problems whose kind and size are drawn at random, so that neither can be tuned for.

    python benchmarks/random_draws.py [seeds...]

Each family of workloads.py gets four sizes for each seed, log-uniformly from its range.
"""

import sys
import warnings
from collections import defaultdict
from functools import partial
from itertools import cycle

import clarabel
import numpy as np
import qpsolvers
import scipy.sparse as sp
from scipy.stats import gmean

import qpbridge as qb
from timing import machine, race, table
from workloads import SIZES

DRAWS, SLOW = 4, 0.25
# `auto` meets the fastest of the first five on each problem.
SOLVERS = ("osqp", "clarabel", "piqp", "quadprog", "daqp", "scs", "ecos")
DENSE, MOST_DENSE = ("quadprog", "daqp", "ecos"), 300
# A peer counts only where its x is right to this share.
RIGHT = 1e-2


def build(data):
    if "cones" in data:
        return qb.SOCP(**data | {"cones": qb.Cones(*data["cones"])})
    return (qb.LSQ if "C" in data else qb.QP)(**data)


def ours(data, backend):
    return qb.solve(build(data), backend, threads=1).raise_for_status().x


def through_qpsolvers(data, solver):
    """As its users write it: normal equations by hand, and OSQP at CVXPY's tolerances."""
    data = dict(data)
    if "C" in data:
        C, weights = data.pop("C"), data.pop("weights", None)
        weighted = C if weights is None else weights[:, None] * C
        data |= {"P": weighted.T @ C, "q": -(weighted.T @ data.pop("d"))}
        if "ridge" in data:
            data["P"] += data.pop("ridge") * np.eye(C.shape[1])
    if solver in DENSE:
        data = {name: M.toarray() if sp.issparse(M) else M for name, M in data.items()}
    options = {"eps_abs": 1e-5, "eps_rel": 1e-5, "max_iter": 10_000} if solver == "osqp" else {}
    try:
        return qpsolvers.solve_qp(**data, solver=solver, **options)
    except (qpsolvers.QPError, ValueError):
        return None


def bare_clarabel(data):
    """Its matrices are stacked beforehand, so only its own set-up and run are timed."""
    (matrix, offset, sizes), n = data["cones"], len(data["q"])
    bounds = [(sign, data[name]) for sign, name in ((1, "ub"), (-1, "lb")) if name in data]
    M = sp.vstack([*(sign * sp.eye(n) for sign, _ in bounds), -matrix], "csc")
    m = np.concatenate([*(sign * bound for sign, bound in bounds), offset])
    P, settings = (
        sp.triu(data.get("P", sp.csc_matrix((n, n))), 0, "csc"),
        clarabel.DefaultSettings(),
    )
    settings.verbose, settings.max_threads = False, 1
    cones = [clarabel.NonnegativeConeT(n * len(bounds)), *map(clarabel.SecondOrderConeT, sizes)]
    return lambda: np.array(clarabel.DefaultSolver(P, data["q"], M, m, cones, settings).solve().x)


def against_peers(data):
    """Yield each row's name, its ratio, and the difference of the peer's x from ours."""
    x, conic = ours(data, "auto"), "cones" in data
    able = [solver for solver in SOLVERS if solver not in DENSE or len(x) <= MOST_DENSE]
    peers = {solver: partial(through_qpsolvers, data, solver) for solver in able}
    peers = {"clarabel": bare_clarabel(data)} if conic else peers
    found = {name: call() for name, call in peers.items()}
    errors = {name: abs(y - x).max() / abs(x).max() for name, y in found.items() if y is not None}
    peers = {name: peers[name] for name, error in errors.items() if error <= RIGHT}
    own = {("ours", b): partial(ours, data, b) for b in ["auto", *([] if conic else peers)]}
    seconds = race(own | peers, rounds=3, least=0.004)
    for _, backend in own:
        rivals = [
            name for name in peers if name in (SOLVERS[:5] if backend == "auto" else [backend])
        ]
        if rivals:
            best = min(rivals, key=seconds.get)
            yield (
                "cones" if conic else backend,
                seconds[best] / seconds["ours", backend],
                errors[best],
            )


def against_solve(data, random):
    """Yield the time of `solve` over that of a prepared step, as the cost moves by 5%."""
    name, problem = "d" if "C" in data else "q", build(data)
    steps = [data[name] * (1 + 0.05 * random.normal(size=len(data[name]))) for _ in range(4)]
    for backend in ("auto", "clarabel") + ("osqp", "piqp") * ("cones" not in data):
        prepared, turn = qb.prepare(problem, backend, threads=1), cycle(steps)
        rivals = {
            "solve": lambda b=backend: [ours(data | {name: step}, b) for step in steps],
            "prepare": lambda p=prepared, t=turn: [p.solve(**{name: next(t)}).x for _ in steps],
        }
        seconds = race(rivals, rounds=2, least=0.004)
        yield backend, seconds["solve"] / seconds["prepare"], 0.0


def summary(rows):
    for name, found in rows.items():
        ratios, errors, labels = zip(*found, strict=True)
        worst = f"{min(ratios):.2f} ({labels[np.argmin(ratios)]})"
        slow = sum(ratio < SLOW for ratio in ratios)
        yield name, len(ratios), f"{gmean(ratios):.2f}", slow, worst, f"{np.median(errors):.0e}"


def main(seeds):
    peers, prepared = defaultdict(list), defaultdict(list)
    for random in map(np.random.default_rng, seeds):
        for family, (low, high) in SIZES.items():
            for part in range(DRAWS):
                n = int(low * (high / low) ** ((part + random.random()) / DRAWS))
                data, label = family(random, n), f"{family.__name__} {n}"
                for rows, found in (
                    (peers, against_peers(data)),
                    (prepared, against_solve(data, random)),
                ):
                    found = list(found)
                    for name, ratio, error in found:
                        rows[name].append((ratio, error, label))
                    print(label, *(f"{k} {ratio:.2f}" for k, ratio, _ in found), file=sys.stderr)
    print(machine())
    table(("on", "runs", "ratio", f"under {SLOW}", "worst", "peer's error"), summary(peers))
    table(("prepared, on", "runs", "ratio", "worst"), [(*r[:3], r[4]) for r in summary(prepared)])


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main([int(seed) for seed in sys.argv[1:]] or [1, 2, 3])
