"""Recognising whose layout the named arrays of a MAT or NPZ file have."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qpbridge.formats.conic import Block, from_conic
from qpbridge.formats.document import ARGUMENTS, FORMAT, HEADER, from_document
from qpbridge.formats.limits import require_declared
from qpbridge.formats.stated import from_ranges
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import FormatError, ProblemError
from qpbridge.problem.facts import argument_names
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.quadratic import QP, SOCP

# Each layout's names, with ours for the same part.
_OSQP = {"P": "P", "q": "q", "r": "constant", "A": "G", "l": "h_lower", "u": "h"}
_SEDUMI = {"A": "A", "At": "A", "b": "b", "c": "q", "K": "cones"}
_MATLAB_ROWS = {"A": "G", "b": "h", "Aineq": "G", "bineq": "h", "Aeq": "A", "beq": "b"}
_QUADPROG = {"H": "P", "f": "q", **_MATLAB_ROWS, "lb": "lb", "ub": "ub"}
_LSQLIN = {"C": "C", "d": "d", **_MATLAB_ROWS, "lb": "lb", "ub": "ub"}
_DISCRETE = ("intcon", "integrality")

# Names that state part of a problem in some layout.
MEANINGFUL = frozenset({*ARGUMENTS, *_OSQP, *_SEDUMI, *_QUADPROG, *_DISCRETE, "maximize"})

# What else people call each part, in lower case and without underscores. Such a name is an error
# where the part is missing. All other names are passed over.
_ALIASES = {
    "P": "p q h hess hessian",
    "q": "q f c g grad gradient cost",
    "G": "g aub ain aineq ale gineq cin cineq",
    "h": "bub bin bineq ble hu hupper uba",
    "h_lower": "hl hlower lba",
    "A": "a aeq ceq",
    "b": "beq deq",
    "lb": "lb xlb xl lbx vlb xmin lower xlower bounds",
    "ub": "ub xub xu ubx vub xmax upper xupper",
    "weights": "weights",
    "ridge": "ridge",
}

_LAYOUTS = (
    "P, q, G, h, A, b, lb, ub (a QP); C, d and those (an LSQ); P, q, A, l, u (OSQP); "
    "H, f or C, d with A, b, Aeq, beq, lb, ub (MATLAB); or A, b, c, K (SeDuMi)"
)


@dataclass(frozen=True)
class Unreadable:
    """A value that is an error only if the problem needs it."""

    why: str


def problem_from(variables: Mapping[str, object], *, from_matlab: bool) -> Problem:
    """Recognise the layout by its names. A name that would be left unused is an error."""
    if isinstance(marker := variables.get("format"), str) and marker.startswith(FORMAT):
        return from_document(readable(variables, MEANINGFUL | HEADER))
    wanted = MEANINGFUL
    if "K" not in variables or "c" not in variables:  # alone, either is an everyday name
        wanted -= {"K", "c", "At"}
    present = readable(variables, wanted)
    given = {name: value for name, value in present.items() if not inputs.is_empty(value)}
    for name in given.keys() & set(_DISCRETE):
        if inputs.vector(name, given.pop(name)).any():
            raise FormatError(f"{name}: integer variables are not supported")
    if not given.keys() & {"P", "q", "C", "H", "f", "K"}:
        found = ", ".join(sorted(variables)[:30]) or "no arrays"
        raise FormatError(f"found {found}, but a problem needs {_LAYOUTS}")
    if "K" in given:
        _require_only(_SEDUMI, given, variables)
        return _sedumi(given)
    if given.keys() & {"l", "u", "r"} and not given.keys() & {"C", "H", "f"}:
        _require_only(_OSQP, given, variables)
        return _osqp(given)
    # A and b are inequalities to MATLAB and equalities to us. Names that only one side has decide,
    # even if they are empty. Without any, the kind of file does.
    only_ours = present.keys() & (ARGUMENTS - _LSQLIN.keys())
    only_matlab = present.keys() & {"H", "f", "Aeq", "beq", "Aineq", "bineq"}
    if not only_ours and (only_matlab or from_matlab):
        layout = _LSQLIN if "C" in given else _QUADPROG
        _require_only(layout, given, variables)
        return _matlab(given, layout)
    ours = (*(argument_names(LSQ) if "C" in given else argument_names(SOCP)), "maximize")
    _require_only({name: name for name in ours}, given, variables)
    return from_document(given)


def readable(variables: Mapping[str, object], wanted: Collection[str]) -> dict[str, Any]:
    chosen = {name: value for name, value in variables.items() if name in wanted}
    for name, value in chosen.items():
        if isinstance(value, Unreadable):
            raise FormatError(f"{name} {value.why}")
    return chosen


def _require_only(
    layout: Mapping[str, str], given: Collection[str], found: Mapping[str, object]
) -> None:
    if stray := sorted(set(given) - set(layout)):
        used = ", ".join(name for name in layout if name in given)
        raise FormatError(f"{', '.join(stray)} cannot go with {used}; use {_LAYOUTS}")
    stated = {part for name, part in layout.items() if name in found}
    for name, value in found.items():
        if name in layout or inputs.is_empty(value):
            continue
        if isinstance(value, dict) and value.keys() & {"P", "q", "C", "H", "f", "Aineq", "Aeq"}:
            raise FormatError(f"found a problem in {name}, and parts of one beside it; keep one")
        plain = name.lower().replace("_", "")
        for own, part in layout.items():
            known = own.lower() == plain != "r" or plain in _ALIASES.get(part, "").split()
            if known and part not in stated:
                raise FormatError(f"found {name}; if it is part of the problem, call it {own}")
        if any(plain in _ALIASES[part].split() for part in {"lb", "ub"} - set(layout.values())):
            raise FormatError(f"found {name}, but this layout has no bounds; use {_LAYOUTS}")


def _matlab(given: dict[str, Any], layout: Mapping[str, str]) -> Problem:
    if given.keys() & {"A", "b"} and given.keys() & {"Aineq", "bineq"}:
        raise FormatError("A, b and Aineq, bineq both give the inequalities; keep one pair")
    try:
        return from_document({layout[name]: value for name, value in given.items()})
    except ProblemError as error:
        renamed = ", ".join(f"{layout[name]} is {name}" for name in given if layout[name] != name)
        raise FormatError(f"{error} (where {renamed})" if renamed else error) from None


def _osqp(given: dict[str, Any]) -> Problem:
    """Take OSQP's block apart: a closing identity is the bounds, equal limits are equalities."""
    constant = inputs.number("r", given.pop("r", 0.0))
    whole = QP.from_osqp(**{"P": None, "q": None} | given)
    G, lower, upper, lb, ub = whole.G, whole.h_lower, whole.h, whole.lb, whole.ub
    m = len(upper) - whole.n
    if m >= 0 and mx.count(mx.canonical(mx.sparse(G)[m:] - mx.identity(whole.n))) == 0:
        G, (lower, lb), (upper, ub) = (
            mx.take_rows(G, slice(m)),
            *(np.split(v, [m]) for v in (lower, upper)),
        )
    return from_ranges(whole.P, whole.q, constant, G, lower, upper, lb, ub)


