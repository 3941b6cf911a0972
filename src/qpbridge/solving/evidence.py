"""What has been proved about a problem so far. Only this decides a status."""

from time import perf_counter

import numpy as np

from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Certificate, Outcome, Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.matrices import Vector
from qpbridge.problem.quadratic import QP, SOCP
from qpbridge.solving.config import Config
from qpbridge.verify.certificates import checked_farkas, checked_ray, contradiction
from qpbridge.verify.limits import Limits
from qpbridge.verify.optimality import SETTLED, Checked, assess
from qpbridge.verify.refine import is_settled, refine
from qpbridge.verify.units import equilibrate

# An answer at rounding level that misses by less than this may still pass by another route.
BEYOND_LUCK = 30.0

# The error times the condition number bounds that of x. Above this, a problem with few enough
# entries is worth a second opinion.
FAR_OFF = 1e-4
CHEAP_TO_REPEAT = 100_000


class Evidence:
    """Takes in claims, and keeps what passes the checks."""

    def __init__(self, problem: Problem, config: Config, deadline: float) -> None:
        self.limits = Limits(problem)
        self.config, self.deadline = config, deadline
        self.best: Checked | None = None
        self.feasible_point: Vector | None = None
        self.farkas: Certificate | None = None
        self.ray: Vector | None = None
        self._contradiction = ""

    @property
    def status(self) -> Status | None:
        """The status that is proved, if any."""
        if self.best is not None and self.best.report.ok:
            return Status.OPTIMAL
        if self.farkas is not None:
            return Status.INFEASIBLE
        if self.ray is not None and self.feasible_point is not None:
            return Status.UNBOUNDED
        return None

    @property
    def is_final(self) -> bool:
        """Whether a status is proved, or the tolerance is beyond what float64 can show."""
        if self.status is not None or self.best is None:
            return self.status is not None
        report = self.best.report
        return report.error <= SETTLED and report._excess > BEYOND_LUCK

    @property
    def is_doubtful(self) -> bool:
        """Whether a small QP's answer passes, but is so ill-conditioned that x may be far off."""
        problem, best = self.limits.problem, self.best
        if best is None or not (best.report.ok and self.config.refine and type(problem) is QP):
            return False
        error, traits = best.report.error, problem.traits
        cheap = problem.P is not None and traits.dense_entries <= CHEAP_TO_REPEAT
        return cheap and error > SETTLED and error * traits.condition > FAR_OFF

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
            return self._contradiction or "the constraints contradict each other; see certificate"
        return ""

    def find_contradiction(self) -> bool:
        found = contradiction(self.limits)
        if found is not None:
            self.farkas, self._contradiction = found
        return found is not None

    def weigh_point(self, point: Point, *, refine_it: bool) -> tuple[Checked, Checked]:
        """Check a point, and refine it. Return it as it was given, and the better of the two."""
        given = assess(self.limits, self.limits.tidy(point), self.config.tol, self.config.abs_tol)
        checked = given
        if refine_it and not is_settled(self.limits, given) and perf_counter() < self.deadline:
            checked = refine(self.limits, given, self.deadline)
        if self.best is None or checked.report._excess < self.best.report._excess:
            self.best = checked
        return given, checked

    def weigh_certificate(self, outcome: Outcome) -> None:
        if outcome.point is None:
            return
        if outcome.status is Status.INFEASIBLE:
            self.farkas = checked_farkas(self.limits, outcome.point, self.config.tol)
        elif self.ray is None:
            self.ray = checked_ray(self.limits, outcome.point.x, self.config.tol)

    def adopt(self, other: "Evidence") -> None:
        """Take over what is known of another problem with the same constraints."""
        self.farkas = self.farkas or other.farkas
        self.feasible_point = other.feasible_point


def nearest_point_problem(problem: Problem) -> Problem:
    """Return the same constraints under the cost ½‖x‖², which every backend takes."""
    kind = SOCP if len(problem.cones) else QP
    return problem._as(kind, P=mx.identity(problem.n), q=np.zeros(problem.n), constant=0.0)


def steepest_ray_problem(limits: Limits) -> Problem:
    """Project −q on the directions that stay feasible and meet no curvature: a ray, or else 0."""
    problem, units = limits.problem, equilibrate(limits)
    P = problem._objective_matrix
    A = mx.stack([problem.A, mx.take_rows(P, mx.row_counts(P) > 0)])
    cones = problem.cones
    return problem._as(
        SOCP if len(cones) else QP,
        P=mx.diagonal(units.cost / units.x**2),
        cones=cones._with(cones.matrix, np.zeros(len(cones.offset))),
        A=A,
        b=np.zeros(A.shape[0]),
        **{
            name: np.where(np.isinf(getattr(problem, name)), getattr(problem, name), 0.0)
            for name in ("h", "h_lower", "lb", "ub")
        },
    )
