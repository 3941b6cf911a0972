"""What has been proved about a problem so far. Only this decides a status."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf
from time import perf_counter
from typing import NamedTuple

import numpy as np

from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Certificate, Outcome, Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.blocks import Part
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Vector
from qpbridge.problem.quadratic import QP, SOCP
from qpbridge.problem.stacked import StackedConstraints, split
from qpbridge.size_rules import MOST_FACES, effort_for
from qpbridge.solving.config import Config
from qpbridge.solving.statement import FAR_FROM_ORIGIN
from qpbridge.verify.balance import RotatedConeScaling
from qpbridge.verify.certificates import as_certificate, checked_farkas, checked_ray, contradiction
from qpbridge.verify.forward_error import (
    against_feasible_point,
    against_minimiser,
    may_be_far_off,
)
from qpbridge.verify.gap import with_closed_gap
from qpbridge.verify.optimality import ROUNDING_LEVEL, Checked, assess
from qpbridge.verify.projection import assess_fully
from qpbridge.verify.refine import Quick, feasible_cost, refine
from qpbridge.verify.units import equilibrate

# An answer at rounding level that misses by less than this may still pass by another route.
REACHABLE_EXCESS = 30.0

RELAX = "`conflict` names the cause, and `relax` finds the least change that removes it"
CONTRADICTION = f"the constraints contradict each other; see certificate. {RELAX}"
ROUNDED = "the constraints contradict each other by less than tol, as rounded data does"
UNSETTLED = "the answer passes, but the budget ended before refinement could confirm it"
_TRY_ANOTHER = "Centre and scale the data, or try another backend"
_REFINE = "Solve with refine=True"


class Refinement(NamedTuple):
    """How much refinement a point deserves."""

    keep: bool  # False for a caller who wants the backend's own point
    faces: int = MOST_FACES  # for a point that does not pass


class Evidence:
    """Takes in claims, and keeps what passes the checks.

    Each claim comes with the scaling of the cones that it was made for. A point is judged in the
    scaling that suits it, which `scaling` holds for `best`.
    """

    def __init__(self, scaling: RotatedConeScaling, config: Config, deadline: float) -> None:
        self.scaling, self.config, self.deadline = scaling, config, deadline
        self.best: Checked | None = None
        self.feasible_point: Vector | None = None
        self.farkas: Certificate | None = None
        self.ray: Vector | None = None
        self._lowest: Checked | None = None  # the feasible point of least cost
        self._settled = False  # whether any point has passed beyond doubt
        self._examined = False  # and whether the budget allowed a look for reasons to doubt it
        self._ill_posed = ""  # why the data cannot decide the answer
        self._contradiction = ""
        self.forgiving = True  # whether a point that passes counts for more than a certificate
        self.exhausted = False  # whether each independent part has had all its remedies

    @property
    def constraints(self) -> StackedConstraints:
        return self.scaling.constraints

    @property
    def status(self) -> Status | None:
        """The status that is proved, if any."""
        passes = self.best is not None and self.best.report.ok
        if self.farkas is not None and not (passes and self._forgives(self.farkas)):
            return Status.INFEASIBLE
        if self.ray is not None and self.feasible_point is not None:
            return Status.UNBOUNDED
        return Status.OPTIMAL if passes and self.ray is None else None

    @property
    def may_be_rounded(self) -> bool:
        """Whether a contradiction is so narrow beside its bounds that a point may pass too."""
        proof = self.farkas if self.forgiving and self.status is Status.INFEASIBLE else None
        if proof is None or proof.crossed is not None:
            return False
        constraints = StackedConstraints(self.scaling.stated)
        w = constraints.multipliers(Point.of(constraints.problem, None, *_multipliers(proof)))
        return bool(2.0 * self.config.tol * (np.abs(w) @ np.abs(constraints.at(w))) >= 1.0)

    @property
    def may_miss(self) -> bool:
        """Whether the best point is in doubt, and violates a constraint by more than rounding."""
        return self.is_doubtful and self.best is not None and feasible_cost(self.best) == inf

    def _forgives(self, proof: Certificate) -> bool:
        """Say whether the best point misses by little beside what is left of its terms.

        A rough answer has multipliers on constraints with slack, which hide how little that is.
        """
        if not self.forgiving or self.best is None or proof.crossed is not None:
            return False
        constraints, point = self.constraints, self.best.point
        w, (values, terms) = constraints.multipliers(point), constraints.evaluate(point.x)
        slack = np.sign(w) * (constraints.at(w) - values) * ~constraints.equal
        tight = constraints.point(point.x, w * (slack <= ROUNDING_LEVEL * terms), point.z_cone)
        missed = assess(constraints, tight, self.config.tol, None).report.errors["feasibility"]
        # Nor may the point be so large that the contradiction, which is 1, is lost in its rounding.
        v = constraints.multipliers(Point.of(constraints.problem, None, *_multipliers(proof)))
        beyond_bounds = terms - FAR_FROM_ORIGIN * np.abs(constraints.at(v))
        lost = ROUNDING_LEVEL * (np.abs(v) @ beyond_bounds) >= 1.0
        return missed <= self.config.tol and not lost

    @property
    def is_final(self) -> bool:
        """Whether a status is proved, or what is asked is beyond what float64 can show."""
        if self.status is not None or self.best is None:
            return self.status is not None
        report = self.best.report
        return bool(self._ill_posed) or (
            report.error <= ROUNDING_LEVEL and report.excess > REACHABLE_EXCESS
        )

    @property
    def is_doubtful(self) -> bool:
        """Whether the answer passes, though refinement could not bring it to rounding level.

        That is how a slow ray, a narrow contradiction or a wrong vertex looks.
        """
        return self.status is Status.OPTIMAL and not (self.farkas or self._settled)

    @property
    def is_unexamined(self) -> bool:
        return self.status is Status.OPTIMAL and not (self.farkas or self._examined)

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
        if self.status is Status.OPTIMAL and self.farkas is not None:
            return ROUNDED
        return UNSETTLED if self.is_doubtful or self.is_unexamined else ""

    def find_contradiction(self) -> bool:
        traits = self.constraints.problem.structure
        found = contradiction(self.constraints) if traits.crossed or traits.idle_rows else None
        if found is not None:
            self.farkas, self._contradiction = found
        return found is not None

    def weigh_point(
        self,
        point: Point,
        source: RotatedConeScaling,
        refinement: Refinement,
        quick: Quick | None = None,
    ) -> tuple[Checked, Checked]:
        """Check a point, and refine it. Return it as it was given, and the better of the two."""
        scaling = source.at(point.x) if quick is None else quick.scaling
        constraints, tolerances = scaling.constraints, (self.config.tol, self.config.abs_tol)
        point = constraints.tidy(scaling.carry(point, source))
        given = checked = assess_fully(constraints, point, *tolerances)
        if quick is not None and quick.result.refined:
            point = split(constraints.problem, quick.result.answer)
            if quick.proved:  # which leaves no projection to compute
                checked = assess(constraints, point, *tolerances, 0.0)
            else:
                other = assess_fully(constraints, point, *tolerances)
                checked = min(given, other, key=lambda found: found.report.excess)
        if quick is not None and quick.proved and checked.report.ok:
            self._settled = self._examined = True
        else:
            scaling, checked = self._refined(scaling, given, checked, refinement)
            checked = self.cross_checked(scaling.constraints, checked)
            if self.best is not None:
                self.best = self.cross_checked(self.constraints, self.best)
        checked = with_closed_gap(scaling.constraints, checked) if refinement.keep else checked
        if self.best is None or not self.best.report.excess <= checked.report.excess:
            self.best, self.scaling = checked, scaling
        return given, checked

    def _refined(
        self, scaling: RotatedConeScaling, given: Checked, best: Checked, refinement: Refinement
    ) -> tuple[RotatedConeScaling, Checked]:
        """Refine in earnest. Whoever wants the backend's own point is told if it is far off."""
        constraints, problem = scaling.constraints, scaling.constraints.problem
        faces, settled, examined = refinement.faces if refinement.keep else 0, False, True
        wants_digits = problem.curvature.definite if isinstance(problem, LSQ) else problem.has_cones
        if best.report.ok and may_be_far_off(constraints, best):
            faces = MOST_FACES
        elif best.settled and not (refinement.keep and wants_digits):
            faces, settled = 0, True
        elif best.report.ok:
            faces, settled = effort_for(problem.structure).faces_if_passing, True
            examined = best.settled or faces > 0
        if faces and perf_counter() < self.deadline:
            best, lowest, doubtful, ray = refine(constraints, best, self.deadline, faces)
            settled = best.report.ok and not doubtful
            if ray is not None and self.ray is None:
                self.ray = checked_ray(constraints, ray, self.config.tol)
            self._lowest = min(lowest, self._lowest or given, key=feasible_cost)
            self._ill_posed = self._ill_posed or best.report.far_off
            if not refinement.keep:
                against = against_minimiser if settled else against_feasible_point
                best = against(constraints, given, best, _REFINE)
        if (suitable := scaling.at(best.point.x)) is not scaling:
            point = suitable.constraints.tidy(suitable.carry(best.point, scaling))
            best = assess(suitable.constraints, point, self.config.tol, self.config.abs_tol)
            scaling, settled = suitable, settled and best.report.ok
        self._settled |= settled
        self._examined |= settled and examined
        return scaling, best

    def cross_checked(self, constraints: StackedConstraints, checked: Checked) -> Checked:
        """Fail an answer that passes, if other points have shown it to be far off."""
        if self._ill_posed:
            return checked._replace(report=replace(checked.report, far_off=self._ill_posed))
        return against_feasible_point(constraints, checked, self._lowest or checked, _TRY_ANOTHER)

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

    @property
    def stated_point(self) -> Point | None:
        """The best point, with the multipliers of the cones as they were stated."""
        if self.best is None:
            return None
        return replace(self.best.point, z_cone=self.scaling.restore(self.best.point.z_cone))

    def adopt_parts(self, parts: Sequence[tuple[Part, "Evidence"]], *, stopped: bool) -> None:
        """Take over what is known of independent parts, of which an infeasible one is the last.

        `stopped` says that a limit of the caller's cut their solves short.
        """
        problem, (last, proof) = self.scaling.stated, parts[-1]
        if proof.status is Status.INFEASIBLE and (found := proof.farkas) is not None:
            whole = Point.of(problem)
            last.put(Point.of(last.problem, None, *_multipliers(found)), whole)
            self.farkas, self.best = as_certificate(whole), None
            return
        earlier = self.stated_point
        point, ray = Point.of(problem, *(earlier.parts if earlier else ())), Point.of(problem)
        for part, known in parts:
            if known.status is Status.UNBOUNDED:
                part.put(Point.of(part.problem, known.feasible_point), point)
                if not ray.x.any():
                    part.put(Point.of(part.problem, known.ray), ray)
            elif (own := known.stated_point) is not None:
                part.put(own, point)
        unproved = [known.best for _, known in parts if known.status is None]
        if ray.x.any() and all(best and feasible_cost(best) < inf for best in unproved):
            self.ray, self.feasible_point = ray.x, point.x
            return

        scaling, tolerances = self.scaling.at(point.x), (self.config.tol, self.config.abs_tol)
        reports = [known.best.report for _, known in parts if known.best is not None]
        projection = max((report.errors.get("projection", 0.0) for report in reports), default=0.0)
        merged = assess(scaling.constraints, scaling.carry(point, None), *tolerances, projection)
        merged = with_closed_gap(scaling.constraints, merged) if self.config.refine else merged
        proved = merged.report.ok and not unproved
        better = self.best is None or merged.report.excess < self.best.report.excess
        if proved or (better and (earlier or all(unproved))):
            self.best, self.scaling = merged, scaling
        if proved:
            self._settled = not any(known.is_doubtful for _, known in parts)
            self._examined = not any(known.is_unexamined for _, known in parts)
        elif unproved and self.best is not None and self.best.report.ok:
            # A part's error may be small beside the whole.
            failed = next((best.report.message for best in unproved if best), "")
            if failed or not stopped:
                far_off = failed or "an independent block of the variables has no answer"
                self.best = self.best._replace(report=replace(self.best.report, far_off=far_off))
        self.exhausted = proved or bool(unproved)


