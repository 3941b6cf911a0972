"""From any quadratic objective to a linear one and a cone."""

from dataclasses import dataclass

import numpy as np

from qpbridge.passes.base import PER_ENTRY, Forecast, Pass, Rewrite
from qpbridge.passes.epigraph import Epigraph, Widened, with_epigraph
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.facts import diagonal_model
from qpbridge.problem.matrices import Matrix
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.roots import square_root
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.problem.traits import Form, Traits
from qpbridge.verify.units import equilibrate

# As for norm_epigraph, and the scale of s is only a guess.
RISK = 0.03


class RotatedCone(Pass):
    """With γF'F = P: minimise γs + q'x subject to ‖(s − ½, Fx)‖ <= s + ½, that is ½‖Fx‖² <= s.

    Applies to any QP or SOCP, whatever the rank of P. γ comes from the problem's units, so that s
    is near 1. Multipliers and the objective come back unchanged.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP([[2, 1], [1, 2]], [-3, -3], lb=0)
        >>> qb.passes.RotatedCone().apply(problem).problem
        <SOCP: n=3, inequalities=0, equalities=0, cones=1>
    """

    name = "rotated_cone"

    def forecast(self, traits: Traits) -> Forecast | str:
        if traits.form not in (Form.QP, Form.SOCP) or traits.hidden_objective is Form.LSQ:
            return "a QP, or an SOCP whose cost is not just a norm"
        rows = 2 + (traits.variables if traits.rank is None else traits.rank)
        result = with_epigraph(traits, rows, traits.factor_entries + 2, Form.QP)
        reason = "the quadratic cost becomes a rotated cone"
        return Forecast(result, reason, 5 * PER_ENTRY * result.entries, risk=RISK)

    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        sizes = equilibrate(StackedConstraints(problem)).x
        gamma = 0.5 * float(diagonal_model(problem)[0] @ sizes**2) or 1.0
        F = mx.canonical(square_root(problem.objective_matrix) / np.sqrt(gamma))
        return _Rotated(problem, Widened.of(problem, F, 2), F, gamma)


@dataclass(frozen=True, eq=False)
class _Rotated(Epigraph):
    F: Matrix
    gamma: float

    def build(self) -> Problem:
        assert isinstance(self.source, Quadratic)
        offset = np.concatenate([[0.5, -0.5], np.zeros(self.F.shape[0])])
        return self._socp(np.append(self.source.q, self.gamma), offset, self.source.constant)

    def forward(self, point: Point) -> Point:
        u = mx.times(self.F, point.x)
        s = 0.5 * float(u @ u)
        return self._lift(point, s, self.gamma * np.concatenate([[s + 0.5, 0.5 - s], -u]))

    def back(self, point: Point) -> Point:
        return self._drop(point)
