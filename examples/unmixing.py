"""The share of three materials in each pixel of a spectral image."""

import matplotlib.pyplot as plt
import numpy as np

import qpbridge as qb

random = np.random.default_rng(0)
spectra = np.exp(-(((np.linspace(0, 1, 40)[:, None] - [0.2, 0.5, 0.7]) / 0.2) ** 2))
grid = np.indices((16, 16)).reshape(2, -1).T
truth = np.exp(-((grid[:, None] - [[3, 3], [12, 5], [7, 13]]) ** 2).sum(axis=2) / 15)
pixels = truth / truth.sum(axis=1, keepdims=True) @ spectra.T + 0.05 * random.normal(size=(256, 40))


def unmix():
    m = qb.Model()
    shares = m.variable("shares", (len(pixels), 3), lb=0)
    m.add(whole=shares.sum(axis=1) == 1)
    m.minimize(qb.sum_squares(shares @ spectra.T - pixels))
    return m.solve().raise_for_status()["shares"]


if __name__ == "__main__":
    shares = unmix()
    # The pixels are independent, so for a large image a batch is far faster.
    batch = qb.solve_batch(qb.LSQ(spectra, pixels[0], A=np.ones(3), b=1, lb=0), d=pixels)
    print(batch, f"differs from the model by {abs(batch.x - shares).max():.0e}")
    plt.figure(figsize=(3, 3), layout="constrained")
    plt.imshow(shares.reshape(16, 16, 3).clip(0, 1))
    plt.savefig("unmixing.png")
