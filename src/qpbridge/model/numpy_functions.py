"""NumPy's functions on expressions. Each has NumPy's meaning, or raises `NumPyFunctionError`.

In general NumPy's own code runs on an object array of scalar expressions. It can then only do
arithmetic with them: a comparison or a conversion raises. That makes an object for
each entry, so rearrangements and the common reductions take the whole array at once instead.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from inspect import signature, unwrap
from typing import cast

import numpy as np
from numpy.typing import NDArray

from qpbridge.model import functions, norms, products
from qpbridge.model.expressions import (
    Axes,
    Constraint,
    Expression,
    Operand,
    Stacked,
    expression,
    flatten,
)
from qpbridge.model.numpy_protocols import NumPyFunctionError
from qpbridge.model.terms import spans
from qpbridge.problem.errors import NonConvexError, ProblemError
from qpbridge.size_rules import repeats_too_much

Function = Callable[..., object]


# What NumPy raises where an object does not act like a number, or an argument does not fit.
# Its product of object arrays goes on after an error, which Python then wraps in a SystemError.
_REFUSALS = (
    *(TypeError, ValueError, AttributeError, LookupError, ArithmeticError, RuntimeError),
    SystemError,
)

# These only move the entries of their first argument, or put zeros beside them.
_REARRANGEMENTS = frozenset(
    [
        *(np.reshape, np.ravel, np.squeeze, np.expand_dims, np.broadcast_to, np.copy),
        *(np.transpose, np.swapaxes, np.moveaxis, np.flip, np.roll, np.tile, np.repeat),
        *(np.diag, np.diagonal, np.tril, np.triu, np.delete),
    ]
)
# In these the labels go with the entries.
_WITH_LABELS = _REARRANGEMENTS - {np.roll, np.diag, np.tril, np.triu}
_JOINS = frozenset([np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack])
_QUERIES = frozenset([np.shape, np.ndim, np.size])
# All of these take constraints, since they never look at an entry.
_MOVES = _REARRANGEMENTS | _JOINS | _QUERIES
_MOVES |= {np.atleast_1d, np.atleast_2d, np.append, np.insert, np.block, np.take, np.resize}

# The method for an expression on the left, and for one on the right only.
_OPERATORS: dict[np.ufunc, tuple[str, str]] = {
    np.add: ("__add__", "__radd__"),
    np.subtract: ("__sub__", "__rsub__"),
    np.multiply: ("__mul__", "__rmul__"),
    np.divide: ("__truediv__", "__rtruediv__"),
    np.matmul: ("__matmul__", "__rmatmul__"),
    np.power: ("__pow__", "__rpow__"),
    np.less_equal: ("__le__", "__ge__"),
    np.greater_equal: ("__ge__", "__le__"),
    np.equal: ("__eq__", "__eq__"),
    np.less: ("__lt__", "__gt__"),
    np.greater: ("__gt__", "__lt__"),
    np.not_equal: ("__ne__", "__ne__"),
}
_ELEMENTWISE: dict[np.ufunc, Function] = {
    np.positive: lambda a: a,
    np.negative: lambda a: -a,
    np.square: lambda a: a**2,
    np.sqrt: lambda a: a**0.5,
    np.absolute: abs,
    np.fabs: abs,
    np.maximum: lambda a, b: functions.maximum(a, b),  # `functions` may still be loading
    np.minimum: lambda a, b: -functions.maximum(-a, -b),
}
# Other ufuncs are not safe on objects: `logical_and(1, x)` would return x.
_ARITHMETIC = frozenset([np.add, np.subtract, np.multiply, np.divide, np.negative]).union(
    getattr(np, name)
    for name in ("matvec", "vecmat", "vecdot")
    if hasattr(np, name)  # NumPy 2
)


def call_function(
    function: Function, arguments: Sequence[object], keywords: Mapping[str, object]
) -> object:
    """Serve `__array_function__`."""
    try:
        if function.__name__ in ("all", "any", "alltrue", "sometrue"):  # NumPy 1 returns an entry
            raise TypeError("an expression has no truth value")
        result = _on_whole_arrays(function, arguments, keywords)
        if result is None:
            # Unwrapped, it does not dispatch to us again for an expression in another container.
            result = _by_entry(unwrap(function), arguments, keywords, function in _MOVES)
    except NonConvexError:
        raise
    except _REFUSALS as error:
        package = "linalg." * ("linalg" in (function.__module__ or ""))
        raise _refusal(package + function.__name__, error) from error
    of_scalars = not any(type(leaf) is Expression and leaf.ndim for leaf in _leaves(arguments))
    if isinstance(result, Expression) and result.ndim and of_scalars:
        return Stacked(result._terms, result._constant, result._owner, result._atoms)
    return result


def call_ufunc(
    ufunc: np.ufunc, method: str, operands: Sequence[object], keywords: Mapping[str, object]
) -> object:
    """Serve `__array_ufunc__`, and with it every operator that has an array on its left."""
    name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
    targets = cast("tuple[object, ...]", keywords.get("out", ()))
    if method == "at" or not all(type(a) is np.ndarray and a.dtype == object for a in targets):
        raise NumPyFunctionError(f"np.{name} cannot work in place; for a += x, write a = a + x")
    if method == "__call__" and not keywords:
        if ufunc in _ELEMENTWISE:
            return _ELEMENTWISE[ufunc](*map(expression, operands))
        if ufunc in _OPERATORS and (result := _by_operator(ufunc, *operands)) is not NotImplemented:
            return result
    if ufunc not in _ARITHMETIC:
        raise _refusal(name)
    try:
        return _by_entry(getattr(ufunc, method), operands, keywords)
    except _REFUSALS as error:
        raise _refusal(name, error) from error


def _leaves(value: object) -> Iterator[object]:
    """Yield what nested lists hold."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def entries(whole: Expression) -> NDArray[np.object_]:
    """Return a read-only object array of the expression's shape, which holds its scalar entries."""
    array = np.empty(whole.shape, dtype=object)
    for index in np.ndindex(array.shape):
        array[index] = whole[index] if index else whole
    array.flags.writeable = False  # or `fill_diagonal` would change this copy, to no effect
    return array


