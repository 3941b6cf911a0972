"""Checked answers beside bare solver calls. Name sections on the command line to run only those."""

import compileall
import subprocess
import sys
from functools import partial
from pathlib import Path

import cvxpy as cp
import daqp
import numpy as np
import qpsolvers
from scipy.io import loadmat
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

import qpbridge as qb
from qpbridge.control import cbf_filter
from scoring import maros_meszaros, matches, peer_settings, residual, within
from timing import machine, public_data, race, table

PEERS = ("daqp", "quadprog", "piqp")


def duel(work, ours, peers, error, calls=1, rounds=15, also=None):
    """Race, and return a row. Each rival returns its x's, which `error` judges."""
    seconds = race({"qpbridge": ours} | peers | (also or {}), rounds)
    best = min(peers, key=seconds.get)
    others = ", ".join(f"{k} {show(seconds[k] / calls)}" for k in (also or {}))
    return {
        "work": work,
        "qpbridge": show(seconds["qpbridge"] / calls),
        "best peer": f"{show(seconds[best] / calls)} ({best})",
        "ratio": round(seconds[best] / seconds["qpbridge"], 2),
        "error: ours, peer's": f"{error(ours()):.0e}, {error(peers[best]()):.0e}",
        "also": others,
    }


def show(seconds):
    return f"{1e6 * seconds:.3g} µs" if seconds < 999e-6 else f"{1e3 * seconds:.4g} ms"


def distance_to(reference):
    return lambda found: np.abs(np.array(found) - reference).max() / np.abs(reference).max()


def polished(P, q, G, h):
    """The exact minimiser on the active set that quadprog finds."""
    active = qpsolvers.solve_problem(qpsolvers.Problem(P, q, G, h + 1e-14), "quadprog").z > 0
    K = np.block([[P, G[active].T], [G[active], np.zeros((active.sum(),) * 2)]])
    right = np.append(-q, h[active])
    v = np.linalg.solve(K, right)
    return (v + np.linalg.solve(K, (right - K.astype(np.longdouble) @ v).astype(float)))[: len(q)]


def mpc_steps(sequence):
    files = (np.load(public_data("mpc") / f"{sequence}{k}.npz") for k in range(30))
    return [tuple(file[name] for name in "PqGh") for file in files]


def one_shots(work, steps, rounds=15):
    def through(peer):
        return lambda: [qpsolvers.solve_qp(*step, solver=peer) for step in steps]

    def ours():
        return [qb.solve(qb.QP(*step)).x for step in steps]

    error = distance_to([polished(*step) for step in steps])
    return duel(work, ours, {peer: through(peer) for peer in PEERS}, error, len(steps), rounds)


def mpc():
    for sequence in ("LIPMWALK", "WHLIPBAL"):
        yield one_shots(f"`solve`, {sequence}", mpc_steps(sequence))


def re_solves(sequence):
    steps = mpc_steps(sequence)
    P, _, G, first = steps[0]
    prepared, model = qb.prepare(qb.QP(*steps[0])), daqp.Model()
    model.setup(*(array.copy() for array in steps[0]), np.full(len(first), -np.inf))
    x, q_, h_ = cp.Variable(len(P)), cp.Parameter(len(P)), cp.Parameter(len(first))
    parametric = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q_ @ x), [G @ x <= h_])

    def theirs():
        return [(model.update(f=q, bupper=h), model.solve()[0])[1] for _, q, _, h in steps]

    def with_cvxpy():
        for _, q_.value, _, h_.value in steps:
            parametric.solve("CLARABEL")

    return duel(
        f"`prepare`, {sequence}",
        lambda: [prepared.solve(q=q, h=h).x for _, q, _, h in steps],
        {"daqp.Model": theirs},
        distance_to([polished(*step) for step in steps]),
        len(steps),
        also={"CVXPY": with_cvxpy},
    )


def prepare():
    yield from map(re_solves, ("LIPMWALK", "WHLIPBAL"))


def barrier():
    u0, Lgh, P, q = np.array([1.0, 0.5]), np.array([-2.0, 1.0]), np.eye(2), np.array([-1.0, -0.5])
    G, h = -Lgh[None, :], np.array([0.5])
    peer = partial(qpsolvers.solve_qp, P, q, G, h, solver="daqp")
    error = distance_to([0.6, 0.7])
    yield duel("`cbf_filter`", lambda: cbf_filter(u0, 0.25, Lgh, 0.25).x, {"daqp": peer}, error)


def dense():
    for n in (100, 200, 500):
        random = np.random.default_rng(n)
        B, G = random.standard_normal((2, 2 * n, n))
        step = (B.T @ B / n, random.standard_normal(n), G, random.random(2 * n))
        yield one_shots(f"dense QP, {n} variables", [step], 5)


