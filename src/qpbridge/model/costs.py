"""The convex functions of the modelling layer. Each takes all entries of its argument."""

from functools import lru_cache

import numpy as np

from qpbridge.model.expressions import Convex, Operand, affine
from qpbridge.problem import inputs
from qpbridge.problem.curvature import require_convex
from qpbridge.problem.errors import NonConvexError, ProblemError
from qpbridge.problem.factors import square_root
from qpbridge.problem.inputs import Data
from qpbridge.problem.matrices import Matrix

# A loop over time steps passes the same small matrix again and again.
REMEMBERED_UP_TO = 2500


def sum_squares(expression: Operand, weights: "Data | None" = None) -> Convex:
    """Return Σ wᵢeᵢ². The weights broadcast against the expression."""
    inside = affine(expression)
    if weights is not None:
        factors = inputs.real_array("weights", weights)
        if (factors < 0.0).any():
            raise NonConvexError("the weights of sum_squares must not be negative")
        inside = affine(inside * np.sqrt(factors))
    return Convex._of("squares", inside)


def quad_form(expression: Operand, Q: Data) -> Convex:
    """Return e'Qe, for a vector e and a positive semidefinite Q."""
    inside, M = affine(expression), inputs.symmetric("Q", inputs.matrix("Q", Q))
    if inside.ndim > 1 or inside.size != M.shape[0]:
        raise ProblemError(f"Q has shape {M.shape} but the expression has shape {inside.shape}")
    small = isinstance(M, np.ndarray) and M.size <= REMEMBERED_UP_TO
    root = _remembered_root(np.asarray(M).tobytes(), M.shape[0]) if small else _root(M)
    return Convex._of("squares", affine(inside.ravel().__rmatmul__(root)))


def norm1(expression: Operand) -> Convex:
    """Return Σ |eᵢ|."""
    return Convex._of("norm1", affine(expression))


def norm2(expression: Operand) -> Convex:
    """Return √Σ eᵢ²."""
    return Convex._of("norm2", affine(expression))


def _root(Q: Matrix) -> Matrix:
    require_convex("Q", Q)
    return square_root(Q)


@lru_cache(maxsize=32)
def _remembered_root(entries: bytes, order: int) -> Matrix:
    return _root(np.frombuffer(entries).reshape(order, order))
