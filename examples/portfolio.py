"""The best expected return under a limit on volatility, which is a cone."""

import matplotlib.pyplot as plt
import numpy as np

import qpbridge as qb

random = np.random.default_rng(0)
returns = np.linspace(0.02, 0.12, 8)
root = np.vstack([0.05 * random.standard_normal((3, 8)), np.diag(2 * returns)])  # of the covariance
limits = np.linspace(0.05, 0.12, 15)


def frontier():
    m = qb.Model()
    w, limit = m.variable("w", 8, lb=0, ub=0.4), m.parameter("limit", 0.1)
    m.add(budget=w.sum() == 1, risk=qb.norm2(root @ w) <= limit)
    m.maximize(returns @ w)
    return [m.solve(parameters={"limit": v}).raise_for_status()["w"] for v in limits]


if __name__ == "__main__":
    weights = np.array(frontier())
    print("optimal returns:", (weights @ returns).round(3))
    plt.figure(figsize=(6, 3), layout="constrained")
    plt.stackplot(limits, weights.T, labels=[f"{r:.1%}" for r in returns])
    plt.gca().set(xlabel="volatility limit", ylabel="weights")
    plt.legend(title="return", loc="center left", bbox_to_anchor=(1, 0.5))
    plt.savefig("portfolio.png")
