"""The fastest run along a winding path, from rest to rest.

In the squared speed, the bounds on acceleration are linear, and the duration is convex.
"""

import numpy as np

import qpbridge as qb

steps, length = 60, 120.0
step, place = length / steps, np.linspace(0.0, length, steps + 1)
curvature = 0.02 + 0.2 * np.exp(-(((place - 70.0) / 8.0) ** 2))

m = qb.Model()
squared = m.variable("squared speed", steps + 1, ub=4.0 / curvature)  # 4 m/s² sideways
speed = qb.sqrt(squared)
m.add(at_rest=squared[[0, -1]] == 0, grip=abs(np.diff(squared)) <= 2 * 3.0 * step)  # 3 m/s²
m.minimize(2 * step * qb.inv_pos(speed[1:] + speed[:-1]).sum())

if __name__ == "__main__":
    result = m.solve()
    print(f"{result.status}: {result.objective:.3f} s, at up to {result[speed].max():.2f} m/s")
