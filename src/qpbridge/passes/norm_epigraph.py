"""From a sum of squares to a linear objective and a cone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpbridge.passes.base import PER_ENTRY, Forecast, Pass, Rewrite
from qpbridge.passes.completed_square import CompletedSquare
from qpbridge.passes.epigraph import Epigraph, Widened, with_epigraph
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.facts import cost_at, diagonal_model
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Matrix, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.traits import Form, Traits

# On a cone, x is good to only about the square root of the backend's tolerance.
RISK = 0.02


class NormEpigraph(Pass):
    """Minimise t subject to ‖Fx − c‖ <= t, with F = C and c = d, or F'F = P and F'c = −q.

    Applies to a plain LSQ, and to a PD QP or SOCP. By hand it also takes a singular P that has q in
    its range. Multipliers come back times t, and the objective is ½t² plus a constant.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.LSQ([[1, 0], [0, 1], [1, 1]], [1, -2, 1], lb=0)
        >>> qb.passes.NormEpigraph().apply(problem).problem
        <SOCP: n=3, inequalities=0, equalities=0, cones=1>
    """

    name = "norm_epigraph"

    def forecast(self, traits: Traits) -> Forecast | str:
        if not (traits.form.is_lsq or (traits.definite and traits.form is not Form.WEIGHTED_LSQ)):
            return "a plain LSQ, or q in the range of P"
        entries = traits.objective_entries if traits.form.is_lsq else traits.factor_entries
        rows = 1 + (traits.residuals or traits.variables)
        result = with_epigraph(traits, rows, entries + 1, None if traits.true_cones else Form.LSQ)
        reason = "the norm of the residual becomes a cone"
        return Forecast(result, reason, 5 * PER_ENTRY * result.entries, risk=RISK)

    def apply(self, problem: Problem) -> Rewrite[Problem]:
        if (
            not isinstance(problem, Quadratic)
            or problem.traits.definite
            or problem.traits.indefinite
        ):
            return super().apply(problem)
        CompletedSquare.of(problem).require_range(self.name, problem.q)
        return self.rewrite(problem)

    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        square = CompletedSquare.of(problem) if isinstance(problem, Quadratic) else None
        F = problem.objective_matrix if square is None else square.F
        return _Norm(problem, Widened.of(problem, F, 1), F, square)


@dataclass(frozen=True, eq=False)
class _Norm(Epigraph):
    F: Matrix
    square: CompletedSquare | None

    @cached_property
    def _c(self) -> Vector:
        if isinstance(self.source, LSQ):
            return self.source.d
        assert self.square is not None
        return self.square.centre(diagonal_model(self.source)[1])

    def build(self) -> Problem:
        return self._socp(np.append(np.zeros(self.source.n), 1.0), np.append(0.0, -self._c), 0.0)

    def forward(self, point: Point) -> Point:
        r = mx.times(self.F, point.x) - self._c
        t = float(np.linalg.norm(r))
        factor = 1.0 / t if t else 0.0
        return self._lift(point, t, np.append(1.0, -factor * r), factor)

    def back(self, point: Point) -> Point:
        return self._drop(point, float(np.linalg.norm(mx.times(self.F, point.x[:-1]) - self._c)))

    def restore_objective(self, value: float) -> float:
        at_zero = cost_at(self.source, np.zeros(self.source.n)).value
        return 0.5 * value**2 + at_zero - 0.5 * float(self._c @ self._c)
