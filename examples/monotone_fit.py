"""A smooth curve through noisy data that never falls."""

import matplotlib.pyplot as plt
import numpy as np

import qpbridge as qb

t = np.linspace(0, 1, 80)
data = np.tanh(8 * (t - 0.5)) + 0.25 * np.random.default_rng(0).standard_normal(len(t))


def fit():
    m = qb.Model()
    y = m.variable("y", len(t))
    m.add(rising=y[1:] >= y[:-1])
    m.minimize(qb.sum_squares(y - data) + 30 * qb.sum_squares(y[2:] - 2 * y[1:-1] + y[:-2]))
    return m.solve().raise_for_status()["y"]


if __name__ == "__main__":
    curve = fit()
    print(f"optimal, with a root mean square residual of {np.std(curve - data):.3f}")
    plt.figure(figsize=(6, 3), layout="constrained")
    plt.plot(t, data, ".", t, curve)
    plt.savefig("monotone_fit.png")
