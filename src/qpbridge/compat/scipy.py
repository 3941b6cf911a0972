"""`nnls` and `lsq_linear` with SciPy's calls and results, and its constraints as ours."""

from math import inf

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult
from scipy.sparse.linalg import LinearOperator, lsmr

from qpbridge.kernels.check import Assessment
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, Status
from qpbridge.problem.curvature import Curvature, Definiteness
from qpbridge.problem.derived import derived, with_curvature
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.inputs import Data
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import EPS, Matrix, Vector
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.size_rules import DENSE_CURVATURE_UP_TO
from qpbridge.solving.config import DEFAULTS
from qpbridge.solving.solve import solve
from qpbridge.solving.status import status_of
from qpbridge.verify.optimality import assess

__all__ = ["constraints", "lsq_linear", "nnls"]

# An error of the second size from a residual of the first shows a condition number below 1e5.
PROBE_TOL, PROBE_ERROR = 1e-12, 1e-7


def nnls(
    A: Data, b: Data, maxiter: int | None = None, *, atol: float | None = None
) -> tuple[Vector, float]:
    """Minimise ‖Ax − b‖ with x >= 0, as `scipy.optimize.nnls` does.

    Args:
        A: The matrix of the fit, dense or sparse.
        b: Its target.
        maxiter: The most iterations.
        atol: Has no effect, as in SciPy.

    Returns:
        x, and the norm of the residual.

    Raises:
        RuntimeError: No answer passed the check. SciPy raises the same at its iteration limit.

    Examples:
        >>> from qpbridge.compat.scipy import nnls
        >>> nnls([[1, 0], [0, 1]], [2, -1])
        (array([2., 0.]), 1.0)
    """
    problem = _fit(A, b, 0.0, None)
    solution = solve(problem, max_iter=maxiter or None)
    if solution.x is None or solution.status is not Status.OPTIMAL:
        raise RuntimeError(f"{solution.status}: {solution.message}")
    return solution.x, float(np.linalg.norm(mx.times(problem.C, solution.x) - problem.d))


