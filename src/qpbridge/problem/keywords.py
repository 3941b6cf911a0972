"""What other tools call a problem's arguments, for errors that name ours."""

from collections.abc import Callable, Iterable
from inspect import signature
from typing import NoReturn, TypeVar

from qpbridge.problem.errors import unknown

_Constructor = TypeVar("_Constructor", bound=Callable[..., None])

# SciPy's, MATLAB's, OSQP's and qpsolvers' names.
_OURS = {
    **dict.fromkeys(("A_ub", "b_ub", "Aineq", "bineq"), "write inequalities as G and h"),
    **dict.fromkeys(("A_eq", "b_eq", "Aeq", "beq"), "write equalities as A and b"),
    **dict.fromkeys(("bounds", "lower", "upper"), "write bounds as lb and ub"),
    **dict.fromkeys(("l", "u"), "write l <= Mx <= u as G, h_lower and h, or use QP.from_osqp"),
    **dict.fromkeys(("H", "Q", "c", "f"), "write the cost of a QP as P and q"),
    **dict.fromkeys(("R", "s", "W"), "write the cost of an LSQ as C, d and weights"),
    **dict.fromkeys(("solver", "backend"), "name the backend in the call of qb.solve"),
    "cones": "a problem with cones is an SOCP(q, cones, P=P, ...)",
    "constraints": "qpbridge.compat.scipy.constraints turns SciPy's into keywords",
}


def without_unknown(constructor: _Constructor) -> _Constructor:
    """Keep `**_unknown` out of a signature. A wrapper would cost a small solve 4% of its time."""
    known = signature(constructor)
    vars(constructor)["__signature__"] = known.replace(parameters=[*known.parameters.values()][:-1])
    return constructor


def refuse_keywords(problem: object, keywords: Iterable[str]) -> NoReturn:
    """Raise the `TypeError` for a constructor's unknown keyword, and say what to write instead."""
    kind, name = f"{type(problem).__name__} argument", next(iter(keywords))
    if name in _OURS:
        raise TypeError(f"unknown {kind} {name!r}; {_OURS[name]}")
    raise TypeError(unknown(kind, name, list(signature(type(problem)).parameters)))