def non_negative_fit(m, n):
    random = np.random.default_rng(n)
    C, d, lb = random.standard_normal((m, n)), random.standard_normal(m), np.zeros(n)
    free = nnls(C, d)[0] > 0
    exact = np.zeros(n)
    for _ in range(2):
        exact[free] += np.linalg.lstsq(
            C[:, free], (d - C.astype(np.longdouble) @ exact).astype(float)
        )[0]
    return duel(
        f"NNLS, {m}×{n}",
        lambda: qb.solve(qb.LSQ(C, d, lb=lb)).x,
        {"daqp": partial(qpsolvers.solve_ls, C, d, lb=lb, solver="daqp")},
        distance_to(exact),
        rounds=5,
        also={"SciPy": lambda: nnls(C, d)[0]},
    )


def non_negative():
    for shape in ((300, 100), (2000, 500), (20000, 200)):
        yield non_negative_fit(*shape)


def unmix(work, C, D):
    """Sum-to-one non-negative fits. The peers get C'C and all C'd for next to nothing."""
    n = C.shape[1]
    problem, P, ones = qb.LSQ(C, D[0], A=np.ones(n), b=1, lb=0), C.T @ C, np.ones((1, n))
    upper, lower = np.append(np.full(n, np.inf), 1.0), np.append(np.zeros(n), 1.0)
    sense = np.append(np.zeros(n), 5).astype(np.int32)
    model = daqp.Model()
    model.setup(P, np.zeros(n), ones, upper, lower, sense.copy())

    def ours(threads=1):
        return qb.solve_batch(problem, d=D, threads=threads).raise_for_status().x

    def through_qpsolvers():
        return [
            qpsolvers.solve_qp(P, q, A=ones, b=upper[n:], lb=lower[:n], solver="daqp")
            for q in -D @ C
        ]

    peers = {
        "daqp.solve": lambda: [daqp.solve(P, q, ones, upper, lower, sense)[0] for q in -D @ C],
        "daqp.Model": lambda: [(model.update(f=q), model.solve()[0])[1] for q in -D @ C],
    }

    def error(X):
        """The largest Frank-Wolfe gap, which bounds the error in the cost, over ‖d‖²."""
        slopes = (np.array(X) @ C.T - D) @ C
        return (abs((slopes * X).sum(axis=1) - slopes.min(axis=1)) / (D**2).sum(axis=1)).max()

    also = {"two threads": partial(ours, 2), "qpsolvers": through_qpsolvers}
    return duel(work, ours, peers, error, len(D), 5, also)


def batch():
    random = np.random.default_rng(0)
    C = random.random((200, 10))
    D = random.dirichlet(np.full(10, 0.3), 10_000) @ C.T + 0.05 * random.standard_normal(
        (10_000, 200)
    )
    yield unmix("`solve_batch`, 200×10, an item", C, D)
    scene = loadmat(public_data("unmixing") / "samson_dataset.mat")
    yield unmix("`solve_batch`, Samson, a pixel", scene["M"], np.ascontiguousarray(scene["Y"].T))


def large():
    """Maros-Mészáros from 1000 variables on. Problems that take over a second run once.

    PIQP is stopped after a minute, and charged only that.
    """
    times, right = [], np.zeros(2, dtype=int)
    for name, p, value in maros_meszaros():
        if p.n < 1000:
            continue
        best = np.full(2, np.inf)
        with threadpool_limits(1):
            for _ in range(3):
                solution = qb.solve(p.replace(P=p.P), threads=1)  # a copy, with nothing measured
                answer, _, seconds = within(60, p, "piqp", **peer_settings("piqp", 1e-9, None))
                best = np.minimum(best, [solution.timings.total, seconds])
                if best.sum() > 1:
                    break
        right += [matches(p, solution.x, value), matches(p, answer.x, value)]
        times.append(best)
        print(
            name,
            best.round(3),
            f"{residual(p, solution):.0e} {residual(p, answer):.0e}",
            file=sys.stderr,
        )
    ours, theirs = np.exp(np.log(times).mean(axis=0))
    errors = f"{len(times) - right[0]}, {len(times) - right[1]} unsolved"
    values = (f"Maros-Mészáros, {len(times)} large", show(ours), f"{show(theirs)} (piqp, 1e-9)")
    yield dict(zip(COLUMNS, (*values, round(theirs / ours, 2), errors, ""), strict=True))


def imports():
    compileall.compile_dir(Path(qb.__file__).parent, quiet=1)  # as pip does when it installs

    def importing(modules):
        return lambda: subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)

    row = duel(
        "`import qpbridge`",
        importing("qpbridge"),
        {"SciPy": importing("scipy.sparse, scipy.linalg")},
        lambda _: 0,
    )
    yield row | {"error: ours, peer's": ""}


COLUMNS = ("work", "qpbridge", "best peer", "ratio", "error: ours, peer's", "also")
SECTIONS = (mpc, prepare, barrier, dense, non_negative, batch, large, imports)


def main():
    chosen = [section for section in SECTIONS if section.__name__ in sys.argv or not sys.argv[1:]]
    print(machine())
    table(COLUMNS, [row.values() for section in chosen for row in section()])


if __name__ == "__main__":
    main()