def lsq_linear(
    A: "Data | LinearOperator[np.float64]",
    b: Data,
    bounds: "tuple[Data, Data] | Bounds" = (-inf, inf),
    method: str = "trf",
    tol: float = 1e-10,
    lsq_solver: str | None = None,
    lsmr_tol: float | str | None = None,
    max_iter: int | None = None,
    verbose: int = 0,
    *,
    lsmr_maxiter: int | None = None,
) -> OptimizeResult:
    """Minimise ½‖Ax − b‖² within bounds, as `scipy.optimize.lsq_linear` does.

    Args:
        A: The matrix of the fit: dense, sparse, or a `LinearOperator`.
        b: Its target.
        bounds: A pair of lower and upper bounds, or a `Bounds`.
        method: Has no effect, like the others that steer SciPy's own methods.
        tol: Has no effect.
        lsq_solver: Has no effect.
        lsmr_tol: Has no effect.
        max_iter: The most iterations.
        verbose: Whether to print a report.
        lsmr_maxiter: Has no effect.

    Returns:
        An `OptimizeResult` with SciPy's fields.

    Examples:
        >>> from qpbridge.compat.scipy import lsq_linear
        >>> lsq_linear([[1], [1]], [2, 4], bounds=(0, 1)).x
        array([1.])
    """
    for name, value, allowed in (
        ("method", method, ("trf", "bvls")),
        ("lsq_solver", lsq_solver, (None, "exact", "lsmr")),
        ("verbose", verbose, (0, 1, 2)),
    ):
        if value not in allowed:
            raise ProblemError(f"{name} must be one of {allowed}, not {value!r}")
    if max_iter is not None and max_iter <= 0:
        raise ProblemError("max_iter must be None or positive")
    if not isinstance(bounds, Bounds) and len(bounds) != 2:
        raise ProblemError("bounds must be a pair (lb, ub)")
    lb, ub = map(_limits, (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds)
    dense = A @ np.eye(A.shape[1]) if isinstance(A, LinearOperator) else A
    problem = _fit(inputs.matrix("A", dense), b, lb, ub)
    if (problem.lb > problem.ub).any():
        raise ProblemError("a lower bound exceeds its upper bound")
    C, d = problem.C, problem.d
    free = np.linalg.lstsq(C, d, rcond=-1) if isinstance(C, np.ndarray) else _lsmr(C, d)
    x = np.array(free[0], dtype=float)
    is_large = mx.is_sparse(C) and problem.n > DENSE_CURVATURE_UP_TO
    found, iterations, message = status_of(_assessed(problem, x) if is_large else None), 0, ""
    if found is not Status.OPTIMAL:
        solution = solve(problem, max_iter=max_iter, verbose=verbose == 2)
        x = np.zeros(problem.n).clip(problem.lb, problem.ub) if solution.x is None else solution.x
        found, message = solution.status, solution.message
        iterations = sum(attempt.iterations for attempt in solution.attempts)
    residual = mx.times(C, x) - d
    active = (x == problem.ub).astype(int) - ((x == problem.lb) & (x != problem.ub))
    gradient = mx.transposed_times(C, residual)
    blocked = ((x == problem.lb) & (gradient > 0.0)) | ((x == problem.ub) & (gradient < 0.0))
    status = {Status.OPTIMAL: 1 if active.any() else 3, Status.LIMIT: 0}.get(found, -1)
    fields = dict(  # noqa: C408
        x=x,
        cost=0.5 * float(residual @ residual),
        fun=residual,
        optimality=mx.largest(gradient[~blocked]),
        active_mask=active,
        unbounded_sol=free,
        nit=iterations,
        status=status,
        message=message or "The solution is optimal, and was checked.",
        success=status > 0,
    )
    result = OptimizeResult()
    result.update(fields)
    return result


def constraints(*given: Bounds | LinearConstraint) -> dict[str, Data]:
    """Turn SciPy's constraint objects into the keywords of a problem.

    Args:
        *given: `Bounds` and `LinearConstraint`s. Their rows become those of G, in their order.

    Returns:
        A dict, to use as in `QP(P, q, **constraints(bounds, linear))`.

    Examples:
        >>> import qpbridge as qb
        >>> from scipy.optimize import Bounds
        >>> from qpbridge.compat.scipy import constraints
        >>> qb.solve(qb.QP([[1]], [-3], **constraints(Bounds(0, 1)))).x
        array([1.])
    """
    result: dict[str, Data] = {}
    for item in given:
        if not isinstance(item, Bounds | LinearConstraint):
            raise ProblemError(f"expected Bounds or a LinearConstraint, not {type(item).__name__}")
    if boxes := [item for item in given if isinstance(item, Bounds)]:
        result["lb"] = _limits(np.max(np.broadcast_arrays(*(box.lb for box in boxes)), axis=0))
        result["ub"] = _limits(np.min(np.broadcast_arrays(*(box.ub for box in boxes)), axis=0))
    if rows := [item for item in given if isinstance(item, LinearConstraint)]:
        blocks = [inputs.matrix("LinearConstraint.A", item.A) for item in rows]
        if len({block.shape[1] for block in blocks}) > 1:
            raise ProblemError("the LinearConstraints differ in their number of columns")
        result["G"] = mx.stack(blocks)
        result["h_lower"] = np.concatenate([item.lb for item in rows])
        result["h"] = np.concatenate([item.ub for item in rows])
    return result


def _lsmr(C: Matrix, d: Vector, tol: float = EPS) -> tuple[Vector, ...]:
    transposed = mx.transpose(C)
    operator = LinearOperator(C.shape, C.__matmul__, transposed.__matmul__, dtype=np.float64)
    return lsmr(operator, d, atol=tol, btol=tol)  # type: ignore[return-value]


def _assessed(problem: LSQ, x: Vector) -> Assessment | None:
    """Check the iterative solution without the bounds, which saves factoring a large matrix.

    The check needs a bound on the condition number. LSMR gives one: it recovers a random x from Cx
    only if it has resolved every singular value (Avron, Druinsky and Toledo).
    """
    C, planted = problem.C, np.random.default_rng(0).standard_normal(problem.n)
    if not ((problem.lb < x) & (x < problem.ub)).all():
        return None
    if mx.largest(_lsmr(C, mx.times(C, planted), PROBE_TOL)[0] - planted) > PROBE_ERROR:
        return None
    condition = (PROBE_ERROR / PROBE_TOL) ** 2
    known = with_curvature(derived(problem), Curvature(Definiteness.PD, problem.n, condition))
    return assess(StackedConstraints(known), Point.of(known, x), DEFAULTS.tol, None)


def _limits(value: object) -> Vector:
    """SciPy keeps one bound for all variables as an array of one entry."""
    array = inputs.real_array("bounds", value)
    return array.reshape(()) if array.size == 1 else array


def _fit(A: object, b: Data, lb: Data, ub: "Data | None") -> LSQ:
    if len(np.shape(np.asarray(A) if isinstance(A, list | tuple) else A)) != 2:  # type: ignore[call-overload]
        raise ProblemError("A must be a matrix")
    C, d = inputs.matrix("A", A), inputs.vector("b", b)
    if len(d) != C.shape[0]:
        raise inputs.mismatch("b", d, "A", C.shape, 0)
    return LSQ(C, d, lb=lb, ub=ub)
