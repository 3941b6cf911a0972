"""Compare the installed backends on a curve fit, and on a problem with cones.

The fit calibrates a sensor. Its curve is a cubic spline through noisy readings. It must rise, but
no faster than the sensor can, stay in range, and pass through a reference point.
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

fit = qb.LSQ(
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

# The best return under a cap on the variance, of 40 assets that follow three factors.
exposures, own = 0.1 * random.standard_normal((40, 3)), random.uniform(0.1, 0.3, 40)
risk = qb.Cone.quadratic(2 * (exposures @ exposures.T + np.diag(own**2)), None, 0.06**2)
portfolio = qb.SOCP(-random.uniform(0.02, 0.1, 40), [risk], A=np.ones(40), b=1, lb=0)

# The others are not solvers of their own, or take only special problems.
others = ("closed_form", "cvxpy", "qpsolvers")
solvers = [info for info in qb.backends() if info.installed and info.name not in others]
for title, problem in (("A curve fit", fit), ("A portfolio with a cone", portfolio)):
    able = [info.name for info in solvers if info.capabilities.cones or problem is fit]
    comparison = qb.compare(problem, ["auto", *able], repeats=10)  # the best of ten is warm
    print(f"{title}: {problem.traits}\n\n{comparison}\n")
