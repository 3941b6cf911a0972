"""From a least-distance problem to non-negative least squares on its dual."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, sqrt

import numpy as np

from qpbridge.kernels.data import product
from qpbridge.passes.base import PER_ENTRY, Forecast, Pass, Rest, Rewrite
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Outcome, Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.curvature import Definiteness
from qpbridge.problem.facts import cost_at
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Matrix, Vector
from qpbridge.problem.traits import Form, Traits, without_constraints

# A residual below this share of its terms is zero, which proves infeasibility.
VANISHES = 1e-13

# Every limit moves out by this share of the distance. Otherwise rows that meet in one point can
# miss it by rounding, which the dual would take for infeasibility.
ROOM = 1e-14
# A narrow contradiction is tried again with this much, since earlier passes have rounded too.
MORE_ROOM = 1e-10

# With σ below this, the minimiser is far beyond the scale that was guessed, and digits were lost.
RESCALE_BELOW = 1e-4


class LDPToNNLS(Pass):
    """Minimise ‖Eu − f‖ over u >= 0, with E = −[G'; h'] and f the last unit vector.

    Applies to a least-distance problem with one-sided rows only. With σ = ‖Eu − f‖², z = u/σ and
    x = −G'z; where σ = 0, u is a Farkas certificate. Since σ = 1/(1 + ‖x‖²), h is scaled first so
    that ‖x‖ is near 1.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.LSQ([[1, 0], [0, 1]], [0, 0], G=[[1, 1]], h=-2)
        >>> qb.passes.LDPToNNLS().apply(problem).problem.C.shape
        (3, 1)
    """

    name = "ldp_to_nnls"

    def forecast(self, traits: Traits) -> Forecast | str:
        others = traits.equalities + traits.bounded + traits.lower_limits
        if traits.form is not Form.LEAST_DISTANCE or others:
            return "a least-distance problem whose only constraints are Gx <= h"
        m, entries = max(traits.inequalities, 1), traits.constraint_entries + traits.inequalities
        result = without_constraints(traits)._replace(
            form=Form.LSQ,
            variables=m,
            residuals=traits.variables + 1,
            bounded=m,
            bounds=m,
            lower_bounds=m,
            nonnegative=m,
            objective_entries=entries,
            hessian_entries=m * m,
            definiteness=Definiteness.PSD,
            rank=None,
            condition=inf,
        )
        reason = "the multipliers solve a non-negative least-squares problem"
        return Forecast(result, reason, PER_ENTRY * entries, 0 if traits.sparse else entries, 1e-3)

    def rewrite(self, problem: Problem) -> Rewrite[LSQ]:
        assert isinstance(problem, LSQ)
        lengths = mx.column_norms(mx.transpose(problem.G))
        # A row without a limit becomes a column of zeros, and so does a zero row that holds.
        scale = mx.reciprocal(lengths, 0.0) * np.isfinite(problem.h)
        return _Dual(problem, scale, mx.transpose(mx.scaled(problem.G, -scale)))


@dataclass(frozen=True, eq=False)
class _Dual(Rewrite[LSQ]):
    scale: Vector
    top: Matrix  # −G', with columns of unit length
    stretch: float = 1.0
    room: float = ROOM

    @cached_property
    def _distances(self) -> Vector:
        """From the target d to each row's limit."""
        source = self.source
        return np.where(self.scale > 0.0, source.h - mx.times(source.G, source.d), 0.0) * self.scale

    @cached_property
    def _unit(self) -> float:
        return self.stretch * (float(-self._distances.min(initial=0.0)) or 1.0)

    def build(self) -> Problem:
        last = -self._distances / self._unit - self.room / self.stretch * (self.scale > 0.0)
        E = mx.stack([self.top, mx.like(self.top, last[None, :])])
        f = np.append(np.zeros(self.source.n), 1.0)
        return LSQ(E if len(self.scale) else np.zeros((len(f), 1)), f, lb=0.0)

    def _residual(self, u: Vector) -> tuple[Vector, float]:
        assert isinstance(self.problem, LSQ)
        fit, terms = product(self.problem.C, np.ascontiguousarray(u))
        return fit - self.problem.d, float(np.linalg.norm(terms))

    def forward(self, point: Point) -> Point:
        sigma = 1.0 / (1.0 + (np.linalg.norm(point.x - self.source.d) / self._unit) ** 2)
        u = np.zeros(self.problem.n)
        u[: len(self.scale)] = sigma * point.z * mx.reciprocal(self.scale, 0.0) / self._unit
        return Point.of(self.problem, u, z_box=-cost_at(self.problem, u).gradient.clip(0.0))

    def back(self, point: Point) -> Point:
        r, _ = self._residual(point.x)
        factor = self._unit / (r @ r)
        z = factor * self.scale * point.x[: len(self.scale)]
        return Point.of(self.source, self.source.d + factor * r[:-1], z=z)

    def restore_outcome(self, outcome: Outcome) -> Outcome:
        if outcome.point is None or outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            # The dual is always solvable, so those claims say nothing of the source.
            status = Status.LIMIT if outcome.status is Status.LIMIT else Status.FAILED
            return replace(outcome, status=status, point=None)
        r, terms = self._residual(outcome.point.x)
        if np.linalg.norm(r) > VANISHES * terms:
            return super().restore_outcome(outcome)
        proof = Point.of(self.source, z=self.scale * outcome.point.x[: len(self.scale)])
        return replace(outcome, status=Status.INFEASIBLE, point=proof)

    def restore_objective(self, value: float) -> float:
        return 0.5 * self._unit**2 * (0.5 / value - 1.0)

    def run(self, rest: Rest, start: Point | None) -> Outcome:
        outcome = super().run(rest, start)
        if outcome.status is Status.INFEASIBLE and outcome.point is not None and self.room == ROOM:
            # The certificate's limits sum to −1, so large weights mean a narrow contradiction.
            weights = outcome.point.z * mx.reciprocal(self.scale, 0.0)
            if MORE_ROOM * weights.sum() > 1.0:
                return replace(self, room=MORE_ROOM).run(rest, start)
        if outcome.status is Status.OPTIMAL and outcome.point is not None and self.stretch == 1.0:
            distance = float(np.linalg.norm(outcome.point.x - self.source.d)) / self._unit
            if distance * sqrt(RESCALE_BELOW) > 1.0:
                return replace(self, stretch=distance).run(rest, outcome.point)
        return outcome
