"""Operators for the plain object array that NumPy makes of a list, as in np.sum([x, y], axis=0).

NumPy and pandas compare such an array by asking each entry for a bool, and SciPy's sparse matrices
refuse it. None of them lets the entries take over. So their operators are wrapped when the first
one is made. A wrapper acts only where an entry is an expression and the operator would fail.
"""

import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np
import scipy.sparse as sp

from qpbridge.kernels.process import on_failure
from qpbridge.model.expressions import TruthValueError, expression, holds_expressions

Method = Callable[[Any, Any], object]

# Each with its reflection, in the order of Python's own numbers for them.
_COMPARISONS = {"lt": "gt", "le": "ge", "eq": "eq", "ne": "ne", "gt": "lt", "ge": "le"}
_ARITHMETIC = {name: f"r{name}" for name in ("add", "sub", "mul", "truediv", "matmul")}
_REFLECTED = _COMPARISONS | _ARITHMETIC | {right: left for left, right in _ARITHMETIC.items()}


def wrap_operators() -> None:
    on_failure(TruthValueError, _compare_arrays)
    compared: list[type] = [np.matrix, np.ma.MaskedArray]
    sparse = [*sp.sparray.__subclasses__(), *sp.spmatrix.__subclasses__()]
    refusing: list[type] = [cls for cls in sparse if cls.__module__.startswith("scipy.")]
    if pandas := sys.modules.get("pandas"):
        compared.append(pandas.DataFrame)
        refusing.append(pandas.Series)
    for cls in compared:
        _wrap_class(cls, *_COMPARISONS)
    for cls in refusing:
        _wrap_class(cls, *_REFLECTED)


@cache
def _wrap_class(cls: type, *names: str) -> None:
    for name in names:
        setattr(cls, f"__{name}__", _wrapped(getattr(cls, f"__{name}__"), name))


def _wrapped(original: Method, name: str) -> Method:
    @wraps(original)
    def method(self: Any, other: Any) -> object:
        if not _is_refused(self, other):
            try:
                return original(self, other)
            except TruthValueError:
                pass
        return _as_expression(name, self, other)

    return method


def _is_refused(data: Any, array: object) -> bool:
    """SciPy takes no objects, and a pandas Series does not broadcast against a matrix."""
    if type(array) is not np.ndarray or array.dtype != object or isinstance(data, np.ndarray):
        return False
    return (sp.issparse(data) or array.ndim > data.ndim) and holds_expressions(array)


def _compare_arrays(left: object, right: object, number: int) -> object:
    package = sys._getframe(1).f_globals.get("__name__", "").partition(".")[0]
    if package in ("numpy", "scipy", "pandas"):  # their own code would take it for an array
        raise TruthValueError(TruthValueError.MESSAGE)
    return _as_expression(list(_COMPARISONS)[number], left, right)


def _as_expression(name: str, left: object, right: object) -> object:
    if holds_expressions(left):
        return getattr(expression(left), f"__{name}__")(right)
    return getattr(expression(right), f"__{_REFLECTED[name]}__")(left)
