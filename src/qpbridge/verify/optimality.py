"""The check behind `optimal`. docs/status.md states the formulas."""

from dataclasses import dataclass
from math import inf

from qpbridge.kernels import optimality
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
    report = Report(cost.value, errors, Residuals(*measured[4:]), tol, abs_tol)
    return Checked(point, report, cost, floors)


_CONDITIONS = ("feasibility", "stationarity", "complementarity", "gap")
