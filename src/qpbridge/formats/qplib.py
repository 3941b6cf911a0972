"""Reading QPLIB's format: its continuous, convex problems."""

import re
from math import inf

import numpy as np

from qpbridge.formats.limits import require_declared
from qpbridge.formats.lines import LineError, line_at, quoted, sparse_from, text_of
from qpbridge.formats.quadratic_rows import Entries, QuadraticRow, with_cones
from qpbridge.formats.records import Records, Words, repeated
from qpbridge.formats.stated import in_sense
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import FormatError, warn
from qpbridge.problem.matrices import Indices, Vector
from qpbridge.problem.names import Names

# Letters for the objective, the variables and the constraints.
_TYPE = re.compile(r"[LDCQ][CBMIG][NBLDCQ]")
_IN_THE_PAPER = re.compile("(nonzeros|entries) in (the )?lower triangle")
_SENSES = {"MINIMIZE": False, "MINIMISE": False, "MAXIMIZE": True, "MAXIMISE": True}


def read_qplib(data: bytes) -> Problem:
    file = _Reader(text_of(data))
    file.next("a name")
    kind = (word := file.next("the type").field(0)).word(0).upper()
    word.refuse(np.array([not _TYPE.fullmatch(kind)]), "{} is not a type such as CCL")
    word.refuse(np.array([kind[1:2] != "C"]), "type {}: integer variables are not supported")
    sense = (word := file.next("the sense").field(0)).word(0).upper()
    word.refuse(np.array([sense not in _SENSES]), "expected minimize or maximize, not {}")
    has_rows = kind[2] not in "NB"
    n = file.size("variables")
    m = file.size("constraints") if has_rows else 0
    cost = file.hessians("the objective", [n, n]) if kind[0] != "L" else []
    q, constant = file.vector("the linear cost", n), float(file.number("the constant").finite()[0])
    rows = file.hessians("the constraints", [m, n, n]) if kind[2] in "DCQ" else []
    M = mx.zeros(0, n)
    if has_rows:
        (i, j), values = file.entries("the linear terms of the constraints", [m, n])
        M = sparse_from(
            i, j, values.finite(), (m, n), lambda: values.lines, lambda i, j: f"{i + 1} {j + 1}"
        )
    infinity = abs(file.number("the value of infinity").limits()[0])
    lower, upper = (
        file.vector(f"the {side} sides", m, infinity) if has_rows else np.empty(0)
        for side in ("left", "right")
    )
    lb, ub = (file.vector(f"the {side} bounds", n, infinity) for side in ("lower", "upper"))
    for size in (n, m, n) if has_rows else (n, n):
        file.vector("a starting point", size, inf)
    names = Names(file.names("x", n), file.names("c", m))
    file.rest.refuse(file.rest.sizes > 0, "{} follows the last name")
    hessian = cost[0].hessian if cost else None
    problem = with_cones(hessian, q, constant, M, lower, upper, lb, ub, names, rows)
    return in_sense(problem, _SENSES[sense])


