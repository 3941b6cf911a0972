"""A robot heads straight for its goal, and a barrier filter keeps it off an obstacle."""

import matplotlib.pyplot as plt
import numpy as np

from qpbridge.control import cbf_filter

goal, centre, radius, dt = np.array([5.0, 0.0]), np.array([2.5, -0.2]), 1.0, 0.02
path = [np.zeros(2)]
for _ in range(500):
    away = path[-1] - centre
    # The robot is x' = u, and h = ‖x − centre‖² − radius² must stay positive.
    safe = cbf_filter(goal - path[-1], 0.0, 2 * away, away @ away - radius**2, 3.0, lb=-1, ub=1)
    path.append(path[-1] + dt * safe.raise_for_status().x)

clearance = np.linalg.norm(path - centre, axis=1).min() - radius
print(f"{safe.status}: {clearance:.3f} clear of the obstacle, ended at {path[-1].round(1)}")

_, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.add_patch(plt.Circle(centre, radius, color="0.8", label="obstacle"))
axes.plot(*np.transpose([path[0], goal]), ":o", color="0.4", label="without the filter")
axes.plot(*np.transpose(path), label="with the filter")
axes.set(aspect="equal", xlabel="x", ylabel="y")
axes.legend(loc="lower right")
plt.savefig("obstacle.png")
