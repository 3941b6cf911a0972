"""How NumPy, SciPy and pandas hand their operations over to expressions and constraints.

`numpy_functions` builds expressions, so it is imported on use.
"""

from collections.abc import Callable, Mapping, Sequence
from sys import _getframe

import numpy as np
from numpy.typing import DTypeLike, NDArray

from qpbridge.problem.errors import ProblemError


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
        from qpbridge.model.numpy_functions import call_function

        return call_function(function, arguments, keywords)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *operands: object, **keywords: object
    ) -> object:
        from qpbridge.model.numpy_functions import call_ufunc

        return call_ufunc(ufunc, method, operands, keywords)


def as_object_array(
    expression: object, dtype: DTypeLike | None = None, copy: bool | None = None
) -> NDArray[np.object_]:
    """Serve `__array__`, which is all that NumPy asks of an expression inside a list."""
    from qpbridge.model.numpy_functions import NumPyFunctionError, entries

    caller = _getframe(1)
    module = caller.f_globals.get("__name__", "")
    if module.startswith("pandas") and caller.f_code.co_name == "dot":  # it defers for all but @
        raise ProblemError("pandas cannot stand on the left of @; write data.to_numpy() @ x")
    if module.startswith("scipy.sparse"):  # its operators defer only to an array without axes
        box = np.empty((), dtype=object)
        box[()] = expression
        return box
    if dtype is not None and np.dtype(dtype) != object:
        raise NumPyFunctionError(
            f"an expression cannot be converted to {np.dtype(dtype)}; "
            "result[expression] gives numbers after a solve"
        )
    return entries(expression).copy() if copy else entries(expression)
