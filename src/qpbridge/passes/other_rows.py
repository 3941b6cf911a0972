"""The rewrite that `bounds_to_rows` and `split_ranges` share."""

from dataclasses import dataclass
from math import inf

import numpy as np

from qpbridge.kernels.data import RowMap, gather, is_point
from qpbridge.passes.base import Rewrite
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, parts_of
from qpbridge.problem.base import Problem
from qpbridge.problem.derived import derived
from qpbridge.problem.matrices import Matrix
from qpbridge.size_rules import DENSE_UP_TO


def as_other_rows(problem: Problem, *, one_sided: bool) -> "OtherRows":
    rows, n = RowMap(problem, one_sided), problem.n
    chosen, signs, m, blocks = rows.chosen, rows.signs, rows.inequalities, (problem.G, problem.A)

    def gathered(part: slice, dense: bool) -> Matrix:
        if dense:
            return gather(blocks, chosen[part], signs[part], dense=True)
        return mx.from_rows(gather(blocks, chosen[part], signs[part], dense=False), n)

    dense, A = type(problem.G) is np.ndarray, problem.A
    G = gathered(slice(m), dense and (one_sided or (m - len(problem.h)) * n <= DENSE_UP_TO))
    if len(chosen) - m > len(problem.b):
        A = gathered(slice(m, None), dense and type(A) is np.ndarray)
    return OtherRows(problem, rows, one_sided, G, A)


@dataclass(frozen=True, eq=False)
class OtherRows(Rewrite[Problem]):
    rows: RowMap
    one_sided: bool
    G: Matrix
    A: Matrix

    def build(self) -> Problem:
        source, (h_lower, h, b) = self.source, self.rows.limits(self.source)
        if self.one_sided:
            return derived(source, G=self.G, h_lower=h_lower, h=h, A=self.A, b=b)
        lb, ub = inputs.filled(source.n, -inf), inputs.filled(source.n, inf)
        return derived(source, G=self.G, h_lower=h_lower, h=h, lb=lb, ub=ub)

    def forward(self, point: Point) -> Point:
        w = np.concatenate([point.z, point.y, point.z_box])[self.rows.chosen] * self.rows.signs
        z, y = np.split(w, [self.rows.inequalities])
        if self.one_sided:
            return Point(point.x, y, np.maximum(z, 0.0), point.z_box, point.z_cone)
        return Point(point.x, y, z, np.zeros(self.source.n), point.z_cone)

    def back(self, point: Point) -> Point:
        if not is_point(self.problem, point):
            point = Point.of(self.problem, *parts_of(point))
        return Point(point.x, *self.rows.back(self.source, point), point.z_cone)
