"""The `Solution` of a solve, whose fields are made when they are first read."""

from typing import Any, NamedTuple

import numpy as np

from qpbridge.kernels.check import Assessment
from qpbridge.kernels.finish import Method
from qpbridge.passes.base import Rewrite
from qpbridge.passes.recenter import Recentered
from qpbridge.planning.choice import CLOSED_FORM, ITERATIVE
from qpbridge.problem.answers import Certificate, Point, Status, parts_of
from qpbridge.problem.base import Problem
from qpbridge.problem.facts import in_stated_sense, is_weighted
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.solution import Attempt, Residuals, Solution, Timings, descriptions
from qpbridge.problem.stacked import split
from qpbridge.solving.runs import Run
from qpbridge.solving.status import NO_CERTIFICATES, Certificates, assumption, message_of, status_of
from qpbridge.verify.certificates import as_certificate, as_point
from qpbridge.verify.optimality import report_of

_MULTIPLIERS = ("y", "z", "z_box", "z_cone")
_PROVED = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)
_new, _INFEASIBLE, _UNBOUNDED = object.__new__, Status.INFEASIBLE, Status.UNBOUNDED


class Record(NamedTuple):
    """What a solution keeps of a solve that the engine alone did not decide."""

    runs: list[Run]
    chosen: Run | None
    certificates: Certificates
    backend_seconds: float
    reached: str  # the limit that has ended the solve, if any
    backend: str  # the planned one, if there was no run


class _Lazy(Solution):
    """Most callers read only x."""

    __slots__ = ("_source",)
    _source: tuple[Assessment | None, Problem, float, Record | None]

    def __getattr__(self, name: str) -> object:
        if name not in Solution.__slots__:
            raise AttributeError(name)
        value = self._field(name)
        setattr(self, name, value)
        return value

    def _field(self, name: str) -> object:
        best, problem, seconds, record = self._source
        certificates = record.certificates if record else NO_CERTIFICATES
        if name in (*_MULTIPLIERS, "objective", "residuals"):
            if best is None or self.status in (_INFEASIBLE, _UNBOUNDED):
                return None
            if name == "objective":
                return in_stated_sense(problem, best.value)
            if name == "residuals":
                return Residuals(*best.residuals)
            _, self.y, self.z, self.z_box, self.z_cone = parts_of(stated_point(best, problem))
            return getattr(self, name)
        match name:
            case "timings":
                return Timings(seconds, record.backend_seconds if record else seconds)
            case "attempts":
                if record is None and best is not None:
                    return (_engine_attempt(best, problem, self.status, seconds),)
                return tuple(map(_attempt, record.runs if record else ()))
            case "backend" | "route":
                if self.attempts:
                    return getattr(self._chosen(), name)
                return record.backend if record and name == "backend" else ()
            case "certificate":
                if self.status is _UNBOUNDED:
                    return Certificate(ray=certificates.ray, point=certificates.feasible_point)
                proof = farkas_of(best, problem, certificates)
                return proof if self.status is _INFEASIBLE else None
            case "message":
                if self.status in _PROVED or record is None:
                    text = message_of(self.status, best, certificates)
                else:
                    text = (best and best.reason) or self._chosen().message
                    if not text and certificates.ray is not None:
                        text = "a ray was found, but no feasible point"
                    text = text or (report_of(best).message if best else "no usable point")
                    text = f"{record.reached} was reached; {text}" if record.reached else text
                return "; ".join(filter(None, (text, assumption(problem) if record else "")))
        return descriptions(problem)[name]

    def _chosen(self) -> Attempt:
        record = self._source[3]
        return self.attempts[record.runs.index(record.chosen) if record and record.chosen else -1]

    def __reduce__(self) -> tuple[type[Solution], tuple[object, ...]]:
        return Solution, tuple(getattr(self, name) for name in Solution.__slots__)


_Lazy.__name__ = "Solution"  # in messages


def as_solution(
    status: Status,
    best: Assessment | None,
    problem: Problem,
    seconds: float,
    record: Record | None = None,
) -> Solution:
    solution = _new(_Lazy)
    solution.status, solution._source = status, (best, problem, seconds, record)
    solution.x = None if best is None or status is _INFEASIBLE or status is _UNBOUNDED else best.x
    return solution


def failure(message: str, late_after: float = 0.0) -> Solution:
    """Return the solution of a solve that has not got to a run, perhaps after these seconds."""
    status, timings = status_of(None, stopped=late_after > 0.0), Timings(late_after, 0.0)
    return Solution(status, *[None] * 8, "", (), (), timings, message)  # type: ignore[arg-type,call-arg]


