"""From a warm start to the first working set of an active-set method."""

import numpy as np

from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.matrices import Vector

# Interior-point answers leave noise of about this share in the multipliers and the slacks.
NOISE = 1e-7


def working_set(problem: Problem, start: Point) -> Vector:
    """Return a sign for each row of A, row of G and variable: + at an upper limit, − at a lower.

    Multipliers tell best, since they outlive a change of the limits. Without any, the constraints
    that are tight at x are taken.
    """
    signs = np.concatenate([start.z, start.z_box])
    if signs.any():
        signs[np.abs(signs) <= NOISE * np.abs(signs).max()] = 0.0
    else:
        values = np.concatenate([mx.times(problem.G, start.x), start.x])
        reach = NOISE * (np.abs(values) + NOISE * mx.largest(values))
        signs += values >= np.concatenate([problem.h, problem.ub]) - reach
        signs -= values <= np.concatenate([problem.h_lower, problem.lb]) + reach
    return np.concatenate([np.zeros(len(problem.b)), signs])


def iteration_limit(variables: int, rows: int) -> int:
    """Return a default far above the one or two iterations that a constraint usually takes."""
    return 1000 + 20 * (variables + rows)
