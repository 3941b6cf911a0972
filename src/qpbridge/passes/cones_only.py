"""From linear constraints to cones."""

from dataclasses import dataclass
from math import inf

import numpy as np

from qpbridge.passes.base import PER_ENTRY, Forecast, Pass, Rewrite
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import unchecked_cones
from qpbridge.problem.derived import converted
from qpbridge.problem.matrices import Indices, Matrix
from qpbridge.problem.quadratic import SOCP, Quadratic
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.problem.traits import Form, Traits, without_constraints


class ConesOnly(Pass):
    """Ax = b becomes ‖Ax − b‖ <= 0, and each finite limit a cone whose norm part is empty.

    Applies to a linear objective; by hand it also takes a quadratic one, and leaves it. The cones'
    multipliers come back as y, z and z_box. The result has no interior, so only `via` chooses this.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP(None, [1, 1], A=[[1, 1]], b=1, lb=0)
        >>> qb.passes.ConesOnly().apply(problem).problem
        <SOCP: n=2, inequalities=0, equalities=0, cones=3>
    """

    name = "cones_only"
    on_request = True

    def forecast(self, traits: Traits) -> Forecast | str:
        if traits.form not in (Form.QP, Form.SOCP) or traits.objective_entries:
            return "a QP or an SOCP, with a linear cost unless by hand"
        constraints = traits.inequalities + traits.two_sided + traits.bounds
        cones = traits.cones + constraints + (traits.equalities > 0)
        result = without_constraints(traits)._replace(
            form=Form.SOCP if cones else Form.QP,
            cones=cones,
            longest_cone=max(traits.longest_cone, traits.equalities + 1),
            cone_rows=traits.cone_rows + constraints + traits.equalities + (traits.equalities > 0),
            true_cones=traits.true_cones,
            hidden_objective=traits.hidden_objective,
            sparse=True,
            constraint_entries=2 * traits.constraint_entries + traits.bounds,
        )
        return Forecast(result, "every constraint becomes a cone", PER_ENTRY * result.entries)

    def apply(self, problem: Problem) -> Rewrite[Problem]:
        return self.rewrite(problem) if isinstance(problem, Quadratic) else super().apply(problem)

    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        constraints, m, p = StackedConstraints(problem), len(problem.h), len(problem.b)
        inequality = np.repeat([True, False, True], [m, p, problem.n])
        upper = np.flatnonzero(np.isfinite(constraints.upper) & inequality)
        lower = np.flatnonzero(np.isfinite(constraints.lower) & inequality)
        rows = constraints.normals
        blocks = [mx.canonical(-mx.take_rows(rows, upper)), mx.take_rows(rows, lower)]
        blocks += [mx.zeros(int(p > 0), problem.n), problem.A]
        return _Conic(problem, upper, lower, mx.stack([problem.cones.matrix, *blocks]))


@dataclass(frozen=True, eq=False)
class _Conic(Rewrite[Problem]):
    upper: Indices
    lower: Indices
    matrix: Matrix

    def build(self) -> Problem:
        source, constraints = self.source, StackedConstraints(self.source)
        n, p, none = source.n, len(source.b), np.empty(0)
        offsets = [
            constraints.upper[self.upper],
            -constraints.lower[self.lower],
            np.zeros(int(p > 0)),
            -source.b,
        ]
        added = [1] * (len(self.upper) + len(self.lower)) + ([p + 1] if p else [])
        offset = np.concatenate([source.cones.offset, *offsets])
        return converted(
            source, SOCP,
            cones=unchecked_cones(self.matrix, offset, np.append(source.cones.sizes, added)),
            G=inputs.no_rows(n), h=none, h_lower=none, A=inputs.no_rows(n), b=none,
            lb=inputs.filled(n, -inf), ub=inputs.filled(n, inf),
        )  # fmt: skip

    def forward(self, point: Point) -> Point:
        w = StackedConstraints(self.source).multipliers(point)
        heads = np.maximum(np.concatenate([w[self.upper], -w[self.lower]]), 0.0)
        last = [np.linalg.norm(point.y)] if len(point.y) else []
        z_cone = np.concatenate([point.z_cone, heads, last, -point.y])
        return Point.of(self.problem, point.x, z_cone=z_cone)

    def back(self, point: Point) -> Point:
        constraints = StackedConstraints(self.source)
        counts = [len(self.source.cones.offset), len(self.upper), len(self.lower)]
        z_cone, upper, lower, last = np.split(point.z_cone, np.cumsum(counts))
        w = mx.scatter(upper, self.upper, len(constraints.upper))
        w[self.lower] -= lower
        w[len(self.source.h) : constraints.rows] = -last[1:]
        return constraints.point(point.x, w, z_cone)
