"""From an LSQ to the search for the feasible point nearest the origin."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from qpbridge.passes.base import PER_FLOP, Forecast, Pass, Rewrite
from qpbridge.passes.substitution import Substitution, limited_rows, substituted
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.derived import derived
from qpbridge.problem.factors import Reflections
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Vector
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.problem.traits import Form, Traits


class LeastDistance(Pass):
    """With C = QR and w = Rx − Q'd: minimise ½‖w‖² subject to GR⁻¹w <= h − GR⁻¹Q'd.

    Applies to a plain LSQ of full column rank without equalities. Bounds become rows. Multipliers
    come back unchanged. The result is dense, and the conditioning of C moves into its rows.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.LSQ([[1, 0], [0, 1], [1, 1]], [1, -2, 1], lb=0)
        >>> qb.passes.LeastDistance().apply(problem).problem
        <LSQ: n=2, inequalities=2, equalities=0>
    """

    name = "least_distance"

    def forecast(self, traits: Traits) -> Forecast | str:
        if not traits.form.is_lsq or traits.equalities or not traits.definite:
            return "an LSQ of full column rank, without equalities, weights or a ridge"
        n = traits.variables
        result = substituted(traits, n)._replace(
            form=Form.LEAST_DISTANCE,
            residuals=n,
            objective_entries=n,
            hessian_entries=n,
            condition=1.0,
        )
        entries = traits.dense_entries + n * traits.bounded + n * n
        reason = "in w = Rx - Q'd, with C = QR, the cost is the distance from the origin"
        risk = min(0.1, 1e-3 + 1e-17 * traits.condition)
        return Forecast(result, reason, 4 * PER_FLOP * n * entries, entries, risk)

    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        assert isinstance(problem, LSQ)
        reflections = Reflections.of(mx.dense(problem.C))
        Z = np.ascontiguousarray(solve_triangular(reflections.R, np.eye(problem.n)), dtype=float)
        kept, rows = limited_rows(StackedConstraints(problem))
        return _Whitened(problem, Z, kept, rows @ Z, reflections, mx.identity(problem.n))


@dataclass(frozen=True, eq=False)
class _Whitened(Substitution):
    reflections: Reflections
    identity: mx.Matrix

    @cached_property
    def _rotated(self) -> Vector:
        assert isinstance(self.source, LSQ)
        return self.reflections.rotate(self.source.d)

    @cached_property
    def _origin(self) -> Vector:
        return np.asarray(solve_triangular(self.reflections.R, self._rotated[: self.source.n]))

    def build(self) -> Problem:
        return derived(
            self.source, C=self.identity, d=np.zeros(self.source.n), **self._constraints()
        )

    def forward(self, point: Point) -> Point:
        return self._forward(point, self.reflections.R @ (point.x - self._origin))

    def restore_objective(self, value: float) -> float:
        return value + 0.5 * float(np.linalg.norm(self._rotated[self.source.n :])) ** 2
