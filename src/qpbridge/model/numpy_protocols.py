"""How NumPy, SciPy and pandas hand their operations over to expressions and constraints."""

from collections.abc import Callable, Mapping, Sequence
from sys import _getframe
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from qpbridge.problem import inputs
from qpbridge.problem.errors import ProblemError


class NumPyFunctionError(ProblemError, TypeError):
    """A NumPy function does not apply. It is a `TypeError` too, as NumPy's own refusals are."""


class Handlers:
    """Their modules build on this one, so the package fills them in."""

    call_function: Callable[..., object]
    call_ufunc: Callable[..., object]
    entries: Callable[[Any], NDArray[np.object_]]
    wrap_operators: Callable[[], None]


class NumPyOperand:
    """Receives every NumPy function and ufunc that has it as an argument."""

    __array_priority__ = 10_000  # for masked arrays, whose operators do not ask __array_ufunc__
    __pandas_priority__ = 10_000

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        arguments: Sequence[object],
        keywords: Mapping[str, object],
    ) -> object:
        return Handlers.call_function(function, arguments, keywords)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *operands: object, **keywords: object
    ) -> object:
        return Handlers.call_ufunc(ufunc, method, operands, keywords)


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


def as_object_array(
    expression: Any, dtype: DTypeLike | None = None, copy: bool | None = None
) -> NDArray[np.object_]:
    """Serve `__array__`, which is all that NumPy asks of an expression inside a list."""
    Handlers.wrap_operators()  # pandas may have been imported after the model was made
    caller = _getframe(1)
    module = caller.f_globals.get("__name__", "")
    if module.startswith("pandas") and caller.f_code.co_name == "dot":  # it defers for all but @
        data = caller.f_locals["self"]
        inputs.matrix("data", data)  # for an error that names a blank cell
        expression._note(data, own=0, theirs=-1)
        return _summands(expression)
    if module.startswith("scipy.sparse"):  # its operators defer only to an array without axes
        box = np.empty((), dtype=object)
        box[()] = expression
        return box
    if dtype is not None and np.dtype(dtype) != object:
        raise NumPyFunctionError(
            f"an expression cannot be converted to {np.dtype(dtype)}; "
            "result[expression] gives numbers after a solve"
        )
    entries = Handlers.entries(expression)
    return entries.copy() if copy else entries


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


def _summands(expression: Any) -> NDArray[np.object_]:
    array = np.empty(expression.shape, dtype=object)
    for index in np.ndindex(expression.shape[1:]):
        array[:, *index] = _Summand(expression[:, *index], [])
    return array
