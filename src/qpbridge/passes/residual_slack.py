"""From an LSQ to a QP with one more variable for each residual."""

from dataclasses import dataclass
from math import inf

import numpy as np

from qpbridge.passes.base import PER_ENTRY, Forecast, Pass, Rewrite
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.curvature import Definiteness
from qpbridge.problem.derived import converted
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Matrix
from qpbridge.problem.quadratic import QP
from qpbridge.problem.traits import Form, Traits


class ResidualSlack(Pass):
    """New variables r with Cx − r = d, and the cost ½r'r.

    Applies to a plain LSQ. Answers come back by dropping r and the multipliers of its rows. C is
    never squared, so sparsity and conditioning are kept, but the QP is larger and only PSD.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.LSQ([[1, 0], [0, 1], [1, 1]], [1, -2, 1], lb=0)
        >>> qb.passes.ResidualSlack().apply(problem).problem
        <QP: n=5, inequalities=0, equalities=3>
    """

    name = "residual_slack"

    def forecast(self, traits: Traits) -> Forecast | str:
        if not traits.form.is_lsq:
            return "an LSQ without weights or a ridge"
        m = traits.residuals
        result = traits._replace(
            form=Form.QP,
            variables=traits.variables + m,
            residuals=0,
            equalities=traits.equalities + m,
            sparse=True,
            objective_entries=m,
            hessian_entries=m,
            constraint_entries=traits.entries + m,
            definiteness=Definiteness.PSD,
            rank=m,
            condition=inf,
        )
        reason = "r = Cx - d as variables keeps the sparsity and the conditioning of C"
        return Forecast(result, reason, 5 * PER_ENTRY * result.entries)

    def rewrite(self, problem: Problem) -> Rewrite[LSQ]:
        assert isinstance(problem, LSQ)
        m, n = problem.C.shape
        P = mx.diagonal(np.repeat([0.0, 1.0], [n, m]))
        A = mx.stack([mx.widen(problem.A, m), mx.beside([problem.C, mx.diagonal(-np.ones(m))])])
        return _Lifted(problem, P, mx.widen(problem.G, m), A)


@dataclass(frozen=True, eq=False)
class _Lifted(Rewrite[LSQ]):
    P: Matrix
    G: Matrix
    A: Matrix

    def build(self) -> Problem:
        lsq = self.source
        free = np.full(len(lsq.d), inf)
        return converted(
            lsq,
            QP,
            P=self.P,
            q=np.zeros(lsq.n + len(lsq.d)),
            constant=0.0,
            G=self.G,
            A=self.A,
            b=np.concatenate([lsq.b, lsq.d]),
            lb=np.concatenate([lsq.lb, -free]),
            ub=np.concatenate([lsq.ub, free]),
        )

    def forward(self, point: Point) -> Point:
        r = mx.times(self.source.C, point.x) - self.source.d
        x, y = np.concatenate([point.x, r]), np.concatenate([point.y, r])
        return Point(x, y, point.z, np.concatenate([point.z_box, 0.0 * r]), point.z_cone)

    def back(self, point: Point) -> Point:
        n, p = self.source.n, len(self.source.b)
        return Point(point.x[:n], point.y[:p], point.z, point.z_box[:n], point.z_cone)
