"""`status_of`, the only source of a status, and the words that go with each."""

from typing import NamedTuple

import numpy as np

from qpbridge.kernels.check import Assessment, Level
from qpbridge.problem.answers import Certificate, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.facts import curvature_of
from qpbridge.problem.matrices import Vector
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.solving.statement import FAR_FROM_ORIGIN
from qpbridge.verify.certificates import as_point
from qpbridge.verify.optimality import ROUNDING_LEVEL, assess

_OPTIMAL = Status.OPTIMAL  # an enum is slow to look into

_RELAX = "`conflict` names the cause, and `relax` finds the least change that removes it"
_ROUNDED = "the constraints contradict each other by less than tol, as rounded data does"
_UNCONFIRMED = "the answer passes, but the budget ended before refinement could confirm it"


class Certificates(NamedTuple):
    """The proofs that have passed their tests.

    With `strict`, a contradiction counts however narrow it is. `cause` names one that a single
    constraint makes.
    """

    farkas: Certificate | None = None
    ray: Vector | None = None
    feasible_point: Vector | None = None
    strict: bool = False
    cause: str = ""


NO_CERTIFICATES = Certificates()


def status_of(
    best: Assessment | None, certificates: Certificates = NO_CERTIFICATES, stopped: bool = False
) -> Status:
    """Return the status that is proved, or else the one that says why none is.

    `stopped` says that a limit on time or iterations has ended the work.
    """
    passes = best is not None and best.passes
    if certificates is not NO_CERTIFICATES:
        if certificates.farkas and not (best and passes and _is_within_tol(best, certificates)):
            return Status.INFEASIBLE
        if certificates.ray is not None and certificates.feasible_point is not None:
            return Status.UNBOUNDED
        passes &= certificates.ray is None
    if passes:
        return _OPTIMAL
    if best is not None and best.certificate is not None:
        return Status.INFEASIBLE
    return Status.LIMIT if stopped else Status.FAILED if best is None else Status.INACCURATE


def message_of(status: Status, best: Assessment | None, certificates: Certificates) -> str:
    """Return the words for a status that is proved."""
    if status is Status.UNBOUNDED:
        return "the objective improves without end along certificate.ray"
    if status is Status.INFEASIBLE:
        cause = certificates.cause or "the constraints contradict each other; see certificate"
        return f"{cause}. {_RELAX}"
    if certificates.farkas is not None:
        return _ROUNDED
    return "" if best is not None and best.level == Level.CONFIRMED else _UNCONFIRMED


def assumption(problem: Problem) -> str:
    """Say what was assumed about a problem's data, if anything."""
    negative = curvature_of(problem).negative
    note = f"P has negative curvature of {negative:.1e} of its largest, taken as rounding"
    return note if negative else ""


def is_narrow(problem: Problem, certificates: Certificates, tol: float) -> bool:
    """Say whether a contradiction is so small beside its bounds that a point may pass too."""
    proof = certificates.farkas
    if proof is None or proof.crossed is not None or certificates.strict:
        return False
    constraints = StackedConstraints(problem)
    w = constraints.multipliers(as_point(problem, proof))
    return bool(2.0 * tol * (np.abs(w) @ np.abs(constraints.at(w))) >= 1.0)


def _is_within_tol(best: Assessment, certificates: Certificates) -> bool:
    """Say whether a point's violation is within tol after cancellation, despite a contradiction.

    A rough answer has multipliers on constraints with slack, which hide how much cancels.
    """
    proof = certificates.farkas
    if proof is None or proof.crossed is not None or certificates.strict or best.scaling is None:
        return False
    constraints = best.scaling.constraints
    point = constraints.point_of(best)
    w, (values, terms) = constraints.multipliers(point), constraints.evaluate(point.x)
    slack = np.sign(w) * (constraints.at(w) - values) * ~constraints.equal
    tight = constraints.point(point.x, w * (slack <= ROUNDING_LEVEL * terms), point.z_cone)
    violation = assess(constraints, tight, best.tol, None).errors["feasibility"]
    # Nor may the point be so large that the contradiction, which is 1, is lost in its rounding.
    v = constraints.multipliers(as_point(constraints.problem, proof))
    beyond_bounds = terms - FAR_FROM_ORIGIN * np.abs(constraints.at(v))
    return violation <= best.tol and not ROUNDING_LEVEL * (np.abs(v) @ beyond_bounds) >= 1.0
