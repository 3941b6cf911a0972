"""The check behind `optimal`. docs/checking.md states the formulas."""

from dataclasses import dataclass
from math import inf
from typing import Final, NamedTuple

import numpy as np

from qpbridge.kernels import optimality
from qpbridge.kernels.compensated import total
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Cost, Problem
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Vector
from qpbridge.problem.solution import Residuals
from qpbridge.verify.projection import projection_error
from qpbridge.verify.stacked import StackedConstraints
from qpbridge.verify.units import Floors, floors_at

# An answer with errors below this is at rounding level: floors and refinement have nothing to add.
SETTLED = 1e-12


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
        absolute = 0.0 if self.abs_tol is None else max(self.residuals) / self.abs_tol
        return max(self.error / self.tol, absolute, 2.0 * bool(self.far_off))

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
    miss: float  # the largest violation beyond rounding


def assess(
    constraints: StackedConstraints,
    point: Point,
    tol: float,
    abs_tol: float | None,
    *,
    fit_floors: bool = True,
) -> Checked:
    """Measure a point on the problem as it was stated. Leaving the floors out is stricter."""
    problem = constraints.problem
    cost, floors = problem.cost_at(point.x), None
    measured = optimality.errors(problem, point, cost, None, min(tol, SETTLED))
    errors = _relative(measured)
    # Floors only ever loosen the check, so an answer that is settled without them needs none.
    if max(errors.values()) >= min(tol, SETTLED):
        if not (fit_floors and point.is_finite()):
            errors["value"] = inf  # no verdict
        else:
            floors = floors_at(constraints, point.x, cost)
            measured = optimality.errors(problem, point, cost, floors, inf)
            errors = _relative(measured)
    passes = max(errors.values()) <= tol
    if isinstance(problem, LSQ) and passes:
        slack_floors = 0.0 if floors is None else floors.constraints
        errors["projection"] = projection_error(problem, constraints, point, slack_floors, tol)
    residuals = Residuals(measured["primal"], measured["dual"], measured["duality_gap"])
    if abs_tol is not None and passes:
        residuals = _exact_residuals(constraints, point)
    report = Report(problem.in_stated_sense(cost.value), errors, residuals, tol, abs_tol)
    return Checked(point, report, cost, floors, measured["local_scale"], measured["miss"])


def _relative(measured: "optimality.Errors") -> dict[str, float]:
    return {name: measured[name] for name in _CONDITIONS}


def exact_gap(constraints: StackedConstraints, point: Point) -> float:
    """Return the signed duality gap, summed in twice the precision."""
    problem, x, multipliers = constraints.problem, point.x, constraints.multipliers(point)
    gradient, lost = _exact_gradient(problem, x)
    left = np.concatenate([gradient, lost, constraints.at(multipliers), problem.cones.offset])
    right = np.concatenate([x, x, multipliers, point.z_cone])
    return float(total([np.zeros(1)], [(left[None, :], right)])[0])


def _exact_gradient(problem: Problem, x: Vector) -> tuple[Vector, Vector]:
    """Return the gradient, and what its rounding has lost."""
    M = problem.objective_matrix
    if isinstance(problem, LSQ):
        r = total([-problem.target], [(M, x)])
        terms = [(M, r), (M, total([-problem.target, -r], [(M, x)]))]
        gradient = total([np.zeros(len(x))], (), terms)
        return gradient, total([-gradient], (), terms)
    q = problem.diagonal_model()[1]
    gradient = total([q], [(M, x)])
    return gradient, total([q, -gradient], [(M, x)])


def _exact_residuals(constraints: StackedConstraints, point: Point) -> Residuals:
    """Measure in twice the precision: an absolute tolerance can be below the sums' rounding."""
    cones, rows, x = constraints.problem.cones, constraints.rows, point.x
    forces = [
        (constraints.matrix, constraints.multipliers(point)[:rows]),
        (cones.matrix, -point.z_cone),
    ]
    values = total([np.zeros(rows)], [(constraints.matrix, x)])
    head, tail = cones.head_and_tail(total([cones.offset], [(cones.matrix, x)]))
    violations = [values - constraints.upper[:rows], constraints.lower[:rows] - values, tail - head]
    return Residuals(
        float(np.concatenate(violations).max(initial=0.0)),
        mx.largest(total([*_exact_gradient(constraints.problem, x), point.z_box], (), forces)),
        abs(exact_gap(constraints, point)),
    )


_CONDITIONS: Final = ("feasibility", "stationarity", "complementarity", "gap")
