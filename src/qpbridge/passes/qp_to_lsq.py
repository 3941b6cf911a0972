"""From a QP to an LSQ."""

from dataclasses import dataclass
from functools import cached_property

from qpbridge.passes.base import PER_FLOP, Forecast, Pass, Rewrite, SameVariables
from qpbridge.passes.completed_square import CompletedSquare
from qpbridge.problem.base import Problem
from qpbridge.problem.derived import converted
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.traits import Form, Traits


class QPToLSQ(Pass):
    """With P = C'C and C'd = −q, the cost is ½‖Cx − d‖² plus a constant.

    Applies to a PD QP. By hand it also takes a singular P that has q in its range, which traits
    cannot tell. Answers come back unchanged. C is a Cholesky factor, sparse for a sparse P.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP([[2, 1], [1, 2]], [-3, -3], lb=0)
        >>> qb.passes.QPToLSQ().apply(problem).problem
        <LSQ: n=2, inequalities=0, equalities=0>
    """

    name = "qp_to_lsq"

    def forecast(self, traits: Traits) -> Forecast | str:
        if traits.form is not Form.QP or not traits.definite:
            return "a QP with q in the range of P"
        n = traits.variables
        entries = traits.factor_entries
        result = traits._replace(form=Form.LSQ, residuals=n, objective_entries=entries)
        reason = "a Cholesky factor of P turns the cost into a sum of squares"
        return Forecast(result, reason, 5e-4 + 10 * PER_FLOP * entries**2 / n, entries)

    def apply(self, problem: Problem) -> Rewrite[Problem]:
        if (
            not isinstance(problem, Quadratic)
            or problem.traits.form is not Form.QP
            or problem.traits.indefinite
        ):
            return super().apply(problem)
        rewrite = self.rewrite(problem)
        rewrite.square.require_range(self.name, problem.q)
        return rewrite

    def rewrite(self, problem: Problem) -> "_Factored":
        assert isinstance(problem, Quadratic)
        return _Factored(problem, CompletedSquare.of(problem))


@dataclass(frozen=True, eq=False)
class _Factored(SameVariables[Quadratic]):
    square: CompletedSquare

    @cached_property
    def _d(self) -> Vector:
        return self.square.centre(self.source.q)

    def build(self) -> Problem:
        return converted(self.source, LSQ, C=self.square.F, d=self._d, weights=None, ridge=0.0)

    def restore_objective(self, value: float) -> float:
        return value + self.source.constant - 0.5 * float(self._d @ self._d)
