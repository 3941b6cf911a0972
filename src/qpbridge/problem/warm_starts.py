"""An answer to one problem as the start for another, whose rows may have come and gone."""

from functools import lru_cache

import numpy as np

from qpbridge.problem.answers import Point, point_from, sizes
from qpbridge.problem.base import Problem
from qpbridge.problem.matrices import Matrix, Vector
from qpbridge.problem.solution import Solution


def start_from(problem: Problem, guess: object, source: Problem | None = None) -> Point | None:
    """Return a caller's `warm_start` as a point. `source` is the problem that it has solved."""
    if not isinstance(guess, Solution):
        return None if guess is None else point_from(problem, guess, "warm_start")
    if guess.x is None:  # the last solution of a control loop may have no point
        return None
    if len(guess.x) == problem.n:
        point = Point(*(np.asarray(getattr(guess, part)) for part in sizes(problem)))
        guess = carried(point, source, problem)
    return point_from(problem, guess, "warm_start")


def carried(point: Point, source: Problem | None, problem: Problem) -> Point:
    """Return a point with the multipliers of the rows that stay, and zeros for the new ones.

    A block whose size is the same keeps its multipliers in place.
    """
    A, G = (None, None) if source is None else (source.A, source.G)
    y, z = _of_rows(point.y, A, problem.A), _of_rows(point.z, G, problem.G)
    length = sizes(problem)["z_cone"]
    z_cone = point.z_cone if len(point.z_cone) == length else np.zeros(length)
    return Point(point.x, y, z, point.z_box, z_cone)


def _of_rows(multipliers: Vector, old: "Matrix | None", new: Matrix) -> Vector:
    """Without the `old` rows, take it that rows were added or dropped at the end."""
    count = new.shape[0]
    if len(multipliers) == count:
        return multipliers
    result, active = np.zeros(count), np.flatnonzero(multipliers)
    if old is None or old.shape[0] != len(multipliers):
        result[: len(multipliers)] = multipliers[:count]
    elif count and len(active):
        keys, wanted = _keys(new), _keys(old)[active]
        order = np.argsort(keys, kind="stable")
        places = order[np.searchsorted(keys, wanted, sorter=order).clip(max=count - 1)]
        stays = keys[places] == wanted
        np.add.at(result, places[stays], multipliers[active[stays]])
    return result


def _keys(M: Matrix) -> Vector:
    """Return a number for each row that is the same for equal rows, as BLAS would not ensure."""
    weights = _weights(M.shape[1])
    with np.errstate(all="ignore"):
        return np.asarray((M * weights).sum(axis=1) if isinstance(M, np.ndarray) else M @ weights)


@lru_cache(maxsize=4)
def _weights(n: int) -> Vector:
    return np.random.default_rng(0).uniform(1.0, 2.0, n)
