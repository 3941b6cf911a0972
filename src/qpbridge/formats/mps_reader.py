"""Reading MPS, with quadratic costs and rows, and cones. docs/formats.md gives the conventions."""

import re
from math import inf

import numpy as np

from qpbridge.formats.lines import LineError, line_at, quoted, sparse_from, text_of
from qpbridge.formats.mps_sections import HESSIANS, REPEATABLE, Section, as_free, sections
from qpbridge.formats.quadratic_rows import Entries, Listed, QuadraticRow, with_cones
from qpbridge.formats.records import Records, Words, repeated
from qpbridge.formats.stated import in_sense
from qpbridge.kernels.text import Symbols
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.derived import marked
from qpbridge.problem.errors import warn
from qpbridge.problem.inputs import ASYMMETRY_BY_ROUNDING, INFINITE_FROM
from qpbridge.problem.matrices import Mask, Vector
from qpbridge.problem.names import Names

_SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False}
_SENSES |= {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
# PuLP states the sense only in a comment at the top.
_PULP_MAXIMISES = re.compile(r"(?:\s*+\*.*+)*?\s*+\*SENSE:MAXIMIZE\b", re.IGNORECASE)
# PuLP 4 writes that comment too, but negates the objective. Only the look of its numbers tells its
# files from PuLP 3's: 1.000000000000e0 against 1.000000000000e+00.
_PULP_4_NUMBER = re.compile(r"\s-?\d\.\d{12}e(?:\d+|-\d)\s")

_N, _L, _G, _E = range(4)
_BOUNDS = ("LO", "UP", "FX", "FR", "MI", "PL")
_INTEGER = "integer variables are not supported"
_DISCRETE_BOUNDS = dict.fromkeys(("BV", "LI", "UI"), _INTEGER)
_DISCRETE_BOUNDS |= dict.fromkeys(("SC", "SI"), "semi-continuous variables are not supported")

_NO_ROW, _NO_COLUMN = "row {} is not declared in ROWS", "column {} is not declared in COLUMNS"


def read_mps(data: bytes) -> Problem:
    """Read free format, or else fixed if a name is blank or has a space. The later fault counts."""
    text = text_of(data)
    try:
        return _Reader(text).problem()
    except LineError as error:
        fault = error
    try:
        if (rewritten := as_free(text, fault.line)) is not None:
            return _Reader(rewritten).problem()
    except LineError as error:
        fault = max(fault, error, key=lambda own: own.line)
    raise fault


class _Reader:
    def __init__(self, text: str) -> None:
        everything = Records.of(text)
        self.nothing, self.maximize = everything.take(slice(0)), bool(_PULP_MAXIMISES.match(text))
        self.sections: dict[str, Section] = {}
        self.quadratic: list[Section] = []
        self.warnings: list[str] = []
        self.declared: list[Symbols] = []
        last = ""
        for section in sections(everything):
            self._note(section, last)
            last = section.name
        self.negated = (
            self.maximize and "OBJSENSE" not in self.sections and bool(_PULP_4_NUMBER.search(text))
        )
        if self.negated:
            self.warnings.append(
                "the comment *SENSE:Maximize is taken as PuLP 4 means it: the file lists the "
                "negative of the objective. To be sure, write it with with_objsense=True"
            )
        self._read_rows()
        self._read_columns()
        if last != "ENDATA":
            end = line_at(text, len(text.rstrip()))
            raise LineError(end, "the file ends without ENDATA, so it may be cut off")
        if not self.names:
            raise LineError(self.sections["ENDATA"].line, "there are no columns")
        if "RHS" not in self.sections and {"RHS", "rhs"} & {*self.names}:
            cause = "RHS is among the columns; is the line that says RHS missing?"
            raise LineError(self.sections["ENDATA"].line, cause)

    def _note(self, section: Section, last: str) -> None:
        name, _, line, records = section
        # Some programs append the Hessian as a second part, with its own NAME and ENDATA.
        if "ENDATA" in self.sections and name not in {"NAME", "ENDATA", *HESSIANS}:
            raise LineError(line, f"{name} follows ENDATA; a file holds one problem")
        again = name == "ENDATA" or (name == "NAME" and last == "ENDATA")
        if name in self.sections and not again:
            raise LineError(line, f"{name} repeats an earlier section")
        if name in ("", "NAME", "ENDATA"):
            where = "follows ENDATA" if name == "ENDATA" else "is not a section of an MPS file"
            records.refuse(records.sizes > 0, f"{{}} {where}")
        if name in HESSIANS or name in REPEATABLE:
            self.quadratic.append(section)
        else:
            self.sections[name] = section
        if name == "OBJSENSE":
            sense, line = self._argument(section)
            if sense.upper() not in _SENSES:
                raise LineError(line, f"OBJSENSE needs MIN or MAX, not {quoted(sense)}")
            self.maximize = _SENSES[sense.upper()]

    def _argument(self, section: Section) -> tuple[str, int]:
        """Return what follows a header, on its line or the next."""
        _, words, line, records = section
        if not words and len(records.first):
            words, line, records = records.words(0), records.line(0), records.take(slice(1, None))
        records.refuse(records.sizes > 0, "{} is not a section of an MPS file")
        return " ".join(words), line

    def _records(self, name: str) -> Records:
        return (
            self._uncommented(self.sections[name].records)
            if name in self.sections
            else self.nothing
        )

    def _uncommented(self, records: Records) -> Records:
        """From the third field on, a dollar sign that starts no name starts a comment."""
        sizes = records.sizes
        for position in range(2, 6):
            longer = np.flatnonzero(sizes > position)
            matching = longer[
                records.fields.starting_with(ord("$"), records.first[longer] + position)
            ]
            for names in self.declared:
                matching = matching[names.find(records.first[matching] + position) < 0]
            if len(matching):
                sizes = sizes.copy()
                sizes[matching] = position
        return records._replace(sizes=sizes)

    def _read_rows(self) -> None:
        records = self._records("ROWS")
        self.kinds, names = records.field(0).among("N", "L", "G", "E"), records.field(1)
        faulty = (records.sizes != 2) | (self.kinds < 0)
        records.refuse(faulty, "a row needs a type (N, L, G or E) and a name")
        self.rows, self.row_names = names.symbols(), names.text()
        self.declared.append(self.rows)
        names.refuse(self.rows.numbers != np.arange(len(faulty)), "row {} is declared twice")
        self.objective = int(np.argmax(self.kinds == _N)) if _N in self.kinds else None
        if "OBJNAME" in self.sections:
            name, line = self._argument(self.sections["OBJNAME"])
            if name not in self.row_names or self.kinds[self.row_names.index(name)] != _N:
                raise LineError(line, f"OBJNAME {quoted(name)} is not a row of type N")
            self.objective = self.row_names.index(name)

    def _read_columns(self) -> None:
        records = self._records("COLUMNS")
        marker = (records.sizes == 3) & (records.field(1).among("'MARKER'") >= 0)
        if marker.any():
            words = records.take(marker).field(2)
            opens = words.among("'INTEND'", "'INTORG'")
            words.refuse(opens < 0, "marker {}: only continuous problems are supported")
            integer = np.append(0, opens)[marker.cumsum()] > 0
            records.refuse(integer & ~marker, f"column {{}}: {_INTEGER}")
            records = records.take(~marker)
        owners, rows, values = records.pairs(
            1, "a column, then one or two pairs of a row and a number"
        )
        self.columns = records.field(0).symbols()
        self.declared.append(self.columns)
        self.names = records.fields.words(self.columns.first)
        places, numbers = rows.found_in(self.rows, _NO_ROW), values.finite()
        if curved := {" ".join(own.arguments) for own in self.quadratic if own.name == "QCMATRIX"}:
            # In such a row, SCIP lists a column with a zero once for each of its products.
            is_curved = np.array([name in curved for name in self.row_names])
            kept = (numbers != 0.0) | ~is_curved[places]
            owners, rows, places, numbers = (
                owners[kept],
                rows.take(kept),
                places[kept],
                numbers[kept],
            )
        self.matrix = sparse_from(
            places,
            self.columns.numbers[owners],
            numbers,
            (len(self.rows), len(self.columns)),
            lambda: rows.lines,
            lambda i, j: (
                f"the entry of column {quoted(self.names[j])} in row {quoted(self.row_names[i])}"
            ),
        )

    def _in_first_set(self, section: str, names: Words, named: Mask) -> Mask:
        sets, first = names.take(named).symbols(), np.ones(len(named), dtype=bool)
        if named.any():  # a line without a name goes on with the set above it
            first = np.append(0, sets.numbers)[named.cumsum()] == 0
        words = [quoted(word) for word in names.fields.words(sets.first)]
        self.warnings += [
            f"{section} has a second set, {word}, which is ignored; only {words[0]} counts"
            for word in words[1:]
        ]
        return first

    def _row_values(self, section: str, default: Vector) -> Vector:
        if not len((records := self._records(section)).first):
            return default
        named = records.sizes % 2
        owners, names, words = records.pairs(named, "one or two pairs of a row and a number")
        rows = names.found_in(self.rows, _NO_ROW)
        first = self._in_first_set(section, records.field(0), named > 0)[owners]
        rows, names, words = rows[first], names.take(first), words.take(first)
        if np.bincount(rows).max(initial=0) > 1:
            names.refuse(repeated(rows), f"{section} of row {{}} is given twice")
        values, kinds = words.limits(), self.kinds[rows]
        words.refuse(np.isinf(values) & (kinds == _N), "{} is not finite")
        infinite = (np.abs(values) >= INFINITE_FROM) & (kinds != _N)
        if section == "RHS":
            names.refuse(infinite & (kinds == _E), "row {} cannot equal infinity (1e19 or more)")
        default[rows] = np.where(infinite, np.copysign(inf, values), values)
        return default

    def _bounds(self) -> tuple[Vector, Vector]:
        records, n = self._records("BOUNDS"), len(self.names)
        types, rest = records.field(0), records.sizes - 1
        kinds = types.among(*_BOUNDS)

        def cause(k: int) -> str:
            word = types.word(k)
            reason = _DISCRETE_BOUNDS.get(word.upper())
            return (
                f"bound type {word.upper()}: {reason}"
                if reason
                else f"unknown bound type {quoted(word)}"
            )

        types.refuse(kinds < 0, cause)
        # The set's name may be blank, and a type that needs no number may have one all the same.
        valued = kinds <= _BOUNDS.index("FX")
        has_value, unclear = valued | (rest == 3), np.flatnonzero(~valued & (rest == 2))
        one, other = (self.columns.find(records.first[unclear] + k) for k in (1, 2))
        has_value[unclear] = (one >= 0) & (other < 0)
        count = rest - has_value
        records.refuse(
            (count < 1) | (count > 2),
            lambda k: (
                f"{_BOUNDS[kinds[k]]} needs a set, a column{' and a number' if valued[k] else ''}"
            ),
        )
        values, names = np.zeros(len(kinds)), records.field(count)
        values[has_value] = records.field(rest).take(has_value).limits()
        columns = names.found_in(self.columns, _NO_COLUMN)
        first = self._in_first_set("BOUNDS", records.field(1), count == 2)

        def side(name: str, others: tuple[str, str], none: float, default: Vector) -> Vector:
            own = first & (kinds != _BOUNDS.index(others[0])) & (kinds != _BOUNDS.index(others[1]))
            at, new = columns[own], np.where(valued, values, none)[own]
            if np.bincount(at).max(initial=0) > 1:
                order, clash = np.argsort(at, kind="stable"), np.zeros(len(at), dtype=bool)
                old, again = new[order][:-1], np.diff(at[order]) == 0
                clash[order[1:]] = again & (old != none) & (old != new[order][1:])
                names.take(own).refuse(clash, f"the {name} bound of {{}} is given twice")
            default[at] = new
            return default

        ub = side("upper", ("LO", "MI"), inf, np.full(n, inf))
        return side("lower", ("UP", "PL"), -inf, np.where(ub < 0.0, -inf, 0.0)), ub

    def _symmetric(self, section: Section) -> Entries:
        """Return a section's matrix with both triangles."""
        records, n = self._uncommented(section.records), len(self.names)
        owners, others, words = records.pairs(1, "two columns and a number")
        i = records.field(0).found_in(self.columns, _NO_COLUMN)[owners]
        j, values = others.found_in(self.columns, _NO_COLUMN), words.finite()

        def refuse(faulty: Mask, cause: str) -> None:
            def describe(k: int) -> str:
                pair = f"{quoted(self.names[i[k]])} and {quoted(self.names[j[k]])}"
                return f"the entry of {pair} in {section.name} {cause}"

            others.refuse(faulty, describe)

        again = repeated(i * n + j)
        if section.name == "QCMATRIX" and again.any():
            # SCIP writes each term and its mirror image, so a square comes as two equal halves.
            follows = (np.diff(i * n + j) == 0) & (np.diff(values) == 0.0) & ~again[:-1]
            again[1:] &= ~(follows & (i == j)[1:])
        refuse(again, "is given twice")
        pairs, which = np.unique(np.minimum(i, j) * n + np.maximum(i, j), return_inverse=True)
        above, below = (np.bincount(which, values * own, len(pairs)) for own in (i <= j, i >= j))
        low, high = np.divmod(pairs, n)
        if section.name in ("QMATRIX", "QCMATRIX"):
            entries = 0.5 * above + 0.5 * below
            faulty = np.abs(0.5 * above - 0.5 * below) > 0.5 * ASYMMETRY_BY_ROUNDING * np.abs(
                entries
            )
            cause = f"differs from its mirror image; {section.name} lists both triangles"
        else:
            entries = np.where(above != 0.0, above, below)
            faulty = (low != high) & (above != 0.0) & (below != 0.0)
            cause = "is given in both triangles; only QMATRIX and QCMATRIX list both"
        if faulty.any():
            refuse(np.arange(len(i)) == np.flatnonzero(faulty[which])[-1], cause)
        off = low != high
        return Entries(
            np.append(low, high[off]), np.append(high, low[off]), np.append(entries, entries[off])
        )

    def _cone(self, section: Section) -> Listed:
        _, words, line, records = section
        kind = words[-1].upper() if len(words) > 1 else ""
        if kind not in ("QUAD", "RQUAD"):
            raise LineError(
                line, "CSECTION needs a name and the type QUAD or RQUAD; no other cone is supported"
            )
        records.refuse(records.sizes > 1, "CSECTION lists one column on each line")
        if len(records.first) < 1 + (kind == "RQUAD"):
            raise LineError(line, f"the cone {quoted(words[0])} has too few members")
        members = records.field(0).found_in(self.columns, _NO_COLUMN)
        return Listed(" ".join(words[: max(len(words) - 2, 1)]), members, kind == "RQUAD")

    def _quadratic(self) -> tuple[Entries | None, list[QuadraticRow], list[Listed]]:
        found: dict[int | None, QuadraticRow] = {}
        cones, places = [], dict[str, int]()
        for section in self.quadratic:
            name, row = " ".join(section.arguments), self.objective
            if section.name == "CSECTION":
                cones.append(self._cone(section))
                continue
            if name or section.name == "QCMATRIX":
                places = places or {name: k for k, name in enumerate(self.row_names)}
                if (row := places.get(name)) is None:
                    raise LineError(section.line, _NO_ROW.replace("{}", quoted(name)))
                if self.kinds[row] == _N and section.name == "QCMATRIX":
                    raise LineError(
                        section.line, f"QCMATRIX needs a constraint, not {quoted(name)}"
                    )
            if row in found:
                raise LineError(section.line, f"{section.name} repeats an earlier section")
            i, j, values = self._symmetric(section)
            hessian = Entries(i, j, values * (2.0 if section.name == "QCMATRIX" else 1.0))
            found[row] = QuadraticRow(row or 0, hessian, section.line)
        cost = found.pop(self.objective, None)
        return cost.hessian if cost else None, list(found.values()), cones

    def problem(self) -> Problem:
        kinds, n, row = self.kinds, len(self.names), self.objective
        rhs = self._row_values("RHS", np.zeros(len(kinds)))
        # Without a range, L and G rows are open on their other side, and E rows have no width.
        span = self._row_values("RANGES", np.where(kinds == _E, 0.0, inf))
        below = (kinds == _L) | ((kinds == _E) & (span < 0.0))
        step = np.where(below, -np.abs(span), np.abs(span))
        other = np.where(np.isinf(step), 0.0, rhs) + step
        lower, upper = np.where(below, other, rhs), np.where(below, rhs, other)
        bounds, (hessian, rows, cones) = self._bounds(), self._quadratic()
        q = (
            np.zeros(n)
            if row is None
            else mx.dense(mx.take_rows(self.matrix, slice(row, row + 1)))[0]
        )
        problem = with_cones(
            hessian, q, 0.0 if row is None else 0.0 - float(rhs[row]), self.matrix, lower, upper,
            *bounds, Names(tuple(self.names), tuple(self.row_names)), rows, cones, kinds != _N,
        )  # fmt: skip
        for message in self.warnings:
            warn(message)
        if self.negated:
            return marked(problem, problem.names, True)
        return in_sense(problem, self.maximize)