def _refusal(name: str, cause: BaseException | None = None) -> NumPyFunctionError:
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    return NumPyFunctionError(
        f"np.{name} does not work on these arguments{f' ({cause})' if cause else ''}. Expressions "
        "take NumPy's linear functions, abs, square, sqrt, power, maximum, minimum, max, min and "
        "linalg.norm. "
        "result[expression] gives numbers after a solve"
    )


def _by_operator(ufunc: np.ufunc, left: object, right: object) -> object:
    for own, other, name in zip((left, right), (right, left), _OPERATORS[ufunc], strict=True):
        if isinstance(own, Expression) and hasattr(own, name):
            result = getattr(own, name)(other)
            if result is not NotImplemented:
                return result
    return NotImplemented


def _by_entry(
    function: Function,
    arguments: Sequence[object],
    keywords: Mapping[str, object],
    takes_constraints: bool = False,
) -> object:
    def unpacked(value: object, in_list: bool = False) -> object:
        if isinstance(value, Constraint):
            if not takes_constraints:
                raise ProblemError("a constraint has no value; pass it to Model.add")
            return value if in_list else np.array(value, dtype=object)
        if isinstance(value, Expression):
            return entries(value)
        if isinstance(value, list):
            return [unpacked(item, True) for item in value]
        return tuple(unpacked(item, True) for item in value) if type(value) is tuple else value

    named = {name: unpacked(value) for name, value in keywords.items()}
    return _packed(function(*map(unpacked, arguments), **named))


def _packed(value: object) -> object:
    """Turn object arrays back into expressions."""
    if isinstance(value, list):
        return [_packed(item) for item in value]
    if type(value) is tuple:
        return tuple(map(_packed, value))
    if not isinstance(value, np.ndarray) or value.dtype != object:
        return value
    return expression(value) if Expression in map(type, value.flat) else value


def _on_whole_arrays(
    function: Function, arguments: Sequence[object], keywords: Mapping[str, object]
) -> object:
    """Return the result, or None for a call that has to go entry by entry."""
    if not arguments or any(isinstance(leaf, Constraint) for leaf in _leaves(arguments)):
        return None
    first, *rest = arguments
    if function in _QUERIES and isinstance(first, Expression):
        return function(first._constant, *rest, **keywords)
    if function in _REARRANGEMENTS and isinstance(first, Expression):
        if first._axes and function in _WITH_LABELS:
            return first._taken(np.asarray(function(first._places, *rest, **keywords)))
        result = _rearranged(lambda places: function(places[0], *rest, **keywords), [first])
        return result._labelled_as(first) if function is np.roll else result  # as pandas' shift
    only_axis = len(rest) < 2 and keywords.keys() <= {"axis"}
    if function in _JOINS and isinstance(first, list | tuple) and only_axis:
        return _rearranged(lambda places: function(places, *rest, **keywords), first)
    if function not in _REDUCTIONS:
        return None
    try:
        signature(_REDUCTIONS[function]).bind(*arguments, **keywords)
    except TypeError:
        return None
    return _REDUCTIONS[function](*arguments, **keywords)


