"""An MPC model written as a loop over steps, in `qb.Model` and in CVXPY."""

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


def main():
    builders = {name: partial(with_cvxpy, 20, name) for name in ("CLARABEL", "OSQP")}
    builders["qpbridge"] = partial(with_qpbridge, 20)
    first = race({name: lambda b=build: b()(STATES[0]) for name, build in builders.items()})
    solvers = {name: (build(), cycle(STATES)) for name, build in builders.items()}
    again = race(
        {name: lambda s=solve, c=states: s(next(c)) for name, (solve, states) in solvers.items()}
    )
    rows = []
    for work, seconds in (("build and solve", first), ("solve again", again)):
        peer = min(("CLARABEL", "OSQP"), key=seconds.get)
        apart = abs(solvers[peer][0](STATES[0]) - solvers["qpbridge"][0](STATES[0])).max()
        times = f"{1e3 * seconds['qpbridge']:.3g}", f"{1e3 * seconds[peer]:.3g} ({peer})"
        rows.append((work, *times, f"{seconds[peer] / seconds['qpbridge']:.1f}", f"{apart:.0e}"))
    table(("20 steps", "qpbridge, ms", "CVXPY, ms", "ratio", "inputs differ by"), rows)
    built = race({steps: partial(with_qpbridge, steps) for steps in (20, 200, 2000)}, rounds=5)
    table(
        ("steps", *built), [("building, ms", *(f"{1e3 * value:.3g}" for value in built.values()))]
    )


if __name__ == "__main__":
    main()
