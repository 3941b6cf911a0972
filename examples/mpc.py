"""Drive a cart to the origin with limited force and speed, planning 20 steps ahead each time."""

import matplotlib.pyplot as plt
import numpy as np

import qpbridge as qb

A, B = np.array([[1.0, 0.1], [0.0, 1.0]]), np.array([[0.005], [0.1]])
Q, start = np.diag([10.0, 1.0]), np.array([2.0, 0.0])


def controller(steps=20):
    m = qb.Model()
    x, u = m.variable("x", (steps + 1, 2)), m.variable("u", (steps, 1), lb=-1, ub=1)
    m.add(x[0] == m.parameter("state", start), x[1:, 1] >= -1)
    for k in range(steps):
        m.add(x[k + 1] == A @ x[k] + B @ u[k])
    m.minimize(sum(qb.quad_form(row, Q) for row in x) + 0.1 * qb.sum_squares(u))
    return lambda state: m.solve(parameters={"state": state}).raise_for_status()["u"][0]


def answer(controller):
    control, states = controller(), [start]
    for _ in range(45):
        states.append(A @ states[-1] + B @ control(states[-1]))
    return np.array(states)


if __name__ == "__main__":
    states = answer(controller)
    print("every step was optimal; the cart ends at", states[-1].round(3))
    plt.figure(figsize=(6, 3), layout="constrained")
    plt.plot(0.1 * np.arange(len(states)), states, label=["position", "speed"])
    plt.xlabel("seconds")
    plt.legend()
    plt.savefig("mpc.png")