def _sedumi(given: dict[str, Any]) -> Problem:
    """Minimise c'x with Ax = b and x in K: free, non-negative, second-order, then rotated."""
    if not isinstance(given["K"], dict) or "c" not in given or given.keys() >= {"A", "At"}:
        raise FormatError("SeDuMi's layout needs c, a struct K, and one of A and At")
    sizes: dict[str, list[int]] = {}
    for name, value in readable(given["K"], given["K"]).items():
        counts = inputs.vector(f"K.{name}", value)
        if (counts < 0).any() or (counts % 1).any():
            raise FormatError(f"K.{name} must hold whole numbers")
        sizes[name] = [int(count) for count in counts if count]
        if sizes[name] and name not in ("f", "l", "q", "r"):
            raise FormatError(
                f"K.{name}: only linear, second-order and rotated cones are supported"
            )
    if 1 in sizes.get("r", ()):
        raise FormatError("K.r: a rotated cone needs a size of at least 2")
    kinds = {"f": "F", "l": "L+", "q": "Q", "r": "QR"}
    blocks = [Block(kind, size) for name, kind in kinds.items() for size in sizes.get(name, ())]
    c, b = inputs.vector("c", given["c"]), inputs.vector("b", given.get("b", []))
    require_declared("K", total := sum(block.size for block in blocks))
    if total != len(c):
        raise FormatError(f"K adds up to {total} variables, but c has {len(c)} entries")
    name = "At" if "At" in given else "A"
    M = inputs.matrix(name, given.get(name, inputs.no_rows(len(c))))
    # SeDuMi takes either orientation under either name.
    if M.shape == (len(c), len(b)) and (name == "At" or len(b) != len(c)):
        M = mx.transpose(M)
    if M.shape != (len(b), len(c)):
        raise FormatError(f"{name} has shape {M.shape}, but b has {len(b)} entries and c {len(c)}")
    return from_conic(c, 0.0, blocks, M, 0.0 - b, [Block("L=", len(b))])
