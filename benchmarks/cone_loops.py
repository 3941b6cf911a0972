"""Prepared problems with cones, beside Clarabel's own update calls."""

import clarabel
import numpy as np
import scipy.sparse as sp

import qpbridge as qb
from qpbridge.extend import ConicRows, csc_copy, hessian
from timing import machine, race, table

STEPS = 40


def landing(random, horizon):
    """Least fuel, with bounded thrust and a glide slope. The first state changes."""
    m, dt = qb.Model(), 20 / horizon
    start, X = m.parameter("start", np.zeros(6)), m.variable("X", (horizon + 1, 6))
    U, thrust = m.variable("U", (horizon, 3)), m.variable("thrust", horizon, lb=0.5, ub=25)
    A, B = np.eye(6) + dt * np.eye(6, k=3), np.vstack([dt**2 / 2 * np.eye(3), dt * np.eye(3)])
    m.add(X[0] == start, X[1:] == X[:-1] @ A.T + (U - [0, 0, 9.8]) @ B.T, X[-1] == 0)
    m.add(qb.norm2(U, axis=1) <= thrust, qb.norm2(X[1:-1, :2], axis=1) <= 2 * X[1:-1, 2])
    m.minimize(dt * thrust.sum() + 0.01 * qb.sum_squares(U))
    states = np.outer(1 + 0.1 * np.sin(np.arange(STEPS) / 10), [200, 50, 400, -10, 5, -30])
    problems = [m.problem({start: state + random.normal(size=6)}) for state in states]
    return problems[0], [{"b": problem.b} for problem in problems]


def friction(random, contacts):
    """Contact forces for a wanted wrench. That and the coefficient of friction change."""
    arms = [np.cross(np.eye(3), random.normal(0, [1, 1, 0.1])).T for _ in range(contacts)]
    W, steps = np.vstack([np.tile(np.eye(3), contacts), np.hstack(arms)]), []
    for t in range(STEPS):
        wrench = random.normal([6 * np.sin(t / 7), 4 * np.cos(t / 5), 10, 0, 0, 0], 0.3)
        block = [[0, 0, 0.6 + 0.1 * np.sin(t / 9)], [1, 0, 0], [0, 1, 0]]
        cones = qb.Cones(sp.kron(sp.eye(contacts), block), np.zeros(3 * contacts), 3)
        steps.append({"q": -W.T @ wrench, "cones": cones})
    P, ub = W.T @ W + 1e-3 * np.eye(3 * contacts), np.tile([np.inf, np.inf, 8], contacts)
    return qb.SOCP(**steps[0], P=P, ub=ub), steps


def by_updates(problem, steps):
    """Each step's data is packed beforehand, and only what changes is passed."""
    stated = [qb.plan(problem.replace(**changes), "clarabel").problem for changes in steps]
    first, settings = stated[0], clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    cones = [clarabel.ZeroConeT(len(first.b)), clarabel.NonnegativeConeT(len(first.h))]
    cones += map(clarabel.SecondOrderConeT, first.cones.sizes.tolist())
    P, rows = csc_copy(hessian(first), upper=True), ConicRows(first)
    solver = clarabel.DefaultSolver(P, first.q, rows.matrix(), rows.offset(), cones, settings)
    updates = [
        {"b": ConicRows(p).offset()}
        if "b" in steps[0]
        else {"q": p.q, "A": ConicRows(p).matrix().data}
        for p in stated
    ]
    return lambda: [(solver.update(**update), np.array(solver.solve().x))[1] for update in updates]


def row(make, size):
    problem, steps = make(np.random.default_rng(0), size)
    rivals = {"peer": by_updates(problem, steps)}
    for backend in ("auto", "clarabel"):
        prepared = qb.prepare(problem, backend, threads=1)
        rivals[backend] = lambda p=prepared: [
            p.solve(**step).raise_for_status().x for step in steps
        ]
    seconds, ours, theirs = (
        race(rivals, rounds=5),
        *(np.array(rivals[k]()) for k in ("auto", "peer")),
    )
    ratios = (f"{seconds['peer'] / seconds[backend]:.2f}" for backend in ("auto", "clarabel"))
    difference = f"{abs(ours - theirs).max() / abs(ours).max():.0e}"
    return f"{make.__name__}, {size}", f"{1e3 * seconds['peer'] / STEPS:.2f}", *ratios, difference


if __name__ == "__main__":
    print(machine())
    rows = [row(*loop) for loop in ((landing, 20), (landing, 60), (friction, 4), (friction, 16))]
    table(("loop", "Clarabel, ms a step", "`auto`", "`clarabel`", "x differs by"), rows)
