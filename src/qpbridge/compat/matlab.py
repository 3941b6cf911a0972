"""`quadprog`, `lsqlin` and `lsqnonneg` with MATLAB's arguments and outputs.

`[]` or None stands for an absent argument, and vectors come back one-dimensional. `options` is a
dict: MATLAB's names where they have a meaning here, and any setting of `qpbridge.solve`.
"""

import re
from collections.abc import Mapping
from math import inf
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Status
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import NonConvexError, ProblemError, unknown, warn
from qpbridge.problem.inputs import Data
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Vector
from qpbridge.problem.quadratic import QP
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import resolve
from qpbridge.solving.solve import solve_with

__all__ = ["lsqlin", "lsqnonneg", "quadprog"]

_Absent: TypeAlias = "Data | None"
_Options: TypeAlias = "Mapping[str, object] | Data | None"
_Structure: TypeAlias = Mapping[str, Any]  # arrays, options and the solver's name
_Problem = TypeVar("_Problem", bound=Problem)

_FLAGS = {
    Status.OPTIMAL: 1,
    Status.LIMIT: 0,
    Status.INFEASIBLE: -2,
    Status.UNBOUNDED: -3,
    Status.INACCURATE: -8,  # "unable to compute a step": no positive flag, which would mean success
    Status.FAILED: -8,
}
_NON_CONVEX = -6

_SETTINGS = {"MaxIterations": "max_iter", "MaxIter": "max_iter", "MaxTime": "time_limit"}
_TOLERANCES = ("OptimalityTolerance", "ConstraintTolerance", "TolFun", "TolCon")
# These steer MATLAB's own algorithms.
_WITHOUT_EFFECT = (
    *("Algorithm", "Diagnostics", "LargeScale", "LinearSolver", "ScaleProblem", "UseCodegenSolver"),
    *("StepTolerance", "TolX", "FunctionTolerance", "TolFunValue", "ObjectiveLimit", "TypicalX"),
    *("MaxPCGIter", "TolPCG", "PrecondBandWidth", "SubproblemAlgorithm", "PresolveOps"),
)
# The fields of a problem structure after those of the objective, in the order of the arguments.
_FIELDS = ("Aineq", "bineq", "Aeq", "beq", "lb", "ub", "x0", "options")


class Multipliers(NamedTuple):
    """gradient + A' ineqlin + Aeq' eqlin − lower + upper = 0, and only eqlin may be negative."""

    ineqlin: Vector
    eqlin: Vector
    lower: Vector
    upper: Vector


class Output(NamedTuple):
    iterations: int
    algorithm: str
    message: str
    firstorderopt: float | None = None
    constrviolation: float | None = None


class QuadprogResult(NamedTuple):
    x: Vector
    fval: float | None
    exitflag: int
    output: Output
    lambda_: Multipliers | None


class LsqlinResult(NamedTuple):
    x: Vector
    resnorm: float | None
    residual: Vector
    exitflag: int
    output: Output
    lambda_: Multipliers | None


class LsqnonnegResult(NamedTuple):
    x: Vector
    resnorm: float | None
    residual: Vector
    exitflag: int
    output: Output
    lambda_: Vector


def quadprog(
    H: "_Absent | _Structure",
    f: _Absent = None,
    A: _Absent = None,
    b: _Absent = None,
    Aeq: _Absent = None,
    beq: _Absent = None,
    lb: _Absent = None,
    ub: _Absent = None,
    x0: _Absent = None,
    options: _Options = None,
) -> QuadprogResult:
    """Minimise ½x'Hx + f'x subject to Ax <= b, Aeq x = beq and lb <= x <= ub.

    Args:
        H: The Hessian, or a dict that holds MATLAB's problem structure.
        f: The linear cost.
        A: The rows of the inequalities. [] leaves out any argument.
        b: Their upper bounds.
        Aeq: The rows of the equalities.
        beq: Their right side.
        lb: The lower bounds of x.
        ub: Its upper bounds.
        x0: A starting point.
        options: A dict of MATLAB's options, and of qpbridge's settings.

    Returns:
        The named tuple `x, fval, exitflag, output, lambda_`.

    Examples:
        >>> from qpbridge.compat.matlab import quadprog
        >>> quadprog([[1]], [-3], [[1]], [1])[:3]
        (array([1.]), -2.5, 1)
    """
    if isinstance(H, Mapping):
        return quadprog(*_unpacked(H, "quadprog", ("H", "f", *_FIELDS)))
    with _MatlabNames(P="H", q="f"):
        problem = _bounded(QP(_symmetrised(H), _column("q", f), A, b, Aeq, beq), lb, ub)
    try:
        solution = _solve(problem, x0, options)
    except NonConvexError as error:
        return QuadprogResult(np.empty(0), None, _NON_CONVEX, Output(0, "", str(error)), None)
    x = _without_answer(problem, x0) if solution.x is None else solution.x
    flag = _FLAGS[solution.status]
    return QuadprogResult(x, solution.objective, flag, _output(solution), _multipliers(solution))


