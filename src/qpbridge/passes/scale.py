"""Equilibration of the variables, the rows and the cost."""

from dataclasses import dataclass

import numpy as np

from qpbridge.passes.base import PER_ENTRY, Forecast, Pass, Rewrite
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, parts_of
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import derived_cones, head_and_tail, owners_of
from qpbridge.problem.derived import derived
from qpbridge.problem.facts import diagonal_model
from qpbridge.problem.inputs import INFINITE_FROM
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Mask, Matrix, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.problem.traits import Form, Traits
from qpbridge.verify.optimality import ROUNDING_LEVEL
from qpbridge.verify.units import equilibrate

# A state may sum many terms. Too large a unit is harmless, but with too small a one an
# interior-point method's regularisation holds it back, or the problem is taken for unbounded.
STATE_MARGIN = 100.0


class Scale(Pass):
    """x = Dw, each row and cone is divided by its largest entry, and the cost by its unit.

    Applies to any problem without weights. D holds the problem's units, or for a PD Hessian gives
    it an even diagonal. Every factor is a power of two, so the rewrite is exact in floating point.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP([[2.0**40]], [-(2.0**40)])
        >>> qb.passes.Scale().apply(problem).problem.P.item() < 100
        True
    """

    name = "scale"
    remedy = True

    def forecast(self, traits: Traits) -> Forecast | str:
        if traits.form is Form.WEIGHTED_LSQ:
            return "a problem without weights or a ridge"
        form = Form.LSQ if traits.form is Form.LEAST_DISTANCE else traits.form
        result = traits._replace(form=form, badly_scaled=False)
        reason = "variables, rows and the cost are brought near 1 by powers of two"
        return Forecast(result, reason, 1e-3 + 50 * PER_ENTRY * traits.entries)

    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        units, cones = equilibrate(StackedConstraints(problem)), problem.cones
        curvature, slope = diagonal_model(problem)
        if (curvature > 0.0).all():
            sizes = np.sqrt(units.cost / curvature)
        else:
            is_state = (
                (curvature == 0.0) & (slope == 0.0) & np.isinf([problem.lb, problem.ub]).all(0)
            )
            sizes = _with_larger_states(problem.A, units.x, is_state)
        D, root = mx.power_of_two(sizes), float(mx.power_of_two(np.array([units.cost**-0.5]))[0])

        def factors(peaks: Vector) -> Vector:
            return mx.power_of_two(mx.reciprocal(peaks))

        G, A, M = (mx.scaled(block, columns=D) for block in (problem.G, problem.A, cones.matrix))
        of_G, of_A = factors(mx.row_max(G)), factors(mx.row_max(A))
        of_cones = factors(np.maximum(*head_and_tail(cones, mx.row_max(M))))[owners_of(cones)]
        rows = None if isinstance(problem, LSQ) else root * D
        return _Scaled(
            problem, D, of_G, of_A, of_cones, root,
            mx.scaled(problem.objective_matrix, rows, root * D),
            mx.scaled(G, of_G), mx.scaled(A, of_A), mx.scaled(M, of_cones),
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class _Scaled(Rewrite[Problem]):
    D: Vector
    of_G: Vector
    of_A: Vector
    of_cones: Vector
    root: float  # of the factor on the cost
    objective: Matrix
    G: Matrix
    A: Matrix
    M: Matrix

    def build(self) -> Problem:
        source, cost = self.source, self.root**2
        changes: dict[str, object] = {
            "G": self.G,
            "h": _limits(self.of_G * source.h),
            "h_lower": _limits(self.of_G * source.h_lower),
            "A": self.A,
            "b": self.of_A * source.b,
            "lb": _limits(source.lb / self.D),
            "ub": _limits(source.ub / self.D),
        }
        if isinstance(source, LSQ):
            return derived(source, C=self.objective, d=self.root * source.d, **changes)
        assert isinstance(source, Quadratic)
        return derived(
            source,
            P=None if source.P is None else self.objective,
            q=cost * self.D * source.q,
            constant=cost * source.constant,
            cones=derived_cones(source.cones, self.M, self.of_cones * source.cones.offset),
            **changes,
        )

    def forward(self, point: Point) -> Point:
        factors = (1.0 / self.D, *(self.root**2 / f for f in self._of_multipliers))
        return Point(*(f * part for f, part in zip(factors, parts_of(point), strict=True)))

    def back(self, point: Point) -> Point:
        factors = (self.D, *(f / self.root**2 for f in self._of_multipliers))
        return Point(*(f * part for f, part in zip(factors, parts_of(point), strict=True)))

    def restore_objective(self, value: float) -> float:
        return value / self.root**2

    @property
    def _of_multipliers(self) -> tuple[Vector, ...]:
        return self.of_A, self.of_G, 1.0 / self.D, self.of_cones


def _with_larger_states(A: Matrix, units: Vector, is_state: Mask) -> Vector:
    """Raise the units of the variables with neither a cost nor a bound, which equalities define.

    Such a state is as large as the largest term that it has summed. The fit gives it the mean.
    """
    own, rest = (mx.row_max(mx.scaled(A, columns=units * mask)) for mask in (is_state, ~is_state))
    defining = own > ROUNDING_LEVEL * rest
    factor = STATE_MARGIN * mx.largest(rest[defining] / own[defining])
    return np.where(is_state, max(factor, 1.0) * units, units)


def _limits(values: Vector) -> Vector:
    """Keep finite limits below what backends take for infinity. The check has the true ones."""
    return np.where(
        np.isfinite(values), values.clip(-0.5 * INFINITE_FROM, 0.5 * INFINITE_FROM), values
    )
