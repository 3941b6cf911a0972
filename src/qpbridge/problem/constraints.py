"""Validation of the linear constraints and the bounds, against each other and the objective."""

from math import inf

import numpy as np

from qpbridge.problem import inputs
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.matrices import Matrix, Vector


def checked_constraints(
    source: str,
    shape: tuple[int, ...],
    G: object,
    h: object,
    A: object,
    b: object,
    lb: object,
    ub: object,
    h_lower: object,
) -> dict[str, object]:
    """Return a problem's fields. The argument `source` has this shape, and n as its last axis."""
    n = shape[-1]
    if n == 0:
        raise ProblemError(f"{source} has shape {shape}, so the problem has no variables")
    G = _block("G", G, source, shape)
    A = _block("A", A, source, shape)
    m, p = G.shape[0], A.shape[0]
    if m and inputs.is_empty(h) and inputs.is_empty(h_lower):
        raise ProblemError(f"G has shape {G.shape} but no limit; give h, h_lower or both")
    if p and inputs.is_empty(b):
        raise ProblemError(f"A has shape {A.shape} but b is missing")
    h, h_lower = _row_limits("h", h, "G", G, inf), _row_limits("h_lower", h_lower, "G", G, -inf)
    b = _row_limits("b", b, "A", A, 0.0)
    if p and np.count_nonzero(np.isinf(b)):
        position = np.flatnonzero(np.isinf(b))[0]
        raise ProblemError(f"b[{position}] is infinite (1e19 or more); an equality cannot be")
    lb, ub = inputs.limits("lb", lb, n, -inf), inputs.limits("ub", ub, n, inf)
    if len(lb) != n or len(ub) != n:
        name, bound = ("lb", lb) if len(lb) != n else ("ub", ub)
        raise inputs.mismatch(name, bound, source, shape, len(shape) - 1)
    return {"n": n, "G": G, "h": h, "h_lower": h_lower, "A": A, "b": b, "lb": lb, "ub": ub}


def _block(name: str, value: object, source: str, shape: tuple[int, ...]) -> Matrix:
    if value is None:
        return inputs.no_rows(shape[-1])
    M = inputs.matrix(name, value)
    if 0 in M.shape:
        return inputs.no_rows(shape[-1])
    if M.shape[1] != shape[-1]:
        raise inputs.mismatch(name, M, source, shape, len(shape) - 1)
    return M


def _row_limits(name: str, value: object, matrix: str, M: Matrix, absent: float) -> Vector:
    rows = M.shape[0]
    if not rows and not inputs.is_empty(value):
        raise ProblemError(f"{name} is given but {matrix} is missing or has no rows")
    result = inputs.limits(name, value, rows, absent)
    if len(result) != rows:
        raise inputs.mismatch(name, result, matrix, M.shape, 0)
    return result
