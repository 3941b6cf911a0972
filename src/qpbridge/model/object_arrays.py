"""Operators for a plain NumPy array of objects that holds expressions, as np.sum([x, y], 0) is.

NumPy and pandas compare such an array by asking each entry for a bool, and SciPy's sparse matrices
refuse it. None of them lets the entries take over, and released programs need these operations. So
the operators are wrapped. A wrapper acts only where an entry is an expression and the operator
would fail.

An entry can be assigned to such an array without our knowing. So that no model depends on what ran
before it, every model sees to the wrappers when it is made.
"""

import os
import sys
from functools import cache, partial
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from qpbridge.kernels.process import WrappedOperator, wrap_comparison
from qpbridge.model.expressions import TruthValueError, expression, holds_expressions

# Each with its reflection, in the order of Python's own numbers for them.
_COMPARISONS = {"lt": "gt", "le": "ge", "eq": "eq", "ne": "ne", "gt": "lt", "ge": "le"}
_ARITHMETIC = {name: f"r{name}" for name in ("add", "sub", "mul", "truediv", "matmul")}
_REFLECTED = _COMPARISONS | _ARITHMETIC | {right: left for left, right in _ARITHMETIC.items()}


def wrap_operators() -> None:
    if os.environ.get("QPBRIDGE_WRAP_OPERATORS", "").strip() != "0":
        _wrap_once(sys.modules.get("pandas"))


@cache
def _wrap_once(pandas: ModuleType | None) -> None:
    wrap_comparison(TruthValueError, _compare_arrays, _comparison_works)
    for name in _COMPARISONS:
        for cls in (np.matrix, np.ma.MaskedArray, *([pandas.DataFrame] if pandas else [])):
            _wrap(cls, name)
    for name in _REFLECTED:
        for cls in (*sp.sparray.__subclasses__(), *sp.spmatrix.__subclasses__()):
            if cls.__module__.startswith("scipy."):  # most inherit it from one base class
                _wrap(next(base for base in cls.__mro__ if f"__{name}__" in vars(base)), name)
        if pandas:
            _wrap(pandas.Series, name)


def _wrap(cls: type, name: str) -> None:
    method, fallback = f"__{name}__", partial(_as_expression, name)
    if not isinstance(getattr(cls, method), WrappedOperator):
        setattr(cls, method, WrappedOperator(cls, method, TruthValueError, _is_refused, fallback))


class _Probe:
    """An entry whose comparison raises as that of an expression does."""

    def __le__(self, other: object) -> NoReturn:
        raise TruthValueError


def _comparison_works() -> bool:
    """Say whether the wrapped slot answers for such an entry, and leaves numbers to NumPy."""
    entries: Any = np.array([_Probe()])
    try:
        return (entries <= _Probe) is _Probe and list(np.arange(2) <= 0) == [True, False]
    except TruthValueError:
        return False


def _is_refused(data: Any, array: Any) -> bool:
    """SciPy takes no objects, and a pandas Series does not broadcast against a matrix."""
    if array.dtype != object or isinstance(data, np.ndarray):
        return False
    return (sp.issparse(data) or array.ndim > data.ndim) and holds_expressions(array)


def _compare_arrays(left: object, right: object, number: int) -> object:
    if right is _Probe:
        return _Probe
    package = sys._getframe(1).f_globals.get("__name__", "").partition(".")[0]
    if package in ("numpy", "scipy", "pandas"):  # their own code would take it for an array
        raise TruthValueError(TruthValueError.MESSAGE)
    return _as_expression(list(_COMPARISONS)[number], left, right)


def _as_expression(name: str, left: object, right: object) -> object:
    if holds_expressions(left):
        return getattr(expression(left), f"__{name}__")(right)
    return getattr(expression(right), f"__{_REFLECTED[name]}__")(left)
