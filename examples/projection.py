"""The nearest point of the simplex. The script names no backend, so a config file can:

QPBRIDGE_CONFIG=solver.toml python examples/projection.py
"""

import numpy as np

import qpbridge as qb

problem = qb.LSQ(np.eye(3), [1.0, 0.5, -1.0], A=np.ones(3), b=1.0, lb=0.0)
solution = qb.solve(problem)
print(f"{solution.status} on {solution.backend}: x = {solution.x.round(6)}")
