"""Writing free-format MPS, in the part of the format on which readers agree."""

from collections.abc import Iterator, Sequence
from math import inf

import numpy as np

from qpbridge._tables import printable
from qpbridge.formats.mps_lines import SECTIONS, UNSUPPORTED
from qpbridge.formats.stated import as_stated
from qpbridge.passes import FoldWeights, NormalEquations
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import FormatError
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.quadratic import Quadratic

# What readers take for a keyword even where a name should be.
_RESERVED = {*SECTIONS, *UNSUPPORTED, "MAX", "MIN", "'MARKER'"}


def write_mps(problem: Problem) -> bytes:
    if len(problem.cones):
        raise FormatError("MPS cannot hold cones; write .cbf or .json")
    if len(crossed := np.flatnonzero(problem.h_lower > problem.h)):
        raise FormatError(f"MPS cannot hold row {crossed[0]} of G, whose limits cross; write .json")
    stated = as_stated(problem)
    if isinstance(stated, LSQ):
        folded = FoldWeights().rewrite(stated).problem
        stated = NormalEquations().rewrite(folded).problem
    assert isinstance(stated, Quadratic)
    names = problem.names
    columns = _usable(names.x or [f"x{k}" for k in range(problem.n)])
    inequalities = names.G or [f"g{k}" for k in range(len(problem.h))]
    equalities = names.A or [f"a{k}" for k in range(len(problem.b))]
    # Readers tell a blank set name from a row's or a column's by looking it up.
    *rows, cost, values = _usable([*inequalities, *equalities, "cost", "values"])
    bounds = _usable([*columns, "box"])[-1]
    lines = ["NAME          problem", *(["OBJSENSE", "    MAX"] if problem.maximize else [])]
    lines += _linear(stated, [cost, *rows], columns, values)
    lines += _section("BOUNDS", list(_bounds(stated, columns, bounds)))
    hessian = zip(*(part.tolist() for part in mx.triplets(stated._objective_matrix)), strict=True)
    entries = [_line("", columns[i], columns[j], value) for i, j, value in hessian if i <= j]
    return "\n".join([*lines, *_section("QUADOBJ", entries), "ENDATA", ""]).encode()


def _linear(problem: Quadratic, rows: list[str], columns: list[str], values: str) -> list[str]:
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
        "COLUMNS",
    ]
    for j, column in enumerate(columns):
        own = [_line("", column, rows[places[k]], numbers[k]) for k in range(*starts[j : j + 2])]
        lines += own or [_line("", column, rows[0], 0.0)]  # only an entry declares a column
    lines.append("RHS")

    lines += [_line("", values, rows[i], rhs[i]) for i in range(len(rows)) if rhs[i]]
    spans = [_line("", values, rows[i + 1], float(upper[i] - lower[i])) for i in ranged]
    return lines + _section("RANGES", spans)


def _bounds(problem: Problem, columns: list[str], name: str) -> Iterator[str]:
    for column, low, high in zip(columns, problem.lb.tolist(), problem.ub.tolist(), strict=True):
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
    number = {inf: "1e30", -inf: "-1e30"}.get(value) or repr(value)
    return f" {kind:<2} {first:<8}  {second:<8}  {number}"


def _section(name: str, lines: list[str]) -> list[str]:
    return [name, *lines] if lines else []


def _usable(names: Sequence[str]) -> list[str]:
    """Return distinct names of one word that no reader takes for a keyword or a comment."""
    taken: dict[str, None] = {}
    for position, name in enumerate(names):
        word = printable(name).replace(" ", "_")
        if word[0] in "*$" or word.upper() in _RESERVED:
            word = f"_{word}"
        while word in taken:
            word += f"_{position}"
        taken[word] = None
    return list(taken)
