"""How NumPy, SciPy and pandas hand their operations over to expressions and constraints."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qpbridge.problem.errors import ProblemError


class NumPyFunctionError(ProblemError, TypeError):
    """A NumPy function does not apply. It is a `TypeError` too, as NumPy's own refusals are."""


class NumPyOperand:
    """The operators of arrays and of pandas objects defer to its own."""

    __array_priority__ = 10_000  # for masked arrays, whose operators do not ask __array_ufunc__
    __pandas_priority__ = 10_000


def _as_method(function: Callable[..., object]) -> Callable[..., Any]:
    return lambda self, *arguments, **keywords: function(self, *arguments, **keywords)


class ArrayMethods(NumPyOperand):
    """The methods of an array that NumPy's functions, or an array of the entries, can serve."""

    compress = _as_method(lambda a, condition, axis=None: np.compress(condition, a, axis))
    copy = _as_method(np.copy)
    cumprod = _as_method(np.cumprod)
    cumsum = _as_method(np.cumsum)
    diagonal = _as_method(np.diagonal)
    dot = _as_method(np.dot)
    flatten = _as_method(np.ravel)
    prod = _as_method(np.prod)
    repeat = _as_method(np.repeat)
    squeeze = _as_method(np.squeeze)
    swapaxes = _as_method(np.swapaxes)
    take = _as_method(np.take)
    trace = _as_method(np.trace)

    astype = _as_method(np.array)
    item = _as_method(lambda a, *position: np.asarray(a).item(*position))
    tolist = _as_method(lambda a: np.asarray(a).tolist())
    flat = property(lambda self: np.asarray(self).flat)

    def transpose(self, *axes: Any) -> Any:
        order = axes[0] if len(axes) == 1 and not isinstance(axes[0], int) else axes
        return np.transpose(cast("ArrayLike", self), order or None)


class _Summand:
    """Some terms of weights @ vector, which NumPy adds up in order. The last sum is the product.

    That makes one expression for each row of a pandas frame, in place of one for each cell.
    """

    __slots__ = ("vector", "weights")

    def __init__(self, vector: Any, weights: list[float]) -> None:
        self.vector, self.weights = vector, weights

    def __rmul__(self, weight: float) -> object:
        return _Summand(self.vector, [weight]) if len(self.vector) > 1 else [weight] @ self.vector

    def __add__(self, other: "_Summand") -> object:
        self.weights += other.weights
        return self if len(self.weights) < len(self.vector) else self.weights @ self.vector


def summands(expression: Any) -> NDArray[np.object_]:
    array = np.empty(expression.shape, dtype=object)
    for index in np.ndindex(expression.shape[1:]):
        array[:, *index] = _Summand(expression[:, *index], [])
    return array