def lsqlin(
    C: "Data | _Structure",
    d: _Absent = None,
    A: _Absent = None,
    b: _Absent = None,
    Aeq: _Absent = None,
    beq: _Absent = None,
    lb: _Absent = None,
    ub: _Absent = None,
    x0: _Absent = None,
    options: _Options = None,
) -> LsqlinResult:
    """Minimise ½‖Cx − d‖² under the constraints of `quadprog`.

    Args:
        C: The matrix of the fit, or a dict that holds MATLAB's problem structure.
        d: Its target.
        A: As in `quadprog`.
        b: As in `quadprog`.
        Aeq: As in `quadprog`.
        beq: As in `quadprog`.
        lb: As in `quadprog`.
        ub: As in `quadprog`.
        x0: As in `quadprog`.
        options: As in `quadprog`.

    Returns:
        The named tuple `x, resnorm, residual, exitflag, output, lambda_`. The residual is Cx − d.

    Examples:
        >>> from qpbridge.compat.matlab import lsqlin
        >>> lsqlin([[1], [1]], [2, 4], [[1]], [1]).residual
        array([-1., -3.])
    """
    if isinstance(C, Mapping):
        return lsqlin(*_unpacked(C, "lsqlin", ("C", "d", *_FIELDS)))
    with _MatlabNames():
        problem = _bounded(LSQ(C, _given(d), A, b, Aeq, beq), lb, ub)
    return _fit(problem, x0, options)


def _fit(problem: LSQ, x0: _Absent, options: _Options) -> LsqlinResult:
    solution = _solve(problem, x0, options)
    flag, output, x = _FLAGS[solution.status], _output(solution), solution.x
    if x is None:
        return LsqlinResult(_without_answer(problem, x0), None, np.empty(0), flag, output, None)
    residual = mx.times(problem.C, x) - problem.d
    return LsqlinResult(
        x, float(residual @ residual), residual, flag, output, _multipliers(solution)
    )


def lsqnonneg(
    C: "Data | _Structure", d: _Absent = None, options: _Options = None
) -> LsqnonnegResult:
    """Minimise ‖Cx − d‖ with x >= 0.

    Args:
        C: The matrix of the fit, or a dict that holds MATLAB's problem structure.
        d: Its target.
        options: As in `quadprog`.

    Returns:
        The same as `lsqlin`, but the residual is d − Cx, and `lambda_` is C' times it.

    Examples:
        >>> from qpbridge.compat.matlab import lsqnonneg
        >>> lsqnonneg([[1, 0], [0, 1]], [2, -1]).x
        array([2., 0.])
    """
    if isinstance(C, Mapping):
        return lsqnonneg(*_unpacked(C, "lsqnonneg", ("C", "d", "options")))
    x, resnorm, residual, flag, output, found = _fit(LSQ(C, _given(d), lb=0.0), None, options)
    dual = np.empty(0) if found is None else 0.0 - found.lower
    return LsqnonnegResult(x, resnorm, -residual, flag, output, dual)


class _MatlabNames:
    """Says in an error which of MATLAB's arguments our names stand for."""

    def __init__(self, **objective: str) -> None:
        self.names = {**objective, "G": "A", "h": "b", "A": "Aeq", "b": "beq"}

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, ProblemError):
            renamed = re.sub(r"\b\w\b", lambda word: self.names.get(word[0], word[0]), str(error))
            raise ProblemError(renamed) from None


