"""What has been proved about a problem so far. Only this decides a status."""

from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Certificate, Outcome, Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.matrices import Vector
from qpbridge.problem.quadratic import QP, SOCP
from qpbridge.solving.config import Config
from qpbridge.verify.balance import RotatedConeScaling
from qpbridge.verify.certificates import checked_farkas, checked_ray, contradiction
from qpbridge.verify.forward_error import (
    against_minimiser,
    against_miss,
    against_rival,
    may_be_far_off,
)
from qpbridge.verify.gap import with_closed_gap
from qpbridge.verify.optimality import SETTLED, Checked, assess
from qpbridge.verify.refine import (
    MOST_FACES,
    feasible_cost,
    is_settled,
    is_small,
    refine,
    refine_quickly,
)
from qpbridge.verify.stacked import StackedConstraints
from qpbridge.verify.units import equilibrate

# An answer at rounding level that misses by less than this may still pass by another route.
BEYOND_LUCK = 30.0

# Constraints can contradict each other by so little that a point passes too. Both statuses are then
# true, and `optimal` stands if the point misses by less than this, as it does with rounded data.
ROUNDED_DATA = 1e-6

# With this many cones, some are nearly always on the wrong face at first, and Newton's method
# costs half of the solve. So an answer that passes is refined only if it is suspect.
MANY_CONES = 1000

RELAX = "`relax` finds the least change that makes the problem feasible"
CONTRADICTION = f"the constraints contradict each other; see certificate. {RELAX}"
_TRY_ANOTHER = "Centre and scale the data, or try another backend"
_REFINE = "Solve with refine=True"


class Refinement(NamedTuple):
    """How much refinement a point deserves."""

    keep: bool  # False for a caller who wants the backend's own point
    converged: bool = False  # by the backend's word, so that a quick try should do
    faces: int = MOST_FACES  # for a point that does not pass


