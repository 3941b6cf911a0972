"""The check behind `optimal`. docs/status.md states the formulas."""

from dataclasses import dataclass
from math import inf

import numpy as np

from qpbridge.kernels import optimality
from qpbridge.kernels.compensated import total
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Cost
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.solution import Residuals
from qpbridge.verify.limits import Limits
from qpbridge.verify.projection import projection_error
from qpbridge.verify.units import Floors, floors_at

# An answer with errors below this is at rounding level: floors and refinement have nothing to add.
SETTLED = 1e-12


@dataclass(frozen=True, slots=True)
class Report:
    """The verdict on an answer. True in a condition when `ok`.

    `errors` holds each condition's worst error relative to its own terms: feasibility,
    stationarity, complementarity (with the multipliers' signs), gap and, for an LSQ that passes
    those, projection. `residuals` are absolute.
    """

    objective: float
    errors: dict[str, float]
    residuals: Residuals
    tol: float
    abs_tol: float | None

    @property
    def error(self) -> float:
        """The largest relative error."""
        return max(self.errors.values())

    @property
    def ok(self) -> bool:
        return self._excess <= 1.0

    @property
    def message(self) -> str:
        """What fails, or an empty string."""
        failures = [
            _INFINITE.get(name, f"the {name} error is not finite")
            if error == inf
            else f"the relative {name} error is {error:.1e}, above tol = {self.tol:g}"
            for name, error in self.errors.items()
            if error > self.tol
        ]
        failures += [
            f"the {name} residual is {residual:.1e}, above abs_tol = {self.abs_tol:g}"
            for name, residual in self.residuals._asdict().items()
            if self.abs_tol is not None and residual > self.abs_tol
        ]
        return "; ".join(failures)

    @property
    def _backward_error(self) -> float:
        return max(self.errors[name] for name in _CONDITIONS)

    @property
    def _excess(self) -> float:
        """How many times over its tolerance the worst condition is."""
        absolute = 0.0 if self.abs_tol is None else max(self.residuals) / self.abs_tol
        return max(self.error / self.tol, absolute)

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return f"optimal (error {self.error:.1e})" if self.ok else f"not optimal: {self.message}"


_INFINITE = {
    "value": "the answer holds NaN or inf",
    "feasibility": "x is outside its bounds, or some limits cannot hold",
    "complementarity": "a multiplier has the wrong sign",
}


@dataclass(frozen=True, slots=True)
class Checked:
    """A point, its report, and the sizes that the report used."""

    point: Point
    report: Report
    cost: Cost
    floors: Floors | None


def assess(limits: Limits, point: Point, tol: float, abs_tol: float | None) -> Checked:
    """Measure a point on the problem as it was stated."""
    problem = limits.problem
    cost = problem._cost(point.x)
    floors = None
    measured = optimality.errors(problem, point, cost, None)
    # Floors only ever loosen the check, so an answer that is settled without them needs none.
    if max(measured[:4]) > min(tol, SETTLED) and point._is_finite():
        floors = floors_at(limits, point.x, cost)
        measured = optimality.errors(problem, point, cost, floors)
    errors = dict(zip(_CONDITIONS, measured[:4], strict=True))
    if isinstance(problem, LSQ) and max(measured[:4]) <= tol:
        slack_floors = 0.0 if floors is None else floors.limits
        errors["projection"] = projection_error(problem, limits, point, slack_floors, tol)
    residuals = Residuals(*measured[4:])
    if abs_tol is not None and max(measured[:4]) <= tol:
        residuals = _exact_residuals(limits, point)
    report = Report(problem._as_stated(cost.value), errors, residuals, tol, abs_tol)
    return Checked(point, report, cost, floors)


def _exact_residuals(limits: Limits, point: Point) -> Residuals:
    """Measure in twice the precision: an absolute tolerance can be below the sums' rounding."""
    problem, cones, rows, x = limits.problem, limits.problem.cones, limits.rows, point.x
    multipliers, M = limits.multipliers(point), problem._objective_matrix
    forces = [(limits.matrix, multipliers[:rows]), (cones.matrix, -point.z_cone)]
    if isinstance(problem, LSQ):
        gradient = total([np.zeros(len(x))], (), [(M, total([-problem._target], [(M, x)]))])
    else:
        gradient = total([problem._diagonal_model()[1]], [(M, x)])
    left = np.concatenate([gradient, limits.at(multipliers), cones.offset])
    gap = total([np.zeros(1)], [(left[None, :], np.concatenate([x, multipliers, point.z_cone]))])
    values = total([np.zeros(rows)], [(limits.matrix, x)])
    head, tail = cones._parts(total([cones.offset], [(cones.matrix, x)]))
    violations = [values - limits.upper[:rows], limits.lower[:rows] - values, tail - head]
    return Residuals(
        float(np.concatenate(violations).max(initial=0.0)),
        mx.largest(total([gradient, point.z_box], (), forces)),
        mx.largest(gap),
    )


_CONDITIONS = ("feasibility", "stationarity", "complementarity", "gap")
