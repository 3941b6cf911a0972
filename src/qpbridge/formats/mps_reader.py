"""Reading MPS, with the Hessian of QPS. docs/formats.md gives the conventions."""

from collections.abc import Callable
from math import inf

import numpy as np

from qpbridge.formats import mps_lines
from qpbridge.formats.lines import Entries, LineError, finite, limit, numbered, quoted, text_of
from qpbridge.formats.mps_lines import HESSIANS, TRIANGLES, UNSUPPORTED
from qpbridge.formats.stated import from_ranges, in_sense
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import FormatError, warn
from qpbridge.problem.inputs import ASYMMETRY_BY_ROUNDING, INFINITE_FROM
from qpbridge.problem.names import Names

_SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False}
_SENSES |= {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True}

_INTEGER = "integer variables are not supported"
_DISCRETE_BOUNDS = dict.fromkeys(("BV", "LI", "UI"), _INTEGER)
_DISCRETE_BOUNDS |= dict.fromkeys(("SC", "SI"), "semi-continuous variables are not supported")


def read_mps(data: bytes) -> Problem:
    """Read free format, or else fixed. If both fail, the one that got further says why."""
    text = text_of(data)
    try:
        return _Reader(str.split).read(text)
    except LineError as free:
        try:
            return _Reader(mps_lines.fixed_fields).read(text)
        except LineError as fixed:
            raise (fixed if fixed.line > free.line else free) from None


