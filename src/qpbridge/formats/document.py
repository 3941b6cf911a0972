"""Our own layout, which JSON, NPZ and MAT files share: the constructors' arguments, by name."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from qpbridge.formats.limits import require_declared
from qpbridge.formats.stated import as_stated, in_sense
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import Cone, Cones
from qpbridge.problem.errors import FormatError, ProblemError, unknown
from qpbridge.problem.facts import argument_names
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.names import Names
from qpbridge.problem.quadratic import QP, SOCP, Quadratic

# Files of every released version must keep opening: tests/data/saved holds one of each.
# Version 2 adds a ridge that is not one number. Only a file that has one says 2.
FORMAT, VERSION = "qpbridge", 2

KINDS: dict[str, type[LSQ | QP | SOCP]] = {"lsq": LSQ, "qp": QP, "socp": SOCP}
ARGUMENTS = frozenset(name for kind in KINDS.values() for name in argument_names(kind))
HEADER = frozenset({"format", "version", "kind", "maximize", "names"})

_ABSENT = {"h_lower": -np.inf, "lb": -np.inf, "ub": np.inf, "constant": 0.0, "ridge": 0.0}
_SPARSE = ("shape", "rows", "columns", "values")


def to_document(problem: Problem) -> dict[str, object]:
    """Return arrays, numbers, text and groups of those. What is at its default is left out."""
    problem = as_stated(problem)
    kind = next(name for name, cls in KINDS.items() if isinstance(problem, cls))
    version = 1 if isinstance(getattr(problem, "ridge", 0.0), float) else 2
    document: dict[str, object] = {"format": FORMAT, "version": version, "kind": kind}
    if problem.maximize:
        document["maximize"] = True
    for name in argument_names(problem):
        value = getattr(problem, name)
        if isinstance(value, Cones):
            if len(value):
                document[name] = {
                    "matrix": value.matrix,
                    "offset": value.offset,
                    "sizes": value.sizes,
                }
        elif (
            name in ("C", "d")
            or (name == "ridge" and version > 1)
            or not (inputs.is_empty(value) or (name in _ABSENT and np.all(value == _ABSENT[name])))
        ):
            document[name] = value
    if any(problem.names):
        document["names"] = {k: list(v) for k, v in problem.names._asdict().items() if v}
    return document


def sparse_parts(M: mx.Matrix) -> dict[str, object]:
    """Return a matrix as a group of plain arrays, for formats that have no sparse ones."""
    return dict(zip(_SPARSE, (np.array(M.shape), *mx.triplets(M)), strict=True))


def from_document(document: Mapping[str, object]) -> Problem:
    """Every key must have a use, so that nothing is dropped in silence."""
    require_header(document, FORMAT, VERSION)
    given = {k: v for k, v in document.items() if k not in HEADER and v is not None}
    implied = "lsq" if "C" in given else "socp" if "cones" in given else "qp"
    name = str(document.get("kind", implied)).lower()
    if name not in KINDS:
        raise FormatError(f"kind: {unknown('kind', name, KINDS)}")
    kind = KINDS[name]
    for key in given:
        if key not in ARGUMENTS:
            raise FormatError(f"{key}: {unknown('key', key, ARGUMENTS | HEADER)}")
        if key not in argument_names(kind) and not inputs.is_empty(given[key]):
            raise FormatError(f"{key} has no place in a problem of kind {name}")
    if kind is LSQ and (missing := sorted({"C", "d"} - given.keys())):
        raise FormatError(f"an LSQ needs C and d, and there is no {missing[0]}")
    # The constructors take anything and say what is wrong with it.
    arguments: dict[str, Any] = {} if kind is LSQ else {"P": None, "q": None}
    for key in (key for key in argument_names(kind) if key in given and key != "cones"):
        if key in ("C", "d") or not inputs.is_empty(given[key]):
            arguments[key] = _array(
                key, given[key], own="format" in document and _is_unlisted(key, given)
            )
    if kind is SOCP:
        arguments["cones"] = _cones(given.get("cones", []))
    problem: Problem = kind(**arguments)
    if "names" in document:
        problem = problem.with_names(**_group("names", document["names"], (), Names._fields))
    maximize = np.asarray(document.get("maximize", False), dtype=object).ravel().tolist()
    if maximize not in ([False], [True]):
        raise FormatError("maximize must be true or false")
    if maximize[0] and not isinstance(problem, Quadratic):
        raise FormatError("maximize cannot go with an LSQ")
    return in_sense(problem, bool(maximize[0])) if isinstance(problem, Quadratic) else problem


def require_header(document: Mapping[str, object], expected: str, newest: int) -> None:
    """Both keys may be left out, which means version 1."""
    if (found := str(document.get("format", expected))) != expected:
        raise FormatError(f"format is {found!r}, not {expected!r}")
    version = inputs.number("version", document.get("version", 1))
    if version not in range(1, newest + 1):
        raise FormatError(
            f"version is {version:g}, but this qpbridge reads up to {newest}; try a newer one"
        )


def _group(
    name: str, value: object, required: Collection[str], optional: Collection[str] = ()
) -> dict[str, Any]:
    known = [*required, *optional]
    if not isinstance(value, dict):
        raise FormatError(f"{name} must be a group with the keys {', '.join(known)}")
    for key in value.keys() - set(known):
        raise FormatError(f"{name}: {unknown('key', key, known)}")
    for key in (key for key in required if key not in value):
        raise FormatError(f"{name} has no {key}")
    return value


def _is_unlisted(key: str, given: Mapping[str, object]) -> bool:
    """Of the sizes in our own files, only the width of an LSQ may have no vector that long."""
    return "C" in given and key in ("C", "G", "A")


def _array(name: str, value: object, *, own: bool = False) -> Any:
    if not isinstance(value, dict):
        return value
    parts = _group(name, value, _SPARSE)
    shape, rows, columns, values = (inputs.vector(f"{name}.{k}", parts[k]) for k in _SPARSE)
    if len(shape) != 2 or (shape < 0).any() or (shape % 1).any():
        raise FormatError(f"{name}.shape must be two whole numbers")
    require_declared(name, int(shape[0]))
    require_declared(name, int(shape[1]), own=own)
    if not len(rows) == len(columns) == len(values):
        raise FormatError(f"{name}: rows, columns and values differ in length")
    for key, indices, size in (("rows", rows, shape[0]), ("columns", columns, shape[1])):
        if ((indices < 0) | (indices >= size) | (indices % 1 != 0)).any():
            raise FormatError(f"{name}.{key} must be whole numbers from 0 to {size - 1:.0f}")
    places = (rows.astype(np.int32), columns.astype(np.int32))
    return sp.coo_array((values, places), shape=(int(shape[0]), int(shape[1])))


def _cones(value: object) -> Cones | list[Cone]:
    if not isinstance(value, list):
        parts = _group("cones", value, ("matrix", "offset", "sizes"))
        return Cones(_array("cones.matrix", parts["matrix"]), parts["offset"], parts["sizes"])
    cones = []
    for index, item in enumerate(value):
        parts = {"F": None} | _group(f"cones[{index}]", item, (), ("F", "g", "c", "e"))
        try:
            cones.append(Cone(**{key: _array(key, part) for key, part in parts.items()}))
        except ProblemError as error:
            raise FormatError(f"cones[{index}]: {error}") from None
    return cones