def carried_back(found: Solution, step: Rewrite[Problem], label: str) -> Solution:
    """Return the solution of a rewrite's source, given that of its problem."""
    source, problem, proof = step.source, step.problem, found.certificate
    fields: dict[str, Any] = {name: getattr(found, name) for name in Solution.__slots__}
    result = Solution(**fields | descriptions(source))
    result.route = (names := (label,) * (label not in ("", *found.route))) + found.route
    for attempt in result.attempts:
        attempt.route = names + attempt.route
    if found.x is not None and found.objective is not None:
        point = step.back(Point.of(problem, found.x, found.y, found.z, found.z_box, found.z_cone))
        result.x = np.clip(point.x, source.lb, source.ub)
        _, result.y, result.z, result.z_box, result.z_cone = parts_of(point)
        value = step.restore_objective(in_stated_sense(problem, found.objective))
        result.objective = in_stated_sense(source, value)
    if proof is not None and proof.ray is not None:
        ray, start = Point.of(problem, proof.ray), Point.of(problem, proof.point)
        result.certificate = Certificate(ray=step.back_ray(ray).x, point=step.back(start).x)
    elif proof is not None and proof.crossed is None:
        result.certificate = as_certificate(step.back_farkas(as_point(problem, proof)))
    return result


def farkas_of(
    best: Assessment | None, problem: Problem, certificates: Certificates
) -> Certificate | None:
    """Return the certificate of infeasibility, whether an engine or a test has given it."""
    if best is not None and best.certificate is not None:
        return as_certificate(split(problem, best.certificate))
    return certificates.farkas


def point_of(solution: Solution) -> Point:
    """Return a copy of an optimal solution's parts, without making the fields that it lacks."""
    if isinstance(solution, _Lazy) and (best := solution._source[0]) and best.scaling is None:
        return split(solution._source[1], best.answer.copy())
    parts = solution.x, solution.y, solution.z, solution.z_box, solution.z_cone
    return Point(*(np.array(part) for part in parts))


def source_of(solution: object) -> Problem | None:
    """Return a problem with the rows of the one that was solved, if that is still known."""
    return solution._source[1] if isinstance(solution, _Lazy) else None


def announce(run: Run | Attempt) -> None:
    attempt = _attempt(run) if isinstance(run, Run) else run
    path = " > ".join([*attempt.route, attempt.backend])
    print(f"qpbridge: {path}: {attempt.status} {attempt.message}")


def stated_point(best: Assessment, problem: Problem) -> Point:
    """Return a point with the multipliers of the cones as they were stated."""
    point = split(problem, best.answer)
    if best.scaling is None or best.scaling.rotated is None:
        return point
    return Point(*parts_of(point)[:4], best.scaling.restore(point.z_cone))


def _attempt(run: Run) -> Attempt:
    outcome, found, status = run.outcome, run.found, run.status
    attempt = Attempt(
        run.route.backend, (Recentered.name,) * run.shifted + run.route.names, status,
        outcome.status, run.accuracy, None, outcome.iterations, run.seconds,
    )  # fmt: skip
    failure = "no usable point"
    if found is not None and found.certificate is None:
        attempt.error, attempt.refined = found.error, found.refined
        attempt.raw_residuals, failure = Residuals(*found.raw), report_of(found).message
    elif outcome.status in (_INFEASIBLE, _UNBOUNDED):
        failure = f"claimed {outcome.status}, but no certificate passed the check"
    if status not in _PROVED:
        said = f" ({attempt.backend} said: {outcome.message})" if outcome.message else ""
        attempt.message = failure + said
    return attempt


def _engine_attempt(found: Assessment, problem: Problem, status: Status, seconds: float) -> Attempt:
    error, raw = (found.error, Residuals(*found.raw)) if found.passes else (None, None)
    names: tuple[str, ...] = ("proximal",) if found.method == Method.BY_PROXIMAL_STEPS else ()
    if isinstance(problem, LSQ) and found.method != Method.BY_SPARSE_ITERATION:
        folding = ("fold_weights",) if is_weighted(problem) else ()
        names = (*folding, *names, "normal_equations")
    return Attempt(
        CLOSED_FORM if found.method == Method.BY_CLOSED_FORM else ITERATIVE, names, status, status,
        found.tol, error, found.iterations, seconds, fused=True, raw_residuals=raw,
    )  # fmt: skip
