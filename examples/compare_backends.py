"""Calibrate a sensor on every backend, and show how the problem reaches each.

The curve is a cubic spline fitted to noisy readings. It must rise, but no faster than the sensor
can, stay in range, and pass through a reference point.
"""

import numpy as np
from scipy.interpolate import BSpline

import qpbridge as qb

random = np.random.default_rng(1)
load = np.sort(random.uniform(0.0, 1.0, 600))
noise = 0.02 + 0.08 * load
reading = 1.0 / (1.0 + np.exp(-14.0 * (load - 0.5))) + noise * random.standard_normal(load.size)

knots = np.concatenate([np.zeros(3), np.linspace(0.0, 1.0, 28), np.ones(3)])
basis = BSpline(knots, np.eye(len(knots) - 4), 3)

problem = qb.LSQ(
    basis(load),
    reading,
    weights=noise**-2,
    G=basis.derivative()(np.linspace(0.0, 1.0, 80)),
    h_lower=0.0,
    h=3.4,
    A=basis(0.5),
    b=0.5,
    lb=0.0,
    ub=1.0,
)

print(qb.compare(problem), end="\n\n")
for backend in ("auto", "osqp"):
    print(qb.plan(problem, backend), end="\n\n")
