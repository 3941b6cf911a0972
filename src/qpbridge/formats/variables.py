"""From the named arrays of a file to a problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import CONSTRAINT_FIELDS, Problem
from qpbridge.problem.errors import FormatError
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.quadratic import QP

_QP = ("P", "q", "constant", *CONSTRAINT_FIELDS)
_LSQ = ("C", "d", "weights", "ridge", *CONSTRAINT_FIELDS)
_OSQP = ("P", "q", "r", "A", "l", "u")
_MATLAB = ("H", "f", "Aeq", "beq", "Aineq", "bineq")

# Names that state part of a problem in some convention. Anything else in a file is passed over.
MEANINGFUL = frozenset(_QP + _LSQ + _OSQP + _MATLAB)

_LAYOUTS = "P, q, G, h, A, b, lb, ub (a QP); C, d and those constraints (an LSQ); or P, q, A, l, u"


def problem_from(variables: Mapping[str, object]) -> Problem:
    """Recognise the layout by its names. A name that would be left unused is an error."""
    # The constructors take anything and say what is wrong with it.
    given: dict[str, Any] = {
        name: value
        for name, value in variables.items()
        if name in MEANINGFUL and not inputs.is_empty(value)
    }
    if not given.keys() & {"P", "q", "C"}:
        found = ", ".join(sorted(variables)) or "no arrays"
        raise FormatError(f"found {found}, but a problem needs {_LAYOUTS}")
    osqp = bool(given.keys() & {"l", "u", "r"})
    layout = _LSQ if "C" in given else _OSQP if osqp else _QP
    if stray := sorted(given.keys() - set(layout)):
        used = ", ".join(name for name in layout if name in given)
        raise FormatError(f"{', '.join(stray)} cannot go with {used}; use {_LAYOUTS}")
    if layout is _LSQ:
        if "d" not in given:
            raise FormatError("found C but no d")
        return LSQ(**given)
    given = {"P": None, "q": None} | given
    if layout is _QP:
        return QP(**given)
    constant = inputs.number("r", given.pop("r", 0.0))
    return _separate(QP.from_osqp(**given)._with(constant=constant))


def _separate(problem: QP) -> QP:
    """Take OSQP's block apart: a closing identity is the bounds, equal limits are equalities."""
    G, lower, upper, n = problem.G, problem.h_lower, problem.h, problem.n
    m = len(upper) - n
    if m >= 0 and mx.count(mx.canonical(mx.sparse(G)[m:] - mx.identity(n))) == 0:
        problem = problem._with(lb=lower[m:].copy(), ub=upper[m:].copy())
        G, lower, upper = mx.take_rows(G, slice(m)), lower[:m], upper[:m]
    equal = (lower == upper) & np.isfinite(upper)
    return problem._with(
        G=mx.take_rows(G, ~equal),
        h_lower=lower[~equal],
        h=upper[~equal],
        A=mx.take_rows(G, equal),
        b=upper[equal],
    )
