"""Closed MPC loops through `prepare`, beside the solvers' own update calls.

Name sections on the command line to run only those. All rivals replay one recorded loop.
"""

import resource
import sys
from collections import Counter
from time import perf_counter

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import qpbridge as qb
import updates
from mpc_problem import control, plant
from speed import show
from timing import machine, table

SIZES = ((6, 10), (12, 30))
DISTURBANCE = 0.1  # a step, on states of about 1. It keeps the inputs running into their bounds
COLUMNS = ("loop", "ours: median, 99%", "peer: median, 99%", "ratio", "error in x: ours, peer's")


def record(states, horizon, steps=200, *, varying=False, disturbance=DISTURBANCE):
    """Return a problem, the changes of each step, and the exact x of every tenth."""
    random = np.random.default_rng(1)
    A, B = plant(random, states)
    data = control(random, states, horizon, (A, B))
    solve, b, loop, answers = updates.piqp(data, 1e-13), data["b"], [], []
    for step in range(steps):
        loop.append({"b": b})
        if varying:  # as a new linearisation would, all entries but those of the identity
            M = loop[-1]["A"] = data["A"].copy()
            M.data *= 1 + 0.02 * np.sin(0.1 * step + np.arange(M.nnz)) * (M.data != 1)
        x = solve(**loop[-1])
        if step % 10 == 0:
            answers.append(polished(data | loop[-1], x))
        u = x[(horizon + 1) * states :][: states // 2]
        state = A @ b[:states] + B @ u + disturbance * random.standard_normal(states)
        b = np.append(state.clip(-2, 2), b[states:])
    return data, loop, np.array(answers)


def polished(data, x):
    """Return the minimiser on the bounds that are active near x, by SciPy's sparse LU."""
    P, A, n, sides = data["P"], data["A"], len(x), np.sign(x) * (data["ub"] - abs(x) < 1e-7)
    for _ in range(20):
        N = sp.vstack([A, sp.eye_array(n, format="csr")[sides != 0]])
        K = sp.block_array([[P, N.T], [N, None]], format="csc")
        right = np.concatenate([np.zeros(n), data["b"], (sides * data["ub"])[sides != 0]])
        solve = sp.linalg.factorized(K)
        v = solve(right)
        v += solve(right - K @ v)
        x, z = v[:n], np.zeros(n)
        z[sides != 0] = v[n + A.shape[0] :]
        before, sides = sides, np.sign(x) * np.where(sides, sides * z > 0, abs(x) > data["ub"])
        if (before == sides).all():
            return x
    raise ArithmeticError("the active set did not settle")


def ours(data, backend):
    prepared = qb.prepare(qb.QP(**data), backend, threads=1)
    return lambda **changes: prepared.solve(**changes).raise_for_status().x


def replay(rivals, loop, rounds):
    """Return each rival's answers, and its least time for each step. They take turns."""
    seconds = {name: np.full(len(loop), np.inf) for name in rivals}
    answers = {name: [None] * len(loop) for name in rivals}
    with threadpool_limits(1):
        for _ in range(rounds):
            for name, make in rivals.items():
                solve = make()  # afresh, so that no round profits from the last
                for step, changes in enumerate(loop):
                    began = perf_counter()
                    answers[name][step] = solve(**changes)
                    seconds[name][step] = min(seconds[name][step], perf_counter() - began)
    return answers, seconds


def duel(work, recorded, backend, peers, rounds=3):
    """`peers` has the accuracy to ask of each. The ratio is that of the whole loops."""
    data, loop, exact = recorded
    rivals = {
        name: lambda name=name, accuracy=accuracy: getattr(updates, name)(data, accuracy)
        for name, accuracy in peers.items()
    }
    answers, seconds = replay({"ours": lambda: ours(data, backend)} | rivals, loop, rounds)
    best = min(peers, key=lambda name: seconds[name].sum())
    own, theirs = (
        ", ".join(map(show, np.percentile(seconds[k], [50, 99]))) for k in ("ours", best)
    )
    errors = ", ".join(f"{abs(answers[name][::10] - exact).max():.0e}" for name in ("ours", best))
    ratio = f"{seconds[best].sum() / seconds['ours'].sum():.3g}"
    return work, own, f"{theirs} ({best})", ratio, errors


FASTEST = {"osqp": 1e-6, "piqp": 1e-8}


def automatic():
    for size in SIZES:
        yield duel("`auto`, {} × {}".format(*size), record(*size), "auto", FASTEST)
        calm = record(*size, disturbance=0.0)
        yield duel("`auto`, {} × {}, undisturbed".format(*size), calm, "auto", FASTEST)


def named():
    for backend in ("osqp", "piqp", "clarabel", "daqp", "highs", "proxqp"):
        for size in SIZES:
            work = "`{}`, {} × {}".format(backend, *size)
            yield duel(work, record(*size, 100), backend, {backend: 1e-8})


def varying():
    for backend in ("auto", "piqp"):
        for size in SIZES:
            work = "`{}`, {} × {}, a new A".format(backend, *size)
            yield duel(work, record(*size, varying=True), backend, {"piqp": 1e-8})


def horizons():
    for horizon in (30, 300, 3000):
        yield duel(f"`auto`, 12 × {horizon}", record(12, horizon, 50), "auto", FASTEST, 1)


def infeasible():
    """Every tenth state is just inside its bounds, but too fast to stay there, or outside."""
    for states, horizon in SIZES:
        data, loop, _ = record(states, horizon)
        random = np.random.default_rng(1)
        for step in range(5, len(loop), 10):
            state = (
                random.choice([0.99, 1.1]) * random.choice([-1, 1], states) * data["ub"][:states]
            )
            loop[step] = {"b": np.append(state, data["b"][states:])}

        def make(data=data):
            return qb.prepare(qb.QP(**data)).solve

        answers, seconds = (found["ours"] for found in replay({"ours": make}, loop, 3))
        failed = np.array([answer.status == "infeasible" for answer in answers])
        kinds = (~failed & ~np.roll(failed, 1), failed, np.roll(failed, 1))
        usual, bad, after = (show(np.median(seconds[kind])) for kind in kinds)
        worst = show(seconds[failed].max())
        print(
            f"{states} × {horizon}: a step takes {usual}; {failed.sum()} infeasible ones {bad} "
            f"(at most {worst}); the next {after}"
        )
    return ()


def drift():
    """100,000 steps in ten parts, of one closed loop. Every hundredth step is infeasible."""
    random = np.random.default_rng(0)
    A, B = plant(random, 12)
    data = control(random, 12, 30, (A, B))
    prepared, b = qb.prepare(qb.QP(**data)), data["b"].copy()
    for _ in range(10):
        statuses, seconds = Counter(), np.empty(10_000)
        for step in range(len(seconds)):
            began = perf_counter()
            solution = prepared.solve(b=b + 10 * (step % 100 == 0))
            seconds[step] = perf_counter() - began
            statuses[str(solution.status)] += 1
            u = np.zeros(6) if solution.x is None else solution.x[31 * 12 :][:6]
            b[:12] = (A @ b[:12] + B @ u + DISTURBANCE * random.standard_normal(12)).clip(-2, 2)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        times = ", ".join(map(show, np.percentile(seconds, [50, 99])))
        print(f"{times}; peak memory {peak:.1f} MB; {dict(statuses)}")
    return ()


if __name__ == "__main__":
    print(machine())
    sections = (drift, infeasible, automatic, named, varying, horizons)
    chosen = [s for s in sections if s.__name__ in sys.argv or not sys.argv[1:]]
    table(COLUMNS, [row for section in chosen for row in section()])