def _multipliers(proof: Certificate) -> tuple[Vector | None, ...]:
    return proof.y, proof.z, proof.z_box, proof.z_cone


def widened_problem(problem: Problem, share: float) -> Problem:
    """Return the rows of G and A as ranges, with each bound moved out by a share of its size."""
    constraints = StackedConstraints(problem)
    lower, upper = constraints.lower[: constraints.rows], constraints.upper[: constraints.rows]
    return problem.derived(
        G=constraints.matrix,
        h_lower=lower - share * np.abs(lower),
        h=upper + share * np.abs(upper),
        A=mx.zeros(0, problem.n),
        b=np.empty(0),
    )


def assumption(problem: Problem) -> str:
    """Say what was assumed about a problem's data, if anything."""
    negative = problem.curvature.negative
    note = f"P has negative curvature of {negative:.1e} of its largest, taken as rounding"
    return note if negative else ""


def nearest_point_problem(problem: Problem) -> Problem:
    """Return the same constraints under the cost ½‖x‖², which every backend takes."""
    kind = SOCP if problem.has_cones else QP
    return problem.converted(kind, P=mx.identity(problem.n), q=np.zeros(problem.n), constant=0.0)


def steepest_ray_problem(constraints: StackedConstraints) -> Problem:
    """Project −q on the directions that stay feasible and meet no curvature: a ray, or else 0."""
    problem, units = constraints.problem, equilibrate(constraints)
    P = problem.objective_matrix
    A = mx.stack([problem.A, mx.take_rows(P, mx.row_counts(P) > 0)])
    return problem.recession().converted(
        SOCP if problem.has_cones else QP,
        P=mx.diagonal(units.cost / units.x**2),
        A=A,
        b=np.zeros(A.shape[0]),
    )