class _Reader:
    def __init__(self, fields: Callable[[str], list[str]]) -> None:
        self.fields, self.line, self.section = fields, 1, ""
        self.seen: set[str] = set()
        self.rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.columns: dict[str, int] = {}
        self.linear, self.quadratic = Entries(), Entries()
        self.vectors: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.sets: dict[str, str] = {}
        self.ignored: dict[tuple[str, str], None] = {}  # later sets, in the order of the file
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.objective: str | None = None
        self.maximize = self.integer = False
        self.take: Callable[[list[str]], None] = self._outside

    def read(self, text: str) -> Problem:
        try:
            for self.line, line in numbered(text):
                words = line.split()
                if line[0] == "*" or words[0] == "*":
                    if not self.seen and words[0].upper() == "*SENSE:MAXIMIZE":  # as PuLP writes
                        self.maximize = True
                elif section := mps_lines.header(line, words, self.rows):
                    self._open(section, line.split(None, 1)[-1].strip() if words[1:] else "")
                elif self.section in ("", "NAME", "OBJSENSE", "ENDATA"):
                    self.take(words)
                elif len(words) == 1 and not line[0].isspace() and self.section != "OBJNAME":
                    raise FormatError(f"unknown section {quoted(words[0])}; is the file cut off?")
                else:
                    self.take(
                        self._uncommented(self.fields(line)) if "$" in line else self.fields(line)
                    )
            if self.section != "ENDATA":
                raise FormatError("the file ends without ENDATA, so it may be cut off")
            if not self.columns:
                raise FormatError("there are no columns")
            if "RHS" not in self.seen and self.columns.keys() & {"RHS", "rhs"}:
                raise FormatError("RHS is among the columns; is the line that says RHS missing?")
        except LineError:
            raise
        except FormatError as error:
            raise LineError(self.line, error) from None
        problem = self._problem()
        for section, name in self.ignored:
            first = quoted(self.sets[section])
            warn(
                f"{section} has a second set, {quoted(name)}, which is ignored; only {first} counts"
            )
        return problem

    def _uncommented(self, fields: list[str]) -> list[str]:
        """From the third field on, a dollar sign that starts no name starts a comment."""
        for k, field in enumerate(fields):
            if k > 1 and field[0] == "$" and field not in self.rows and field not in self.columns:
                return fields[:k]
        return fields

    def _open(self, section: str, argument: str) -> None:
        if section in UNSUPPORTED:
            raise FormatError(f"{section}: {UNSUPPORTED[section]}")
        # Some programs append the Hessian as a second part, with its own NAME and ENDATA.
        if "ENDATA" in self.seen and section not in {"NAME", "ENDATA", *HESSIANS}:
            raise FormatError(f"{section} follows ENDATA; a file holds one problem")
        again = section == "ENDATA" or (section == "NAME" and self.section == "ENDATA")
        if not again and self.seen & (HESSIANS if section in HESSIANS else {section}):
            raise FormatError(f"{section} repeats an earlier section")
        if section == "QSECTION" and argument and self._row(argument) != self._objective_row():
            raise FormatError(f"QSECTION {quoted(argument)}: {UNSUPPORTED['QCMATRIX']}")
        if self.take == self._sense:
            raise FormatError("OBJSENSE needs MIN or MAX")
        self.section = section
        self.seen.add(section)
        self.take = {
            "OBJSENSE": self._sense,
            "OBJNAME": self._objective_name,
            "ROWS": self._declare_row,
            "COLUMNS": self._column_entries,
            "RHS": self._row_values,
            "RANGES": self._row_values,
            "BOUNDS": self._bound,
            **dict.fromkeys(HESSIANS, self._hessian_entries),
        }.get(section, self._outside)
        if argument and section in ("OBJSENSE", "OBJNAME"):
            self.take([argument])

    def _outside(self, fields: list[str]) -> None:
        where = "follows ENDATA" if self.section == "ENDATA" else "is not a section of an MPS file"
        raise FormatError(f"{quoted(fields[0])} {where}")

    def _sense(self, fields: list[str]) -> None:
        sense = " ".join(fields)
        if sense.upper() not in _SENSES:
            raise FormatError(f"OBJSENSE needs MIN or MAX, not {quoted(sense)}")
        self.maximize, self.take = _SENSES[sense.upper()], self._outside

    def _objective_name(self, fields: list[str]) -> None:
        self.objective, self.take = " ".join(fields), self._outside

    def _declare_row(self, fields: list[str]) -> None:
        if len(fields) != 2 or fields[0].upper() not in ("N", "L", "G", "E"):
            raise FormatError("a row needs a type (N, L, G or E) and a name")
        if fields[1] in self.rows:
            raise FormatError(f"row {quoted(fields[1])} is declared twice")
        self.rows[fields[1]] = len(self.kinds)
        self.kinds.append(fields[0].upper())

    def _column_entries(self, fields: list[str]) -> None:
        if len(fields) == 3 and fields[1].upper() == "'MARKER'":
            if fields[2].upper() not in ("'INTORG'", "'INTEND'"):
                raise FormatError(f"marker {fields[2]}: {UNSUPPORTED['SOS']}")
            self.integer = fields[2].upper() == "'INTORG'"
            return
        pairs = _pairs(fields[1:], "a column, then one or two pairs of a row and a number")
        if self.integer:
            raise FormatError(f"column {quoted(fields[0])}: {_INTEGER}")
        column = self.columns.setdefault(fields[0], len(self.columns))
        for row, value in pairs:
            self.linear.add(self.line, self._row(row), column, finite(value))

    def _hessian_entries(self, fields: list[str]) -> None:
        for other, value in _pairs(fields[1:], "two columns and a number"):
            self.quadratic.add(
                self.line, self._column(fields[0]), self._column(other), finite(value)
            )

    def _row_values(self, fields: list[str]) -> None:
        named, values = len(fields) % 2, self.vectors[self.section]
        for name, word in _pairs(fields[named:], "one or two pairs of a row and a number"):
            row = self._row(name)
            if not self._in_first_set(fields[0] if named else ""):
                continue
            if row in values:
                raise FormatError(f"{self.section} of row {quoted(name)} is given twice")
            constant = self.kinds[row] == "N"
            values[row] = value = finite(word) if constant else limit(word)
            if abs(value) >= INFINITE_FROM and not constant:
                if self.section == "RHS" and self.kinds[row] == "E":
                    raise FormatError(f"row {quoted(name)} cannot equal infinity (1e19 or more)")
                values[row] = value * inf

    def _bound(self, fields: list[str]) -> None:
        kind, rest = fields[0].upper(), fields[1:]
        if kind in _DISCRETE_BOUNDS:
            raise FormatError(f"bound type {kind}: {_DISCRETE_BOUNDS[kind]}")
        if kind not in ("LO", "UP", "FX", "FR", "MI", "PL"):
            raise FormatError(f"unknown bound type {quoted(fields[0])}")
        valued = kind in ("LO", "UP", "FX")
        # The set's name may be blank, and a type that needs no number may have one all the same.
        has_value = (
            valued
            or len(rest) == 3
            or (len(rest) == 2 and rest[1] not in self.columns and rest[0] in self.columns)
        )
        names = rest[:-1] if has_value else rest
        if len(names) not in (1, 2):
            raise FormatError(f"{kind} needs a set, a column{' and a number' * valued}")
        value = limit(rest[-1]) if has_value else 0.0
        column = self._column(names[-1])
        if not self._in_first_set(names[0] if names[1:] else ""):
            return
        for side, bounds, kinds, none in (
            ("lower", self.lower, ("LO", "FX", "FR", "MI"), -inf),
            ("upper", self.upper, ("UP", "FX", "FR", "PL"), inf),
        ):
            if kind in kinds:
                new = value if valued else none
                if bounds.get(column, none) not in (none, new):
                    raise FormatError(f"the {side} bound of {quoted(names[-1])} is given twice")
                bounds[column] = new

    def _in_first_set(self, name: str) -> bool:
        first = not name or self.sets.setdefault(self.section, name) == name
        if not first:
            self.ignored[self.section, name] = None
        return first

    def _row(self, name: str) -> int:
        if name not in self.rows:
            raise FormatError(f"row {quoted(name)} is not declared in ROWS")
        return self.rows[name]

    def _column(self, name: str) -> int:
        if name not in self.columns:
            raise FormatError(f"column {quoted(name)} is not declared in COLUMNS")
        return self.columns[name]

    def _objective_row(self) -> int | None:
        if self.objective is None:
            return self.kinds.index("N") if "N" in self.kinds else None
        row = self.rows.get(self.objective)
        if row is None or self.kinds[row] != "N":
            raise LineError(self.line, f"OBJNAME {quoted(self.objective)} is not a row of type N")
        return row

    def _problem(self) -> Problem:
        rows, columns = list(self.rows), list(self.columns)
        m, n, kinds = len(rows), len(columns), np.array(self.kinds, dtype="U1")
        M = self.linear.matrix(
            (m, n),
            lambda i, j: f"the entry of column {quoted(columns[j])} in row {quoted(rows[i])}",
        )
        rhs = _vector(self.vectors["RHS"], m, 0.0)
        # Without a range, L and G rows are open on their other side, and E rows have no width.
        span = _vector(self.vectors["RANGES"], m, np.where(kinds == "E", 0.0, inf))
        below = (kinds == "L") | ((kinds == "E") & (span < 0.0))
        step = np.where(below, -np.abs(span), np.abs(span))
        other = np.where(np.isinf(step), 0.0, rhs) + step
        lower, upper = np.where(below, other, rhs), np.where(below, rhs, other)
        ub = _vector(self.upper, n, inf)
        lb = _vector(self.lower, n, np.where(ub < 0.0, -inf, 0.0))
        row, kept = self._objective_row(), np.flatnonzero(kinds != "N")
        q = np.zeros(n) if row is None else mx.dense(mx.take_rows(M, slice(row, row + 1)))[0]
        constant = 0.0 if row is None else 0.0 - float(rhs[row])
        problem = from_ranges(
            self._hessian(columns), q, constant, mx.take_rows(M, kept), lower[kept], upper[kept],
            lb, ub, Names(tuple(columns), tuple(rows[k] for k in kept.tolist())),
        )  # fmt: skip
        return in_sense(problem, self.maximize)

    def _hessian(self, columns: list[str]) -> "mx.Matrix | None":
        def pair(i: int, j: int) -> str:
            return f"the Hessian's entry of {quoted(columns[i])} and {quoted(columns[j])}"

        Q = self.quadratic.matrix((len(columns), len(columns)), pair)
        if mx.count(Q) == 0:
            return None
        if self.seen & TRIANGLES:
            mirror = mx.transpose(mx.sparse(Q - mx.diagonal(Q.diagonal())))
            P, faults = mx.add(Q, mirror), mx.sparse(Q.sign() * mx.sparse(mirror).sign())
            cause = "is given in both triangles; only QMATRIX lists both"
        else:
            P = mx.symmetric_part(Q)
            skew, size = abs(mx.sparse(Q - Q.T)), abs(mx.sparse(P))
            faults = mx.sparse((skew - ASYMMETRY_BY_ROUNDING * size).maximum(0.0))
            cause = "differs from its mirror image; QMATRIX lists both triangles, QUADOBJ one"
        if mx.count(faults):
            lines, i, j = self.quadratic.places
            k = np.flatnonzero(faults[i, j])[-1]
            raise LineError(lines[k], f"{pair(i[k], j[k])} {cause}")
        return P


def _pairs(fields: list[str], expected: str) -> list[tuple[str, str]]:
    if len(fields) == 2:
        return [(fields[0], fields[1])]
    if len(fields) == 4:
        return [(fields[0], fields[1]), (fields[2], fields[3])]
    raise FormatError(f"expected {expected}")


def _vector(given: dict[int, float], length: int, default: float | mx.Vector) -> mx.Vector:
    values = np.full(length, default)
    values[list(given)] = list(given.values())
    return values
