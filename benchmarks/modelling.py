"""Models in `qb.Model` and in CVXPY: MPC written as a loop over steps, and image denoising."""

from functools import partial
from itertools import cycle

import cvxpy as cp
import numpy as np

import qpbridge as qb
from timing import race, table

# A point mass in the plane, with limited force.
A = np.kron([[1, 0.1], [0, 1]], np.eye(2))
B = np.kron([[0.005], [0.1]], np.eye(2))
Q = np.diag([10.0, 10, 1, 1])
STATES = [np.array([2.0, -1, 0, 0]) * 0.98**k for k in range(20)]


def with_qpbridge(steps):
    m = qb.Model()
    x, u = m.variable("x", (steps + 1, 4)), m.variable("u", (steps, 2), lb=-1, ub=1)
    m.add(x[0] == m.parameter("state", STATES[0]))
    cost = qb.quad_form(x[0], Q)
    for k in range(steps):
        m.add(x[k + 1] == A @ x[k] + B @ u[k])
        cost += qb.quad_form(x[k + 1], Q) + 0.1 * qb.sum_squares(u[k])
    m.minimize(cost)
    m.problem()
    return lambda state: m.solve(parameters={"state": state})["u"]


def with_cvxpy(steps, solver):
    x, u, now = (
        cp.Variable((steps + 1, 4)),
        cp.Variable((steps, 2), bounds=[-1, 1]),
        cp.Parameter(4),
    )
    cost, constraints = cp.quad_form(x[0], Q), [x[0] == now]
    for k in range(steps):
        constraints.append(x[k + 1] == A @ x[k] + B @ u[k])
        cost += cp.quad_form(x[k + 1], Q) + 0.1 * cp.sum_squares(u[k])
    problem = cp.Problem(cp.Minimize(cost), constraints)

    def solve(state):
        now.value = state
        problem.solve(solver)
        return u.value

    return solve


def varying_mpc(tool, solver=None, steps=20):
    """Each step of the horizon has its own A, which is new at each solve."""
    if tool is qb:
        m = qb.Model()
        x, u = m.variable("x", (steps + 1, 4)), m.variable("u", (steps, 2), lb=-1, ub=1)
        now, F = m.parameter("state", STATES[0]), m.parameter("F", np.tile(A, (steps, 1)))
    else:
        x, u = cp.Variable((steps + 1, 4)), cp.Variable((steps, 2), bounds=[-1, 1])
        now, F = cp.Parameter(4), cp.Parameter((4 * steps, 4))
    moves = [x[k + 1] == F[4 * k : 4 * k + 4] @ x[k] + B @ u[k] for k in range(steps)]
    cost = tool.sum_squares(x @ np.sqrt(Q)) + 0.1 * tool.sum_squares(u)
    if tool is qb:
        m.add(x[0] == now, moves)
        m.minimize(cost)
    else:
        problem = cp.Problem(cp.Minimize(cost), [x[0] == now, *moves])

    def solve(state):
        drag = 1 - 0.01 * np.sin(state[0] + np.arange(steps))
        values = (A * np.array([np.ones(steps), np.ones(steps), drag, drag]).T[:, None]).reshape(
            -1, 4
        )
        if tool is qb:
            return m.solve(parameters={now: state, F: values})[u]
        now.value, F.value = state, values
        problem.solve(solver)
        return u.value

    return solve


def denoise(tool, image):
    """Isotropic total variation."""
    m = qb.Model()
    X = m.variable("X", image.shape) if tool is qb else cp.Variable(image.shape)
    fit = tool.sum_squares(X - image)
    if tool is cp:
        cp.Problem(cp.Minimize(fit + 0.2 * cp.tv(X))).solve("CLARABEL", max_threads=1)
        return X.value
    slopes = np.stack([np.diff(X, axis=0)[:, :-1], np.diff(X, axis=1)[:-1]])
    m.minimize(fit + 0.2 * qb.norm2(slopes, axis=0).sum())
    return m.solve(threads=1).raise_for_status()[X]


def duel(work, rivals, answers, rounds=15):
    seconds = race(rivals, rounds)
    peer = min(rivals.keys() - {"qpbridge"}, key=seconds.get)
    apart = abs(answers(peer) - answers("qpbridge")).max()
    times = f"{1e3 * seconds['qpbridge']:.3g}", f"{1e3 * seconds[peer]:.3g} ({peer})"
    return work, *times, f"{seconds[peer] / seconds['qpbridge']:.2g}", f"{apart:.0e}"


def loop(work, solvers):
    rivals = {k: lambda s=solve, c=cycle(STATES): s(next(c)) for k, solve in solvers.items()}  # noqa: B008
    return duel(work, rivals, lambda name: solvers[name](STATES[0]))


def main():
    builders = {name: partial(with_cvxpy, 20, name) for name in ("CLARABEL", "OSQP")}
    builders["qpbridge"] = partial(with_qpbridge, 20)
    first = {name: lambda b=build: b()(STATES[0]) for name, build in builders.items()}
    varying = {name: varying_mpc(cp, name) for name in ("CLARABEL", "OSQP")}
    rings = np.hypot(*np.mgrid[-32:32, -32:32]) // 12 % 2
    image = rings + 0.1 * np.random.default_rng(0).standard_normal(rings.shape)
    tools = {"CLARABEL": partial(denoise, cp, image), "qpbridge": partial(denoise, qb, image)}
    rows = [
        duel("MPC, build and solve", first, lambda name: first[name]()),
        loop("MPC, a new state", {name: build() for name, build in builders.items()}),
        loop("MPC, a new linearisation", varying | {"qpbridge": varying_mpc(qb)}),
        duel("denoising 64×64, build and solve", tools, lambda name: tools[name](), 3),
    ]
    table(("work", "qpbridge, ms", "CVXPY, ms", "ratio", "answers differ by"), rows)
    built = race({steps: partial(with_qpbridge, steps) for steps in (20, 200, 2000)}, rounds=5)
    table(
        ("steps", *built), [("building, ms", *(f"{1e3 * value:.3g}" for value in built.values()))]
    )


if __name__ == "__main__":
    main()
