"""Nonlinear plants under MPC by real-time iteration: one QP a step, in the moves of all stages.

Each step linearises along the shifted trajectory, so q, A, b, the bounds and any rows all change.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Plant(NamedTuple):
    """A stage is the states and then the inputs. Functions take one stage in each column."""

    slope: Callable
    dt: float
    horizon: int
    start: list
    weights: list
    lower: list
    upper: list
    goal: Callable  # of the times
    noise: float
    clearance: Callable | None = None  # what must not be negative


def _cart(z):
    _, angle, speed, spin, force = z
    sin, cos = np.sin(angle), np.cos(angle)
    push = (force + 0.1 * sin * (0.8 * spin**2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
    return np.array([speed, spin, push, (9.81 * sin - push * cos) / 0.8])


def _car(z):
    _, _, heading, speed, wheel, push, turn, _ = z
    ahead = speed * np.array([np.cos(heading), np.sin(heading), np.tan(wheel) / 2.7])
    return np.array([*ahead, push, turn])


def _around_parked_cars(z):
    """Two ellipses, which a slack with a high price may enter."""
    return np.array(
        [
            ((z[0] - x) / 7) ** 2 + ((z[1] - y) / 2) ** 2 - 1 + z[7]
            for x, y in ((45, -0.6), (95, 0.8))
        ]
    )


def _drone(z):
    (roll, pitch, yaw), speed, (p, q, r), rotors = z[3:6], z[6:9], z[9:12], z[12:] + 9.81 / 4
    sin, cos = np.sin(z[3:6]), np.cos(z[3:6])
    up = (
        cos[0] * sin[1] * cos[2] + sin[0] * sin[2],
        cos[0] * sin[1] * sin[2] - sin[0] * cos[2],
        cos[0] * cos[1],
    )
    push = rotors.sum(axis=0) * np.array(up) - np.array([[0], [0], [9.81]])
    across = q * sin[0] + r * cos[0]
    turn = p + across * np.tan(pitch), q * np.cos(roll) - r * sin[0], across / cos[1] + 0 * yaw
    torque = np.array([[0, 20, 0, -20], [-20, 0, 20, 0], [1, -1, 1, -1]]) @ rotors
    return np.array([*speed, *turn, *push, *(torque + 0.8 * np.array([-q * r, p * r, 0 * r]))])


def _stages(t, size, **rows):
    goal = np.zeros((size, len(t)))
    for row, values in rows.items():
        goal[int(row[1:])] = values
    return goal


def _both(*bounds):
    return [-bound for bound in bounds], list(bounds)


INF = np.inf
PLANTS = {
    "a pendulum on a cart, swung up": Plant(
        _cart, 0.04, 40, [0, np.pi, 0, 0], [10, 10, 0.1, 0.1, 0.01],
        *_both(2.5, INF, INF, INF, 25), lambda t: _stages(t, 5, z0=t > 5), 1e-3,
    ),
    "a car that passes two others": Plant(
        _car, 0.08, 30, [0, 0, 0, 4, 0], [0, 2, 5, 1, 10, 0.2, 5, 1e4],
        [-INF, -3.5, -0.6, 0, -0.4, -5, -0.5, 0], [INF, 3.5, 0.6, 14, 0.4, 2.5, 0.5, INF],
        lambda t: _stages(t, 8, z3=11, z7=-0.1), 1e-3, _around_parked_cars,
    ),
    "a quadrotor between waypoints": Plant(
        _drone, 0.05, 20, [0] * 12, [20, 20, 40, 1, 1, 2, 1, 1, 1, *[0.05] * 3, *[0.2] * 4],
        *_both(INF, INF, INF, 0.6, 0.6, INF, 3, 3, 2, INF, INF, INF, *[1.8] * 4),
        lambda t: _stages(t, 16, z0=3 * (t // 3 % 2 == 0), z1=2 * (t // 2 % 2), z2=1.5), 1e-3,
    ),
}  # fmt: skip


def _advanced(plant, z):
    """One step of the midpoint rule."""
    states = len(plant.start)
    middle = np.vstack([z[:states] + 0.5 * plant.dt * plant.slope(z), z[states:]])
    return z[:states] + plant.dt * plant.slope(middle)


def _jacobians(function, z):
    """Return one for each stage, by complex steps."""
    return np.stack([function(z + 1e-30j * e[:, None]).imag.T / 1e-30 for e in np.eye(len(z))], 2)


def _diagonal(blocks, first_row, shape):
    """Zeros stay in the pattern, so that it is the same at every step."""
    stage, row, column = np.indices(blocks.shape).reshape(3, -1)
    places = first_row + stage * blocks.shape[1] + row, stage * blocks.shape[2] + column
    return sp.coo_array((blocks.ravel(), places), shape=shape)


def linearised(plant, state, z, time):
    """Return the QP's arguments, but for P. The first state has no bounds, since it is given."""
    (size, stages), states = z.shape, len(state)
    shape = states * stages, size * stages
    own = _diagonal(np.tile(np.eye(states, size), (stages, 1, 1)), 0, shape)
    moved = _diagonal(-_jacobians(lambda z: _advanced(plant, z), z[:, :-1]), states, shape)
    parts = [(M.data, M.row, M.col) for M in (sp.coo_array(own.toarray()), moved)]
    data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    lb, ub = (np.array(side)[:, None] - z for side in (plant.lower, plant.upper))
    lb[:states, 0], ub[:states, 0] = -INF, INF
    errors = z - plant.goal(time + plant.dt * np.arange(stages))
    step = {
        "q": (np.array(plant.weights)[:, None] * errors).T.ravel(),
        "A": sp.csc_matrix((data, (rows, columns)), shape=shape),
        "b": (np.c_[state, _advanced(plant, z[:, :-1])] - z[:states]).T.ravel(),
        "lb": lb.T.ravel(),
        "ub": ub.T.ravel(),
    }
    if plant.clearance:
        step["h"] = plant.clearance(z).T.ravel()
        G = _diagonal(-_jacobians(plant.clearance, z), 0, (len(step["h"]), shape[1]))
        step["G"] = sp.csc_matrix(G)
    return step


def closed_loop(plant, solve, count=200, seed=0):
    """Return P, and the other arguments of each step. `solve(P, step)` gives x, or None."""
    random, state, stages = (
        np.random.default_rng(seed),
        np.array(plant.start, float),
        plant.horizon + 1,
    )
    P, steps = sp.csc_matrix(sp.diags(np.tile(np.array(plant.weights, float), stages))), []
    z = np.zeros((len(plant.weights), stages))
    z[: len(state)] = state[:, None]
    for k in range(count):
        steps.append(linearised(plant, state, z, k * plant.dt))
        if (x := solve(P, steps[-1])) is not None:
            z = z + x.reshape(stages, -1).T
        state = _advanced(plant, np.r_[state, z[len(state) :, 0]][:, None])[:, 0]
        state += plant.noise * random.standard_normal(len(state))
        z = np.c_[z[:, 1:], z[:, -1]]
    return P, steps