class _Reader:
    """Each line holds its data first, and then any comment."""

    def __init__(self, text: str) -> None:
        records, self.end = Records.of(text), line_at(text, len(text.rstrip()))
        marks = [records.fields.starting_with(ord(mark), records.first) for mark in "#%!"]
        self.rest = records.take(~np.any(marks, axis=0))

    def next(self, what: str, count: int = 1, fields: int = 1) -> Records:
        if count > len(self.rest.first):
            raise LineError(self.end, f"the file ends in {what}, so it is cut off")
        taken, self.rest = self.rest.take(slice(count)), self.rest.take(slice(count, None))
        taken.refuse(taken.sizes < fields, f"expected {fields} fields for {what}")
        return taken

    def number(self, what: str) -> Words:
        """A second number means that a count before it was wrong."""
        line = self.next(what)
        if line.sizes[0] > 1 and not np.isnan(line.fields.numbers(line.field(1).places)[0]):
            raise LineError(line.line(0), f"expected one number for {what}")
        return line.field(0)

    def count(self, what: str) -> int:
        return int(_whole(self.number(f"the number of {what}"), 0, inf)[0])

    def size(self, what: str) -> int:
        line = self.rest.line(0) if len(self.rest.first) else self.end
        size = self.count(what)
        try:
            require_declared(f"the number of {what}", size)
        except FormatError as error:
            raise LineError(line, error) from None
        return size

    def entries(self, what: str, sizes: list[int]) -> tuple[list[Indices], Words]:
        lines = self.next(what, self.count(f"entries in {what}"), len(sizes) + 1)
        indices = [_whole(lines.field(k), 1, size) - 1 for k, size in enumerate(sizes)]
        return indices, lines.field(len(sizes))

    def vector(self, what: str, size: int, infinity: float | None = None) -> Vector:
        read = Words.finite if infinity is None else Words.limits
        values = np.full(size, read(self.number(f"the default of {what}"))[0])
        [places], words = self.entries(what, [size])
        words.refuse(repeated(places), f"an entry of {what} is given twice")
        values[places] = read(words)
        return np.where(np.abs(values) >= (infinity or inf), np.copysign(inf, values), values)

    def hessians(self, what: str, sizes: list[int]) -> list[QuadraticRow]:
        """Read lower triangles.

        In the library's files a line (i, j, v) is the term ½v xᵢxⱼ. In the paper that defines the
        format it is an entry of a symmetric matrix, and only the comment beside the count says so.
        """
        heading = self.rest.take(slice(1))
        (*rows, i, j), words = self.entries(f"the quadratic terms of {what}", sizes)
        row, values, n = rows[0] if rows else 0 * i, words.finite(), sizes[-1]
        pairs = np.unique(np.maximum(i, j) * n + np.minimum(i, j), return_inverse=True)[1]
        words.refuse(repeated(row * len(i) + pairs), "this quadratic term is given twice")
        off = i != j
        if off.any() and not _lists_a_matrix(heading):
            values = np.where(off, 0.5 * values, values)
        both = Entries(np.append(i, j[off]), np.append(j, i[off]), np.append(values, values[off]))
        owners, lines = np.append(row, row[off]), np.append(words.lines, words.lines[off])
        order = np.argsort(owners, kind="stable")
        return [
            QuadraticRow(int(owners[own[0]]), both.take(own), int(lines[own[0]]))
            for own in np.split(order, 1 + np.flatnonzero(np.diff(owners[order])))
            if len(own)
        ]

    def names(self, prefix: str, size: int) -> tuple[str, ...]:
        [places], words = self.entries("the names", [size])
        names = [f"{prefix}{k}" for k in range(1, size + 1)] if len(places) else []
        for place, word in zip(places.tolist(), words.text(), strict=True):
            names[place] = word
        return tuple(names)


def _lists_a_matrix(heading: Records) -> bool:
    """Say whether a comment calls the lines below it a matrix's triangle. Warn if it is unclear."""
    comment = " ".join(heading.words(0)).lower()
    found = bool(re.search("(lower|upper).triangle", comment))
    if "triangle" in comment and not _IN_THE_PAPER.search(comment):
        meaning = "an entry of a symmetric matrix" if found else "the term ½v xᵢxⱼ"
        remedy = "remove the word" if found else "write '# nonzeros in lower triangle'"
        warn(
            f"line {heading.line(0)}: the comment has the word 'triangle', and each line i j v "
            f"below it is read as {meaning}. For the other reading, {remedy}"
        )
    return found


def _whole(words: Words, least: int, most: float) -> Indices:
    values = words.limits()
    faulty = (values < least) | (values > min(most, 2.0**53)) | (np.floor(values) != values)
    expected = "a count" if most == inf else f"an index from {least} to {most}"
    words.refuse(faulty, lambda k: f"{quoted(words.word(k))} is not {expected}")
    return values.astype(np.intp)
