"""From rotated cones over slack variables to cones over what the slacks stand for."""

from dataclasses import dataclass

import numpy as np

from qpbridge.kernels.check import RotatedCones
from qpbridge.passes.base import Rewrite
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import derived_cones, heads_of, owners_of
from qpbridge.problem.derived import derived
from qpbridge.problem.matrices import Indices, Matrix, Vector
from qpbridge.problem.quadratic import SOCP


def without_cone_slacks(problem: SOCP) -> "WithoutSlacks | None":
    """Substitute the slacks of those cones that turn out rotated, if there are any.

    A slack has no cost, and appears in one row of A and one of a cone. As slacks, u + v and u − v
    cannot hold the smaller of u and v, and nothing shows that the cone needs balancing.
    """
    cones, n = problem.cones, problem.n
    (rows, columns, pivots), (places, used, entries) = map(mx.triplets, (problem.A, cones.matrix))
    place, entry = np.zeros(n, np.intp), np.zeros(n)
    place[used], entry[used] = places, entries
    implied = np.isin(place, heads_of(cones)) & (entry > 0.0) & (cones.offset[place] <= 0.0)
    is_slack = (np.bincount(columns, minlength=n) == 1) & (np.bincount(used, minlength=n) == 1)
    is_slack &= (
        (problem.q == 0.0) & np.isinf(problem.ub) & (mx.row_counts(cones.matrix)[place] == 1)
    )
    is_slack &= np.isinf(problem.lb) | (implied & (problem.lb <= 0.0))
    for M in (problem.G, problem.objective_matrix):
        is_slack[mx.triplets(M)[1]] = False
    chosen = is_slack[columns]
    chosen &= np.bincount(rows, chosen, len(problem.b))[rows] == 1
    for rotated_only in (False, True):
        if not chosen.any():
            return None
        slacks = columns[chosen]
        result = WithoutSlacks(
            problem, slacks, rows[chosen], pivots[chosen], place[slacks], entry[slacks]
        )
        rotated = (
            rotated_only or RotatedCones(result.problem).twins[owners_of(cones)[place[slacks]]] >= 0
        )
        if np.all(rotated):
            break
        chosen[chosen] = rotated
    return result


@dataclass(frozen=True, eq=False)
class WithoutSlacks(Rewrite[SOCP]):
    """Each of `slacks` has a pivot in one of the `rows` of A, and an entry at a place in a cone."""

    slacks: Indices
    rows: Indices
    pivots: Vector
    places: Indices
    entries: Vector

    name = "cone_slacks"

    @property
    def _kept(self) -> tuple[Indices, Indices]:
        n, p = self.source.n, len(self.source.b)
        return np.delete(np.arange(n), self.slacks), np.delete(np.arange(p), self.rows)

    def build(self) -> Problem:
        source, cones, (variables, rows) = self.source, self.source.cones, self._kept

        def narrow(M: Matrix) -> Matrix:
            return mx.take_columns(M, variables)

        into = mx.transpose(
            mx.selection(self.places, len(cones.offset), self.entries / self.pivots)
        )
        defined = mx.multiply(into, narrow(mx.take_rows(source.A, self.rows)))
        matrix = mx.add(narrow(cones.matrix), mx.canonical(-defined))
        return derived(
            source,
            P=None if source.P is None else narrow(mx.take_rows(source.P, variables)),
            q=source.q[variables],
            G=narrow(source.G),
            A=narrow(mx.take_rows(source.A, rows)),
            b=source.b[rows],
            lb=source.lb[variables],
            ub=source.ub[variables],
            cones=derived_cones(cones, matrix, cones.offset + mx.times(into, source.b[self.rows])),
        )

    def forward(self, point: Point) -> Point:
        variables, rows = self._kept
        return Point(
            point.x[variables], point.y[rows], point.z, point.z_box[variables], point.z_cone
        )

    def back(self, point: Point) -> Point:
        result = self.back_ray(point)
        result.x[self.slacks] += self.source.b[self.rows] / self.pivots
        return result

    def back_ray(self, point: Point) -> Point:
        source, (variables, rows) = self.source, self._kept
        x, z_box = (mx.scatter(part, variables, source.n) for part in (point.x, point.z_box))
        x[self.slacks] = -mx.times(source.A, x)[self.rows] / self.pivots
        y = mx.scatter(point.y, rows, len(source.b))
        y[self.rows] = point.z_cone[self.places] * self.entries / self.pivots
        return Point(x, y, point.z, z_box, point.z_cone)
