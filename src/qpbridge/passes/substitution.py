"""The change of variables x = x₀ + Zw, which `null_space` and `least_distance` share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np

from qpbridge.passes.base import Rewrite
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.matrices import EPS, Dense, Indices, Vector
from qpbridge.problem.traits import Traits
from qpbridge.verify.limits import Limits


@dataclass(frozen=True, eq=False)
class Substitution(Rewrite[Problem], ABC):
    """The constraints `kept`, numbered as in `Limits`, become the rows G of the new problem."""

    Z: Dense
    kept: Indices
    G: Dense

    @cached_property
    def _limits(self) -> Limits:
        return Limits(self.source)

    @property
    @abstractmethod
    def _origin(self) -> Vector:
        """x₀."""

    @property
    def _known_to(self) -> Vector:
        """The size to which rounding in each entry of x₀ is relative."""
        return self._origin

    def _constraints(self) -> dict[str, object]:
        limits, k = self._limits, self.Z.shape[1]
        shift, terms = limits.evaluate(self._origin)[0], limits.evaluate(self._known_to)[1]
        return {
            "G": self.G,
            "h_lower": shifted(limits.lower, shift, terms)[self.kept],
            "h": shifted(limits.upper, shift, terms)[self.kept],
            "A": inputs.no_rows(k),
            "b": np.empty(0),
            "lb": inputs.filled(k, -inf),
            "ub": inputs.filled(k, inf),
        }

    def _forward(self, point: Point, w: Vector) -> Point:
        z = self._limits.multipliers(point)[self.kept]
        return Point.of(self.problem, w, z=z, z_cone=point.z_cone)

    def back(self, point: Point) -> Point:
        multipliers = mx.scatter(point.z, self.kept, len(self._limits.lower))
        return self._limits.point(self._origin + self.Z @ point.x, multipliers, point.z_cone)

    def back_ray(self, point: Point) -> Point:
        return Point.of(self.source, self.Z @ point.x)


def shifted(limit: Vector, shift: Vector, terms: Vector) -> Vector:
    """Return limit − shift. What is only rounding becomes 0, lest it pass for a contradiction."""
    return np.where(np.abs(limit - shift) > 16.0 * EPS * terms, limit - shift, 0.0)


def limited_rows(limits: Limits) -> tuple[Indices, Dense]:
    """Return the constraints that have a finite limit, and their rows of [G; A; I]."""
    chosen = np.flatnonzero(np.isfinite(limits.lower) | np.isfinite(limits.upper))
    rows, bounds = chosen[chosen < limits.rows], chosen[chosen >= limits.rows] - limits.rows
    unit_rows = mx.dense(mx.selection(bounds, limits.problem.n))
    return chosen, np.vstack([mx.dense(mx.take_rows(limits.matrix, rows)), unit_rows])


def substituted(traits: Traits, variables: int) -> Traits:
    """Forecast the constraints after a substitution: dense rows, and nothing else."""
    result = traits.with_bounds_as_rows()._replace(variables=variables, equalities=0, sparse=False)
    return result._replace(
        constraint_entries=result.rows * variables, independent_rows=result.inequalities == 0
    )
