"""Each backend through qpbridge, beside the same solver called without it.

Name sections on the command line to run only those. The error is the largest absolute residual.
"""

import sys
from types import SimpleNamespace

import clarabel
import numpy as np
import qpsolvers
import scipy.sparse as sp

import qpbridge as qb
from families import QPS, SOCPS
from scoring import residual
from speed import mpc_steps, show
from timing import machine, race, table

COLUMNS = ("work", "qpbridge", "peer", "ratio", "error: ours, peer's")
SPARSE = ("osqp", "clarabel")


def peer_error(arguments, solver):
    found = qpsolvers.solve_problem(qpsolvers.Problem(**arguments), solver)
    if not found.found:
        return np.inf
    return max(found.primal_residual(), found.dual_residual(), found.duality_gap())


def our_error(arguments, backend):
    problem = qb.QP(**arguments)
    solution = qb.solve(problem, backend)
    if solution.status == "infeasible":
        return np.inf
    return residual(problem.replace(P=arguments["P"]), solution.raise_for_status())


def versus(work, steps, backend, peers, rounds=9):
    """Race over some problems, given as keyword arguments. Our time includes building them."""
    rivals = {
        peer: lambda p=peer: [qpsolvers.solve_qp(**s, solver=p) for s in steps] for peer in peers
    }
    rivals["ours"] = lambda: [qb.solve(qb.QP(**step), backend).x for step in steps]
    seconds = race(rivals, rounds)
    best = min(peers, key=seconds.get)
    errors = (
        max(f(s, name) for s in steps) for f, name in ((our_error, backend), (peer_error, best))
    )
    return row(work, seconds["ours"] / len(steps), seconds[best] / len(steps), best, *errors)


def row(work, ours, theirs, peer, our_residual, their_residual):
    errors = "" if our_residual == np.inf else f"{our_residual:.0e}, {their_residual:.0e}"
    return work, show(ours), f"{show(theirs)} ({peer})", round(theirs / ours, 2), errors


def with_mean(work, rows):
    mean = np.exp(np.mean([np.log(row[3]) for row in rows]))
    return [*rows, (f"{work}, geometric mean", "", "", round(mean, 2), "")]


def named():
    for backend in (*SPARSE, "piqp", "quadprog", "daqp"):
        store = sp.csc_matrix if backend in SPARSE else np.array
        for sequence in ("LIPMWALK", "WHLIPBAL"):
            steps = [
                {"P": store(P), "q": q, "G": store(G), "h": h} for P, q, G, h in mpc_steps(sequence)
            ]
            yield versus(f"`{backend}`, {sequence}", steps, backend, [backend])


def small_problem(kind, seed, n=20):
    random = np.random.default_rng(seed)
    rank = {"singular P": n // 2, "an LP": 0, "P = C'C + 1e-12 I": 6}.get(kind, 2 * n)
    C, G = random.standard_normal((rank, n)), random.standard_normal((2 * n, n))
    P, q, h = C.T @ C, random.standard_normal(n), random.random(2 * n)
    if "1e-12" in kind:  # inverse kinematics
        P, q = P + 1e-12 * np.eye(n), C.T @ q[:rank]
    if kind == "infeasible":
        G[-1], h[-1] = -G[:3].sum(axis=0), -h[:3].sum() - 1
    return {"P": P, "q": q, "G": G, "h": h, "lb": -np.ones(n), "ub": np.ones(n)}


def small():
    for kind in ("singular P", "an LP", "infeasible", "P = C'C + 1e-12 I"):
        steps = [small_problem(kind, seed) for seed in range(10)]
        yield versus(f"`auto`, 20 variables, {kind}", steps, None, ["daqp", "piqp"])


def families():
    rows = [
        versus(
            f"`auto`, {make.__name__} {size}",
            [make(np.random.default_rng(0), size)],
            None,
            ["piqp", "clarabel"],
            5,
        )
        for make, sizes in QPS.items()
        for size in sizes
    ]
    return with_mean("those families", rows)


def cone_duel(work, arguments):
    M, offset, sizes = arguments.pop("cones")
    n, p, bounded = M.shape[1], len(arguments["b"]), "lb" in arguments
    P = sp.csc_matrix(sp.triu(arguments.get("P", sp.csc_matrix((n, n)))))
    rows = sp.csc_matrix(sp.vstack([arguments["A"], -sp.eye(n * bounded, n), -M]))
    right = np.concatenate([arguments["b"], np.zeros(n * bounded), offset])

    def ours():
        return qb.solve(qb.SOCP(cones=qb.Cones(M, offset, sizes), **arguments), threads=1)

    def theirs():
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        cones = [clarabel.ZeroConeT(p), clarabel.NonnegativeConeT(n * bounded)]
        cones += map(clarabel.SecondOrderConeT, sizes)
        found = clarabel.DefaultSolver(P, arguments["q"], rows, right, cones, settings).solve()
        return SimpleNamespace(x=np.array(found.x), z=np.array(found.z))

    def error(x, z):
        slope = (P + sp.triu(P, 1).T) @ x + arguments["q"]
        return max(abs(slope + rows.T @ z).max(), abs(x @ slope + right @ z))

    seconds, own = race({"ours": ours, "theirs": theirs}, 5), ours().raise_for_status()
    z = np.concatenate([own.y, -own.z_box[: n * bounded], own.z_cone])
    return row(work, *seconds.values(), "Clarabel", error(own.x, z), error(**vars(theirs())))


def cones():
    rows = [
        cone_duel(f"`auto`, {make.__name__} {size}", make(np.random.default_rng(0), size))
        for make, sizes in SOCPS.items()
        for size in sizes
    ]
    return with_mean("the cone families", rows)


if __name__ == "__main__":
    print(machine())
    chosen = [
        s for s in (named, small, families, cones) if s.__name__ in sys.argv or not sys.argv[1:]
    ]
    table(COLUMNS, [row for section in chosen for row in section()])
