"""The judge's findings on a point, as a `Report`. docs/checking.md states the formulas."""

from dataclasses import dataclass
from math import inf
from typing import Final, NamedTuple

from qpbridge.kernels.check import Judge, Verdict, excess_of
from qpbridge.kernels.data import THRESHOLDS
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Cost, Problem
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.solution import Residuals
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.verify.units import Floors

# An answer with errors below this is at rounding level: floors and refinement have nothing to add.
ROUNDING_LEVEL = THRESHOLDS["rounding_level"]


@dataclass(frozen=True, slots=True)
class Report:
    """The verdict of `check` on an answer. It is true if the answer passes.

    Attributes:
        objective: The objective's value.
        errors: Each condition's worst error, relative to its own terms: feasibility, stationarity,
            complementarity and gap. An LSQ that passes those also has projection.
        residuals: The absolute `primal` and `dual` residuals, and the duality `gap`.
        tol: The relative tolerance that was used.
        abs_tol: The absolute one, or None.
        far_off: Why an answer with small errors is known to be far from the minimiser, or empty.

    Examples:
        >>> import qpbridge as qb
        >>> report = qb.check(qb.QP([[1]], [-3], G=[[1]], h=1), [1.5])
        >>> report.ok, report.residuals.primal
        (False, 0.5)
    """

    objective: float
    errors: dict[str, float]
    residuals: Residuals
    tol: float
    abs_tol: float | None
    far_off: str = ""

    @property
    def error(self) -> float:
        """The largest relative error."""
        return max(self.errors.values())

    @property
    def ok(self) -> bool:
        """Whether the answer passes."""
        return self.excess <= 1.0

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
        return "; ".join(failures) or self.far_off

    @property
    def _backward_error(self) -> float:
        return max(self.errors[name] for name in _CONDITIONS)

    @property
    def excess(self) -> float:
        """How many times over its tolerance the worst condition is."""
        excess = excess_of(self.error, self.tol, max(self.residuals), self.abs_tol or inf)
        return max(excess, 2.0 * bool(self.far_off))

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return f"optimal (error {self.error:.1e})" if self.ok else f"not optimal: {self.message}"


_INFINITE = {
    "value": "the answer holds NaN or inf",
    "feasibility": "x is outside its bounds, or some limits cannot hold",
    "complementarity": "a multiplier has the wrong sign",
}


class Checked(NamedTuple):
    """A point, its report, and the sizes that the report used."""

    point: Point
    report: Report
    cost: Cost
    floors: Floors | None
    local_scale: float  # the share of a variable's size that is left with the origin at x
    spread: float  # the largest terms of stationarity over the least of a variable's own cost
    settled: bool  # whether the errors are too small for the conditioning to make them large
    needs_projection: bool  # whether a fit fails only for want of one


def informed(judge: Judge, problem: Problem) -> Judge:
    """Tell a judge the problem's curvature."""
    curvature = problem.curvature
    judge.definite = curvature.definite
    judge.condition = (curvature.measured or curvature).condition
    return judge


def judge_of(constraints: StackedConstraints, tol: float, abs_tol: float | None) -> Judge:
    return informed(constraints.judge(tol, abs_tol), constraints.problem)


def assess(
    constraints: StackedConstraints,
    point: Point,
    tol: float,
    abs_tol: float | None,
    projection: float = -1.0,
) -> Checked:
    """Have a point judged on the problem as it was stated. A fit's `projection` may be unknown."""
    problem = constraints.problem
    found, floors = judge_of(constraints, tol, abs_tol).assess(point, projection)
    measured, unknown = found["errors"], found["projection"] < 0.0
    errors = {name: measured[name] for name in _CONDITIONS}
    if not (point.is_finite() and abs(found["value"]) < inf):
        errors["value"] = inf
    elif isinstance(problem, LSQ) and found["error"] <= tol:
        errors["projection"] = inf if unknown else found["projection"]
    residuals = Residuals(measured["primal"], measured["dual"], measured["duality_gap"])
    return Checked(
        point,
        Report(problem.in_stated_sense(found["value"]), errors, residuals, tol, abs_tol),
        problem.cost_at(point.x),
        Floors(*floors) if floors else None,
        measured["local_scale"],
        measured["spread"],
        found["verdict"] == Verdict.SETTLED,
        unknown,
    )


_CONDITIONS: Final = ("feasibility", "stationarity", "complementarity", "gap")
