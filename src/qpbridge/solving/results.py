"""The `Solution` for a result that the judge has settled."""

from collections.abc import Mapping

import numpy as np

from qpbridge.kernels.finish import Method, Result
from qpbridge.planning.choice import CLOSED_FORM, ITERATIVE
from qpbridge.problem.answers import Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Vector
from qpbridge.problem.solution import Attempt, Residuals, Solution, Timings, descriptions
from qpbridge.problem.stacked import split
from qpbridge.solving.evidence import CONTRADICTION, assumption
from qpbridge.solving.runs import Run
from qpbridge.verify.certificates import as_certificate

_MULTIPLIERS = ("y", "z", "z_box", "z_cone")
_new, _OPTIMAL = object.__new__, Status.OPTIMAL


class _Lazy(Solution):
    """A solution whose fields are made when first read. Most callers read only x."""

    __slots__ = ("_source",)
    _source: tuple[Result, Problem, float, float, Run | None]

    def __getattr__(self, name: str) -> object:
        if name not in Solution.__slots__:
            raise AttributeError(name)
        value = self._field(name)
        setattr(self, name, value)
        return value

    def _field(self, name: str) -> object:
        result, problem, _, seconds, ran = self._source
        if result.infeasible and name in (*_MULTIPLIERS, "objective", "residuals"):
            return None
        match name:
            case "y" | "z" | "z_box" | "z_cone":
                return getattr(split(problem, result.answer), name)
            case "objective":
                return problem.in_stated_sense(result.value)
            case "residuals":
                return Residuals(*map(result.facts.__getitem__, Residuals._fields))
            case "timings":
                return Timings(seconds, seconds if ran is None else ran.backend_seconds)
            case "attempts":
                return (_attempt(*self._source),)
            case "backend" | "route":
                return getattr(_attempt(*self._source), name)
            case "certificate":
                return as_certificate(split(problem, result.answer)) if result.infeasible else None
            case "message":
                verdict = CONTRADICTION if result.infeasible else ""
                return "; ".join(filter(None, (verdict, assumption(problem) if ran else "")))
        return descriptions(problem)[name]

    def __reduce__(self) -> tuple[type[Solution], tuple[object, ...]]:
        return Solution, tuple(getattr(self, name) for name in Solution.__slots__)


_Lazy.__name__ = "Solution"  # in messages


def as_solution(
    result: Result, problem: Problem, tol: float, seconds: float, ran: Run | None = None
) -> Solution:
    """`ran` is the run of a backend that led to the result, if there was one."""
    solution = _new(_Lazy)
    if result.infeasible:
        solution.status, solution.x = Status.INFEASIBLE, None
    else:
        solution.status, solution.x = _OPTIMAL, result.x
    solution._source = result, problem, tol, seconds, ran
    return solution


def essentials(solution: Solution) -> tuple[float | None, float, Mapping[str, Vector | None]]:
    """Return the objective, the backend's seconds and the multipliers, quicker than one by one."""
    if type(solution) is not _Lazy or solution.x is None:
        parts = {name: getattr(solution, name) for name in _MULTIPLIERS}
        return solution.objective, solution.timings.backend, parts
    result, problem, _, seconds, ran = solution._source
    point = split(problem, result.answer)
    return (
        problem.in_stated_sense(result.value),
        seconds if ran is None else ran.backend_seconds,
        {"y": point.y, "z": point.z, "z_box": point.z_box, "z_cone": point.z_cone},
    )


def point_of(solution: Solution) -> Point:
    """Return a copy of an optimal solution's parts, without making the fields that it lacks."""
    if isinstance(solution, _Lazy):
        return split(solution._source[1], solution._source[0].answer.copy())
    parts = solution.x, solution.y, solution.z, solution.z_box, solution.z_cone
    return Point(*(np.array(part) for part in parts))


def _attempt(
    result: Result, problem: Problem, tol: float, seconds: float, ran: Run | None
) -> Attempt:
    facts, status = result.facts, Status.INFEASIBLE if result.infeasible else Status.OPTIMAL
    error, raw = (None, None) if result.infeasible else (facts["error"], Residuals(*result.raw))
    if ran is not None:
        route, outcome = ran.route, ran.outcome
        return Attempt(
            route.backend, route.names, status, outcome.status, ran.accuracy, error,
            outcome.iterations, seconds, refined=result.refined, raw_residuals=raw,
        )  # fmt: skip
    method = facts["method"]
    names: tuple[str, ...] = ("proximal",) if method == Method.BY_PROXIMAL_STEPS else ()
    if isinstance(problem, LSQ) and method != Method.BY_SPARSE_ITERATION:
        folding = ("fold_weights",) if problem.is_weighted else ()
        names = (*folding, *names, "normal_equations")
    return Attempt(
        CLOSED_FORM if method == Method.BY_CLOSED_FORM else ITERATIVE, names, status, status, tol,
        error, int(facts["iterations"]), seconds, fused=True, raw_residuals=raw,
    )  # fmt: skip