def _rearranged(move: Function, items: Sequence[object]) -> Expression:
    """Let NumPy move the entries' numbers. They count from 1, so a zero that it adds stays one."""
    parts = [expression(0.0), *map(expression, items)]
    starts = np.cumsum([part.size for part in parts])
    places = [part._places + start for part, start in zip(parts[1:], starts, strict=False)]
    return flatten(parts)._rearranged(np.asarray(move(places)))


def _average(a: Operand, axis: Axes = None, weights: "Operand | None" = None) -> Expression | None:
    a = expression(a)
    if weights is None:
        return a.mean(axis)
    weights = expression(weights)
    return (a * weights).sum(axis) / weights.sum(axis) if weights.shape == a.shape else None


def _labelled_cumsum(a: Expression, axis: int | None = None) -> Expression:
    totals = _cumsum(a, axis)
    return totals._labelled_as(a) if totals.shape == a.shape else totals


def _cumsum(a: Expression, axis: int | None = None) -> Expression:
    a = a.ravel() if axis is None or not a.ndim else a
    constant = a._constant.cumsum(axis)
    places = np.moveaxis(a._places, axis or 0, -1)
    length, terms = places.shape[-1], a._terms
    if a._may_be_totalled and repeats_too_much(len(terms.rows) * length / 2, len(terms.rows)):
        own, zeros = terms.columns >= 0, np.zeros(a.shape)
        totals = a._like(terms.take(own), zeros)._rearranged(places)._by_totals(length)
        totals = totals._rearranged(np.moveaxis(totals._places, -1, axis or 0))
        data = a._like(terms.take(~own), zeros)
        return totals + constant + (0.0 if own.all() else _cumsum(data, axis))
    lengths = np.broadcast_to(np.arange(places.shape[-1]) + 1, places.shape).ravel()
    sources = places.ravel()[spans(np.arange(a.size) + 1 - lengths, lengths)]
    return a._like(
        a._terms.combine(places.ravel().repeat(lengths), sources, None, a.size), constant
    )


def _norm(
    x: Expression, ord: "float | str | None" = None, axis: Axes = None, keepdims: bool = False
) -> Expression:
    if ord is not None and (isinstance(axis, tuple) or (axis is None and x.ndim > 2)):
        raise ProblemError("with an order, it takes a vector, a matrix, or one axis")
    result = norms.norm(x, "fro" if ord is None else ord, axis)
    return result.reshape(x._constant.sum(axis, keepdims=True).shape) if keepdims else result


def _einsum(subscripts: object, *operands: object, optimize: object = None) -> Expression | None:
    """Products of variables go entry by entry, where they may turn out to be a quadratic form."""
    if not isinstance(subscripts, str):
        return None
    parts = [expression(each) for each in operands]
    is_linear = sum(part._has_variables for part in parts) < 2
    return products.contracted(subscripts, *parts) if is_linear else None


def _convolve(a: object, v: object, mode: str = "full") -> Expression | None:
    left, right = expression(a), expression(v)
    if (left._has_variables and right._has_variables) or not left.ndim == right.ndim == 1:
        return None
    count = len(np.convolve(np.zeros(left.size), np.zeros(right.size), mode))  # type: ignore[call-overload]
    first = (left.size + right.size - 1 - count) // 2
    return products.convolved(left, right)[first : first + count]


def _diff(a: Expression, n: int = 1, axis: int = -1) -> Expression | None:
    if n < 1:
        return None
    for _ in range(n):
        places = np.moveaxis(a._places, axis, 0)
        later, earlier = (np.moveaxis(part, 0, axis) for part in (places[1:], places[:-1]))
        a = a._taken(later) - a._taken(earlier)
    return a


def _trace(a: Expression, offset: int = 0) -> Expression:
    return a._rearranged(a._places.diagonal(offset)).sum(-1)


def _dot(a: object, b: object) -> object:
    matrices = all(getattr(part, "ndim", None) in (1, 2) for part in (a, b))
    return _by_operator(np.matmul, a, b) if matrices else None


_REDUCTIONS: dict[Function, Function] = {
    np.sum: lambda a, axis=None: a.sum(axis),
    np.mean: lambda a, axis=None: a.mean(axis),
    **dict.fromkeys((np.max, np.amax), lambda a, axis=None: a.max(axis)),
    **dict.fromkeys((np.min, np.amin), lambda a, axis=None: a.min(axis)),
    np.cumsum: _labelled_cumsum,
    np.linalg.norm: _norm,
    np.average: _average,
    np.diff: _diff,
    np.trace: _trace,
    np.dot: _dot,
    np.einsum: _einsum,
    np.convolve: _convolve,
}