class Evidence:
    """Takes in claims, and keeps what passes the checks.

    Each claim comes with the scaling of the cones that it was made for. A point is judged in the
    scaling that suits it, which `scaling` holds for `best`.
    """

    def __init__(self, problem: Problem, config: Config, deadline: float) -> None:
        self.scaling = RotatedConeScaling.of(problem).by_constraints()
        self.config, self.deadline = config, deadline
        self.best: Checked | None = None
        self.feasible_point: Vector | None = None
        self.farkas: Certificate | None = None
        self.ray: Vector | None = None
        self._lowest: Checked | None = None  # the feasible point of least cost
        self._settled = False  # whether any point has passed beyond doubt
        self._ill_posed = ""  # why the data cannot decide the answer
        self._contradiction = ""

    @property
    def constraints(self) -> StackedConstraints:
        return self.scaling.constraints

    @property
    def status(self) -> Status | None:
        """The status that is proved, if any."""
        passes = self.best is not None and self.best.report.ok
        missed = self.best.miss if self.best else 0.0
        if self.farkas is not None and not (passes and missed <= ROUNDED_DATA):
            return Status.INFEASIBLE
        if self.ray is not None and self.feasible_point is not None:
            return Status.UNBOUNDED
        return Status.OPTIMAL if passes and self.ray is None else None

    @property
    def is_final(self) -> bool:
        """Whether a status is proved, or what is asked is beyond what float64 can show."""
        if self.status is not None or self.best is None:
            return self.status is not None
        report = self.best.report
        return bool(self._ill_posed) or (report.error <= SETTLED and report.excess > BEYOND_LUCK)

    @property
    def is_doubtful(self) -> bool:
        """Whether the answer passes, though refinement could not bring it to rounding level.

        That is how a slow ray, a narrow contradiction or a wrong vertex looks.
        """
        return self.status is Status.OPTIMAL and not (self.farkas or self._settled)

    @property
    def is_down_to_luck(self) -> bool:
        """Whether the answer is at rounding level, and misses only a tolerance below that."""
        return self.status is None and self.best is not None and self.best.report.error <= SETTLED

    @property
    def certificate(self) -> Certificate | None:
        if self.status is Status.UNBOUNDED:
            return Certificate(ray=self.ray, point=self.feasible_point)
        return self.farkas if self.status is Status.INFEASIBLE else None

    @property
    def message(self) -> str:
        if self.status is Status.UNBOUNDED:
            return "the objective improves without end along certificate.ray"
        if self.status is Status.INFEASIBLE:
            return f"{self._contradiction}. {RELAX}" if self._contradiction else CONTRADICTION
        return ""

    def find_contradiction(self) -> bool:
        traits = self.constraints.problem.structure
        found = contradiction(self.constraints) if traits.crossed or traits.idle_rows else None
        if found is not None:
            self.farkas, self._contradiction = found
        return found is not None

    def weigh_point(
        self, point: Point, source: RotatedConeScaling, refinement: Refinement
    ) -> tuple[Checked, Checked]:
        """Check a point, and refine it. Return it as it was given, and the better of the two."""
        many = len(source.constraints.problem.cones) >= MANY_CONES
        scaling, given = self._assess(point, source, fit_floors=many)
        constraints, last, checked = scaling.constraints, None, None
        quick = refinement.keep and refinement.converged and perf_counter() < self.deadline
        if given.report.ok and is_settled(constraints, given):
            checked = given
        elif quick and not (many and given.report.ok):
            last, checked = refine_quickly(constraints, given)
        if checked is not None and scaling.at(checked.point.x) is scaling:
            self._settled = True
        else:
            given = given if many else self._assess(given.point, scaling)[1]
            scaling, checked = self._refined(scaling, given, last, refinement)
            checked = self.against_rivals(scaling.constraints, checked)
            self.best = self.best and self.against_rivals(self.constraints, self.best)
        checked = with_closed_gap(scaling.constraints, checked) if refinement.keep else checked
        if self.best is None or not self.best.report.excess <= checked.report.excess:
            self.best, self.scaling = checked, scaling
        return given, checked

    def _refined(
        self,
        scaling: RotatedConeScaling,
        given: Checked,
        last: Point | None,
        refinement: Refinement,
    ) -> tuple[RotatedConeScaling, Checked]:
        """Refine in earnest, unless the problem is large and an answer passes beyond suspicion."""
        constraints, best = scaling.constraints, given
        if last is not None:
            other = assess(
                constraints, constraints.tidy(last), self.config.tol, self.config.abs_tol
            )
            best = min(given, other, key=lambda checked: checked.report.excess)
        # A caller who wants the backend's own point is still told if that is far off.
        suspect = best.report.ok and (
            is_small(constraints.problem) or may_be_far_off(constraints, best)
        )
        wanted = suspect or (refinement.keep and refinement.faces > 0 and not best.report.ok)
        settled = best.report.ok and not suspect
        if (
            wanted
            and not (settled := is_settled(constraints, best))
            and perf_counter() < self.deadline
        ):
            faces = MOST_FACES if suspect else refinement.faces
            best, lowest, doubtful, ray = refine(constraints, best, self.deadline, faces)
            settled = best.report.ok and not doubtful
            if ray is not None and self.ray is None:
                self.ray = checked_ray(constraints, ray, self.config.tol)
            self._lowest = min(lowest, self._lowest or given, key=feasible_cost)
            self._ill_posed = self._ill_posed or best.report.far_off
            if not refinement.keep:
                best = (against_minimiser if settled else against_rival)(
                    constraints, given, best, _REFINE
                )
        if scaling.at(best.point.x) is not scaling:
            scaling, best = self._assess(best.point, scaling)
            settled &= best.report.ok
        self._settled |= settled
        return scaling, best

    def end_doubt(self) -> None:
        """Decide on an answer that is still in doubt when the remedies have run out."""
        if self.best is not None and self.is_doubtful:
            self.best = against_miss(self.best)

    def against_rivals(self, constraints: StackedConstraints, checked: Checked) -> Checked:
        """Fail an answer that passes, if other points have shown it to be far off."""
        if self._ill_posed:
            return checked._replace(report=replace(checked.report, far_off=self._ill_posed))
        return against_rival(constraints, checked, self._lowest or checked, _TRY_ANOTHER)

    def weigh_certificate(self, outcome: Outcome, source: RotatedConeScaling) -> None:
        if outcome.point is None:
            return
        if outcome.status is Status.INFEASIBLE:
            found = checked_farkas(source.constraints, outcome.point, self.config.tol)
            self.farkas = self.farkas or source.restore_proof(found)
        elif self.ray is None:
            self.ray = checked_ray(source.constraints, outcome.point.x, self.config.tol)

    def adopt(self, other: "Evidence") -> None:
        """Take over what is known of another problem with the same constraints."""
        self.farkas = self.farkas or other.farkas
        self.feasible_point = other.feasible_point

    def compare_with(self, other: "Evidence") -> None:
        """Hold the answer against what another solve of the same problem found."""
        assert self.best is not None
        self._lowest = min(
            self._lowest or self.best,
            other._lowest or self.best,
            other.best or self.best,
            key=feasible_cost,
        )
        self._ill_posed = self._ill_posed or other._ill_posed
        self.best = self.against_rivals(self.constraints, self.best)

    def _assess(
        self, point: Point, source: RotatedConeScaling, *, fit_floors: bool = True
    ) -> tuple[RotatedConeScaling, Checked]:
        scaling = source.at(point.x)
        point = scaling.constraints.tidy(scaling.carry(point, source))
        return scaling, assess(
            scaling.constraints, point, self.config.tol, self.config.abs_tol, fit_floors=fit_floors
        )


def nearest_point_problem(problem: Problem) -> Problem:
    """Return the same constraints under the cost ½‖x‖², which every backend takes."""
    kind = SOCP if len(problem.cones) else QP
    return problem.converted(kind, P=mx.identity(problem.n), q=np.zeros(problem.n), constant=0.0)


def steepest_ray_problem(constraints: StackedConstraints) -> Problem:
    """Project −q on the directions that stay feasible and meet no curvature: a ray, or else 0."""
    problem, units = constraints.problem, equilibrate(constraints)
    P = problem.objective_matrix
    A = mx.stack([problem.A, mx.take_rows(P, mx.row_counts(P) > 0)])
    return problem.recession().converted(
        SOCP if len(problem.cones) else QP,
        P=mx.diagonal(units.cost / units.x**2),
        A=A,
        b=np.zeros(A.shape[0]),
    )
