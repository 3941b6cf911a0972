"""The judge for Python, and its `Assessment` as a `Report`. docs/checking.md has the formulas."""

from dataclasses import dataclass
from math import inf

import numpy as np

from qpbridge.kernels.check import Assessment, Judge
from qpbridge.kernels.data import THRESHOLDS
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.facts import curvature_of, in_stated_sense
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.solution import Residuals
from qpbridge.problem.stacked import StackedConstraints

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
        return not self.message

    @property
    def message(self) -> str:
        """What fails, or an empty string."""
        failures = [
            _INFINITE.get(name, f"the {name} error is not finite")
            if error == inf
            else f"the relative {name} error is {error:.1e}, above tol = {self.tol:g}"
            for name, error in self.errors.items()
            if not error <= self.tol
        ]
        failures += [
            f"the {name} residual is {residual:.1e}, above abs_tol = {self.abs_tol:g}"
            for name, residual in self.residuals._asdict().items()
            if self.abs_tol is not None and not residual <= self.abs_tol
        ]
        return "; ".join(failures) or self.far_off

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return f"optimal (error {self.error:.1e})" if self.ok else f"not optimal: {self.message}"


_INFINITE = {
    "value": "the answer holds NaN or inf",
    "feasibility": "x is outside its bounds, or some limits cannot hold",
    "complementarity": "a multiplier has the wrong sign",
}


def report_of(found: Assessment, problem: Problem | None = None) -> Report:
    """Put an assessment in the caller's terms, with the objective in the sense of a `problem`."""
    errors = {k: found.errors[k] for k in ("feasibility", "stationarity", "complementarity", "gap")}
    if not (np.isfinite(found.answer).all() and abs(found.value) < inf):
        errors["value"] = inf
    elif found.projection or (isinstance(problem, LSQ) and found.error <= found.tol):
        errors["projection"] = found.projection
    value = in_stated_sense(problem, found.value) if problem else found.value
    abs_tol = found.abs_tol if found.abs_tol < inf else None
    return Report(value, errors, Residuals(*found.residuals), found.tol, abs_tol, found.reason)


def is_feasible(found: Assessment) -> bool:
    """Say whether a point violates nothing beyond rounding."""
    return found.errors["feasibility"] <= ROUNDING_LEVEL


def set_curvature(judge: Judge, problem: Problem) -> Judge:
    """Tell a judge the problem's curvature."""
    curvature = curvature_of(problem)
    judge.definite, judge.independent = curvature.definite, curvature.of_part < inf
    judge.condition = min((curvature.measured or curvature).condition, curvature.of_part)
    return judge


def judge_of(constraints: StackedConstraints, tol: float, abs_tol: float | None) -> Judge:
    return set_curvature(constraints.judge(tol, abs_tol), constraints.problem)


def assess(
    constraints: StackedConstraints,
    point: Point,
    tol: float,
    abs_tol: float | None,
    projection: float = -1.0,
    minimiser: Point | None = None,
) -> Assessment:
    """Have a point judged. A fit's `projection` may be unknown, and the point may fail for that."""
    return judge_of(constraints, tol, abs_tol).assess(point, projection, minimiser)
