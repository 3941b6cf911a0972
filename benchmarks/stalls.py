"""`auto` on public LPs, SOCPs and scenario problems, beside HiGHS and Clarabel called directly.

The aim is at most three times the faster right answer of the two, plus 50 ms. Name problems on the
command line to run only those.
"""

import csv
import gzip
import io
import sys
from time import perf_counter

import clarabel
import highspy
import numpy as np
import scipy.sparse as sp
from scipy.io import loadmat
from threadpoolctl import threadpool_limits

import qpbridge as qb
from timing import machine, public_data, table

SECONDS = 30.0
DIMACS = {"nql30old": 0.946, "qssp30old": 6.4966749}


def sedumi(path):
    """Read min c'x with Ax = b, where x is non-negative entries followed by cones."""
    data = loadmat(io.BytesIO(gzip.decompress(path.read_bytes())), spmatrix=False)
    b, c = (sp.coo_array(data[name]).toarray().ravel().astype(float) for name in "bc")
    A = sp.csr_array(data["A"] if "A" in data else data["At"].T)
    A, K = A if A.shape[1] == len(c) else A.T, data["K"][0, 0]
    sizes = K["q"].ravel().astype(int)
    first = len(c) - sizes.sum()
    cones = qb.Cones(sp.eye_array(len(c), format="csr")[first:], np.zeros(sizes.sum()), sizes)
    return qb.SOCP(c, cones, A=A, b=b, lb=np.where(np.arange(len(c)) < first, 0.0, -np.inf))


def problems():
    """Yield each name, problem and published value: NaN for infeasible, and None for none."""
    folder = public_data("netlib")
    with (folder / "optimal_values.csv").open() as file:
        values = {row["name"]: float(row["objective"]) for row in csv.DictReader(file)}
    for path in [*sorted(folder.glob("*.gz")), *sorted(folder.glob("infeasible/*.gz"))]:
        name = path.name.partition(".")[0]
        yield name, lambda p=path: qb.read(p), values[name] if path.parent == folder else np.nan
    for path in sorted(public_data("dimacs").glob("*.gz")):
        name = path.name.partition(".")[0]
        yield name, lambda p=path: sedumi(p), DIMACS.get(name)
    for path in sorted(public_data("scenarios").iterdir()):
        yield path.stem, lambda p=path: qb.read(p), None


def by_highs(p):
    if len(p.cones) or p.P is not None:
        return None, np.inf
    M = sp.csc_array(sp.vstack([sp.csr_array(p.G), sp.csr_array(p.A)]))
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = M.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = p.q, p.lb, p.ub
    lp.row_lower_, lp.row_upper_ = np.append(p.h_lower, p.b), np.append(p.h, p.b)
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = M.indptr, M.indices, M.data
    began, solver = perf_counter(), highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1, "time_limit": SECONDS}.items():
        solver.setOptionValue(name, value)
    solver.passModel(lp)
    solver.run()
    found = {"kOptimal": solver.getObjectiveValue() + p.constant, "kInfeasible": np.nan}
    return found.get(solver.getModelStatus().name), perf_counter() - began


def by_clarabel(p):
    rows = sp.vstack([sp.csr_array(p.G), sp.eye_array(p.n)], format="csr")
    upper, lower = np.append(p.h, p.ub), np.append(p.h_lower, p.lb)
    up, low = np.isfinite(upper), np.isfinite(lower)
    M = sp.csc_matrix(
        sp.vstack([sp.csr_array(B) for B in (p.A, rows[up], -rows[low], -p.cones.matrix)])
    )
    right = np.concatenate([p.b, upper[up], -lower[low], p.cones.offset])
    P = sp.csc_matrix((p.n, p.n)) if p.P is None else sp.csc_matrix(sp.triu(p.P))
    cones = [clarabel.ZeroConeT(len(p.b)), clarabel.NonnegativeConeT(up.sum() + low.sum())]
    cones += map(clarabel.SecondOrderConeT, p.cones.sizes.tolist())
    began, settings = perf_counter(), clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, SECONDS
    result = clarabel.DefaultSolver(P, p.q, M, right, cones, settings).solve()
    value = result.obj_val + p.constant
    found = {"Solved": value, "AlmostSolved": value, "PrimalInfeasible": np.nan}
    return found.get(str(result.status)), perf_counter() - began


def by_qpbridge(p):
    solution = qb.solve(p.replace(P=p.P), threads=1, time_limit=SECONDS)  # with nothing measured
    value = solution.objective and (-1 if p.maximize else 1) * solution.objective
    found = {"optimal": value, "infeasible": np.nan}.get(solution.status)
    return found, solution.timings.total, solution


def row(name, problem, value):
    found, seconds, solution = min((by_qpbridge(problem) for _ in range(2)), key=lambda r: r[1])
    peers = [
        min((peer(problem) for _ in range(2)), key=lambda r: r[1])
        for peer in (by_highs, by_clarabel)
    ]
    value = next(v for v in (value, peers[0][0], peers[1][0], np.inf) if v is not None)
    digits = 1e-3 if name == "nql30old" else 1e-5  # of the published value

    def is_right(found):
        return found is not None and np.isclose(found, value, digits, 1e-8, equal_nan=True)

    best = min((took for theirs, took in peers if is_right(theirs)), default=np.inf)
    share = seconds / (3 * best + 0.05)
    status = solution.status if is_right(found) else f"**{solution.status}**"
    times = (f"{1e3 * took:.0f}" for took in (seconds, best))
    return name, status, solution.backend, len(solution.attempts), *times, f"{share:.2f}"


if __name__ == "__main__":
    print(machine())
    with threadpool_limits(1):
        chosen = [item for item in problems() if item[0] in sys.argv or not sys.argv[1:]]
        rows = [row(name, read(), value) for name, read, value in chosen]
    table(("problem", "status", "backend", "runs", "ms", "best peer, ms", "share of the aim"), rows)
