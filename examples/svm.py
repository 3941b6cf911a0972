"""A support vector machine. Its hinge loss is a soft constraint."""

import matplotlib.pyplot as plt
import numpy as np

import qpbridge as qb

labels = np.repeat([-1.0, 1.0], 40)
points = np.random.default_rng(0).standard_normal((80, 2)) + labels[:, None] * [1.2, 0.8]


def train():
    m = qb.Model()
    w, offset = m.variable("w", 2), m.variable("offset")
    m.add(margin=labels * (points @ w + offset) >= 1, penalty=1, norm=1)
    m.minimize(0.5 * qb.sum_squares(w))
    return m.solve().raise_for_status()[qb.concatenate([w, [offset]])]


if __name__ == "__main__":
    *w, offset = train()
    print(f"optimal, with {np.mean(np.sign(points @ w + offset) == labels):.0%} classified rightly")
    plt.figure(figsize=(5, 3), layout="constrained")
    plt.scatter(*points.T, c=labels, cmap="coolwarm")
    for level, style in ((-1, ":"), (0, "-"), (1, ":")):
        plt.axline((0, (level - offset) / w[1]), slope=-w[0] / w[1], color="k", linestyle=style)
    plt.savefig("svm.png")