def _unpacked(problem: _Structure, solver: str, fields: tuple[str, ...]) -> list[Any]:
    """Return the arguments in a problem structure. `loadmat` adds keys that begin with "__"."""
    for key in problem:
        if key not in (*fields, "solver") and not str(key).startswith("__"):
            raise ProblemError(unknown(f"field of a {solver} problem", key, (*fields, "solver")))
    if (named := "".join(np.ravel(problem.get("solver", solver)).tolist())) != solver:
        raise ProblemError(f"this problem structure is for {named}, not for {solver}")
    return [problem.get(field) for field in fields]


def _given(d: _Absent) -> Data:
    if d is None:
        raise ProblemError("d is missing")
    return d


def _column(name: str, value: _Absent) -> Vector | None:
    """MATLAB reads a matrix where a vector belongs by its columns."""
    return None if inputs.is_empty(value) else inputs.real_array(name, value).ravel(order="F")


def _bounded(problem: _Problem, lb: _Absent, ub: _Absent) -> _Problem:
    """MATLAB applies bounds that are too few to the first variables, and warns."""
    bounds: dict[str, object] = {}
    for name, value, absent in (("lb", lb, -inf), ("ub", ub, inf)):
        if (given := _column(name, value)) is None:
            continue
        missing = problem.n - len(given)
        if missing and np.ndim(value) == 0:  # type: ignore[arg-type]
            warn(
                f"{name} is one number, and bounds every variable here. MATLAB would bound only "
                "the first; pass a full vector to say which you mean"
            )
            given = given.repeat(problem.n)
        elif missing:
            warn(
                f"{name} has {len(given)} entries for {problem.n} variables; as in MATLAB, the "
                f"{'others are free' if missing > 0 else 'rest is ignored'}"
            )
        bounds[name] = np.append(given, np.full(max(missing, 0), absent))[: problem.n]
    return problem.replace(**bounds)


def _without_answer(problem: Problem, x0: _Absent) -> Vector:
    """Where bounds cross, MATLAB returns x0."""
    start = _column("x0", x0)
    return np.array(start) if start is not None and (problem.lb > problem.ub).any() else np.empty(0)


def _symmetrised(H: _Absent) -> _Absent:
    """MATLAB takes (H + H')/2 of any H, a triangular one too."""
    if inputs.is_empty(H):
        return None
    M = inputs.matrix("P", H)
    if M.shape[0] != M.shape[1]:
        return M
    result = mx.symmetric_part(M)
    if mx.largest(mx.row_max(mx.canonical(M - result))) > 1e-12 * mx.largest(mx.row_max(M)):
        warn("H is not symmetric; using (H + H')/2")
    return result


def _solve(problem: Problem, x0: _Absent, options: _Options) -> Solution:
    if not (isinstance(options, Mapping) or inputs.is_empty(options)):
        raise ProblemError(f"options must be a dict or empty, not {type(options).__name__}")
    given = {
        _SETTINGS.get(name, name): value
        for name, value in (options.items() if isinstance(options, Mapping) else ())
        if not inputs.is_empty(value)  # which is MATLAB's way to ask for the default
    }
    if np.array_equal(given.get("max_iter"), inf):  # type: ignore[arg-type]
        del given["max_iter"]
    for name in _WITHOUT_EFFECT:
        given.pop(name, None)
    if "Display" in given:
        given["verbose"] = str(given.pop("Display")).startswith("iter")
    if tolerances := [
        inputs.number(name, given.pop(name)) for name in _TOLERANCES if name in given
    ]:
        given["tol"] = min(tolerances)
    if not inputs.is_empty(x0):
        given["warm_start"] = _column("x0", x0)
    return solve_with(problem, resolve(None, None, given))


def _output(solution: Solution) -> Output:
    residuals = solution.residuals
    return Output(
        sum(attempt.iterations for attempt in solution.attempts),
        solution.backend,
        solution.message or "A minimum was found and checked.",
        None if residuals is None else residuals.dual,
        None if residuals is None else residuals.primal,
    )


def _multipliers(solution: Solution) -> Multipliers | None:
    z, y, z_box = solution.z, solution.y, solution.z_box
    if z is None or y is None or z_box is None:
        return None
    return Multipliers(z, y, np.maximum(0.0 - z_box, 0.0), np.maximum(z_box, 0.0))
