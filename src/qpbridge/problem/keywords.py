"""What other tools call a problem's arguments, for errors that name ours."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import ParamSpec

from qpbridge.problem.errors import unknown

_Arguments = ParamSpec("_Arguments")

# SciPy's, MATLAB's, OSQP's and qpsolvers' names.
_OURS = {
    **dict.fromkeys(("A_ub", "b_ub", "Aineq", "bineq"), "write inequalities as G and h"),
    **dict.fromkeys(("A_eq", "b_eq", "Aeq", "beq"), "write equalities as A and b"),
    **dict.fromkeys(("bounds", "lower", "upper"), "write bounds as lb and ub"),
    **dict.fromkeys(("l", "u"), "write l <= Mx <= u as G, h_lower and h, or use QP.from_osqp"),
    **dict.fromkeys(("H", "Q", "c", "f"), "write the cost of a QP as P and q"),
    **dict.fromkeys(("R", "s", "W"), "write the cost of an LSQ as C, d and weights"),
    **dict.fromkeys(("solver", "backend"), "name the backend in the call of qb.solve"),
    "constraints": "qpbridge.compat.scipy.constraints turns SciPy's into keywords",
}


def naming_ours(constructor: Callable[_Arguments, None]) -> Callable[_Arguments, None]:
    """Have the `TypeError` for an unknown keyword say what to write instead."""

    @wraps(constructor)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> None:
        try:
            constructor(*arguments, **keywords)
        except TypeError:
            known = list(signature(constructor).parameters)[1:]
            kind = f"{constructor.__qualname__.partition('.')[0]} argument"
            for name in keywords:
                if name in _OURS:
                    raise TypeError(f"unknown {kind} {name!r}; {_OURS[name]}") from None
                if name not in known:
                    raise TypeError(unknown(kind, name, known)) from None
            raise

    return call
