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
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.problem.traits import Traits, with_bounds_as_rows


@dataclass(frozen=True, eq=False)
class Substitution(Rewrite[Problem], ABC):
    """The constraints `kept`, numbered as in `StackedConstraints`, become the new rows G."""

    Z: Dense
    kept: Indices
    G: Dense

    @cached_property
    def _limits(self) -> StackedConstraints:
        return StackedConstraints(self.source)

    @property
    @abstractmethod
    def _origin(self) -> Vector:
        """x₀."""

    @property
    def _known_to(self) -> Vector:
        """The size to which rounding in each entry of x₀ is relative."""
        return self._origin

    def _constraints(self) -> dict[str, object]:
        constraints, k = self._limits, self.Z.shape[1]
        shift, terms = (
            constraints.evaluate(self._origin)[0],
            constraints.evaluate(self._known_to)[1],
        )
        return {
            "G": self.G,
            "h_lower": shifted(constraints.lower, shift, terms)[self.kept],
            "h": shifted(constraints.upper, shift, terms)[self.kept],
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


def limited_rows(constraints: StackedConstraints) -> tuple[Indices, Dense]:
    """Return the constraints that have a finite limit, and their rows of [G; A; I]."""
    chosen = np.flatnonzero(np.isfinite(constraints.lower) | np.isfinite(constraints.upper))
    rows, bounds = (
        chosen[chosen < constraints.rows],
        chosen[chosen >= constraints.rows] - constraints.rows,
    )
    unit_rows = mx.dense(mx.selection(bounds, constraints.problem.n))
    return chosen, np.vstack([mx.dense(mx.take_rows(constraints.matrix, rows)), unit_rows])


def substituted(traits: Traits, variables: int) -> Traits:
    """Forecast the constraints after a substitution: dense rows, and nothing else."""
    result = with_bounds_as_rows(traits)._replace(variables=variables, equalities=0, sparse=False)
    return result._replace(
        constraint_entries=result.rows * variables, independent_rows=result.inequalities == 0
    )
