"""Writing free-format MPS, in the part of the format on which readers agree."""

from collections.abc import Iterator, Sequence
from math import inf

import numpy as np

from qpbridge.formats.mps_sections import KEYWORDS
from qpbridge.formats.named import distinct, fully_named, number
from qpbridge.formats.quadratic_rows import with_entries
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import heads_of
from qpbridge.problem.errors import FormatError
from qpbridge.problem.quadratic import Quadratic
from qpbridge.support.tables import printable

# What readers take for a keyword even where a name should be.
_RESERVED = {*KEYWORDS, "MAX", "MIN", "'MARKER'"}


def write_mps(problem: Problem, *, listed_cones: bool = False) -> bytes:
    """Cones go in QCMATRIX sections, or if `listed_cones` in CSECTIONs."""
    if len(crossed := np.flatnonzero(problem.h_lower > problem.h)):
        raise FormatError(f"MPS cannot hold row {crossed[0]} of G, whose limits cross; write .json")
    stated = fully_named(problem, _usable)
    qp, cones = with_entries(stated), stated.cones
    columns, G, A, named_cones = qp.names
    # Readers tell a blank set name from a row's or a column's by looking it up.
    cost, values = distinct([*G, *A, *named_cones, "cost", "values"])[-2:]
    lines = ["NAME          problem", *(["OBJSENSE", "    MAX"] if problem.maximize else [])]
    lines += _linear(qp, [cost, *G, *A], () if listed_cones else named_cones, values)
    lines += _section("BOUNDS", list(_bounds(qp, distinct([*columns, "box"])[-1])))
    hessian = zip(*(part.tolist() for part in mx.triplets(qp.objective_matrix)), strict=True)
    entries = [_line("", columns[i], columns[j], value) for i, j, value in hessian if i <= j]
    lines += _section("QUADOBJ", entries)
    for name, head, size in zip(
        named_cones, heads_of(cones).tolist(), cones.sizes.tolist(), strict=True
    ):
        members = columns[stated.n + head : stated.n + head + size]
        if listed_cones:
            lines += [
                f"CSECTION      {name:<8}  0.0            QUAD",
                *(f"    {m}" for m in members),
            ]
        else:
            lines.append(f"QCMATRIX      {name}")
            lines += [_line("", m, m, 1.0 if k else -1.0) for k, m in enumerate(members)]
    return "\n".join([*lines, "ENDATA", ""]).encode()


def _linear(
    problem: Quadratic, rows: list[str], quadratic: Sequence[str], values: str
) -> list[str]:
    lower, upper = np.append(problem.h_lower, problem.b), np.append(problem.h, problem.b)
    # A range is added to the limit of smaller magnitude, so that rounding cannot swamp that one.
    equal = (lower == upper) & np.isfinite(upper)
    from_below = (np.abs(lower) < np.abs(upper)) | (lower == inf)
    kinds = ["N", *np.where(equal, "E", np.where(from_below, "G", "L")).tolist()]
    rhs = np.append(0.0 - problem.constant, np.where(from_below, lower, upper)).tolist()
    ranged = np.flatnonzero(np.isfinite(lower) & np.isfinite(upper) & ~equal).tolist()

    M = mx.stack([mx.sparse(part) for part in (problem.q[None, :], problem.G, problem.A)])
    by_column = mx.sparse(mx.transpose(M))
    starts, places, numbers = (
        a.tolist() for a in (by_column.indptr, by_column.indices, by_column.data)
    )
    lines = [
        "ROWS",
        *(f" {kind}  {name}" for kind, name in zip(kinds, rows, strict=True)),
        *(f" L  {name}" for name in quadratic),
        "COLUMNS",
    ]
    for j, column in enumerate(problem.names.x):
        own = [_line("", column, rows[places[k]], numbers[k]) for k in range(*starts[j : j + 2])]
        lines += own or [_line("", column, rows[0], 0.0)]  # only an entry declares a column
    lines.append("RHS")

    lines += [_line("", values, rows[i], rhs[i]) for i in range(len(rows)) if rhs[i]]
    spans = [_line("", values, rows[i + 1], float(upper[i] - lower[i])) for i in ranged]
    return lines + _section("RANGES", spans)


def _bounds(problem: Problem, name: str) -> Iterator[str]:
    bounds = problem.lb.tolist(), problem.ub.tolist()
    for column, low, high in zip(problem.names.x, *bounds, strict=True):
        if low == high:
            yield _line("FX", name, column, low)
            continue
        if low == -inf:
            yield f" {'FR' if high == inf else 'MI'} {name:<8}  {column}"
        elif low != 0.0 or high < 0.0:  # readers differ on a negative UP alone
            yield _line("LO", name, column, low)
        if high < inf:
            yield _line("UP", name, column, high)


def _line(kind: str, first: str, second: str, value: float) -> str:
    return f" {kind:<2} {first:<8}  {second:<8}  {number(value)}"


def _section(name: str, lines: list[str]) -> list[str]:
    return [name, *lines] if lines else []


def _usable(name: str) -> str:
    """Return one word that no reader takes for a keyword or a comment."""
    word = printable(name).replace(" ", "_")
    return f"_{word}" if word[0] in "*$" or word.upper() in _RESERVED else word
