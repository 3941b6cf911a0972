"""Reading CPLEX's LP format. docs/formats.md gives the conventions."""

import re
from math import inf

import numpy as np

from qpbridge.formats.lines import LineError, line_at, quoted, text_of, without_numpy_repr
from qpbridge.formats.lp_syntax import Section, Terms, Words, sections, uncommented
from qpbridge.formats.quadratic_rows import Entries, QuadraticRow, with_cones
from qpbridge.formats.stated import in_sense
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.inputs import INFINITE_FROM
from qpbridge.problem.names import Names
from qpbridge.problem.quadratic import Quadratic

# Not all programs read a row with two sides. So we write its lower side as a second row, whose name
# is the first one's with this ending.
LOWER_SIDE = "_lower_side"

# Nor do all read a bare number in the objective. So we write it as the cost of a variable that is
# fixed at 1, as Gurobi does, and name that variable in the second line.
FIRST_LINE = "\\ Written by qpbridge"
CONSTANT_LINE = "\\ The objective's constant is the cost of the variable "
_CONSTANT = re.compile(rf"{re.escape(FIRST_LINE)}\s+{re.escape(CONSTANT_LINE)}(\S+)")

_UNSUPPORTED = {
    "integer": "integer variables are not supported",
    "semi": "semi-continuous variables are not supported",
    "other": "only continuous problems with plain constraints are supported",
    "end": "a file holds one problem, and nothing follows its end",
    "": "an LP file starts with Minimize or Maximize",
}
_MIRRORED = {"<=": ">=", ">=": "<=", "=": "="}


def read_lp(data: bytes) -> Problem:
    whole = text_of(data)
    stand_in = _CONSTANT.match(whole)
    text = uncommented(without_numpy_repr(whole) if whole.startswith(FIRST_LINE) else whole)
    reader, found = _Reader(), list(sections(text))
    end = line_at(text, len(text.rstrip()))
    if len(found) < 2 or found[1].kind not in ("min", "max"):
        raise LineError(Words(text, Section("", "", 0, len(text))).line(0), _UNSUPPORTED[""])
    if "end" not in (section.kind for section in found):
        raise LineError(end, "the file ends without End, so it may be cut off")
    seen = set[str]()
    for section in found:
        words, kind = Words(text, section), section.kind
        if "end" in seen or (kind in seen and kind == "st"):
            cause = "follows the end" if "end" in seen else "repeats an earlier section"
            raise LineError(line_at(text, section.start), f"{quoted(section.title)} {cause}")
        seen.add(kind)
        if kind in ("min", "max"):
            reader.objective(words)
        while words:
            if kind in _UNSUPPORTED:
                raise LineError(words.line(0), f"{quoted(words.words[0])}: {_UNSUPPORTED[kind]}")
            (reader.constraint if kind == "st" else reader.bound)(words)
    if stand_in:
        reader.fold_constant(stand_in[1])
    if not reader.terms.columns:
        raise LineError(end, "there are no variables")
    return in_sense(reader.problem(), found[1].kind == "max")


class _Reader:
    """Row 0 is the objective."""

    def __init__(self) -> None:
        self.terms, self.constant = Terms(), 0.0
        self.names, self.taken, self.lower, self.upper = [""], {""}, [-inf], [inf]
        self.lines: dict[int, int] = {}
        self.bounds: dict[str, dict[int, float]] = {"<=": {}, ">=": {}}
        self.last = slice(0)  # the terms of the last row

    def objective(self, words: Words) -> None:
        words.label()
        self.constant = words.sum(self.terms, 0, is_cost=True)
        if words:
            if words.words[words.at] in ("^", "*"):
                words.fail("quadratic terms in brackets, as in [ 2 x^2 ] / 2")
            words.fail("a sign, or Subject To on a new line")

    def constraint(self, words: Words) -> None:
        terms, row, first = self.terms, len(self.names), len(self.terms.rows)
        start, name, sides = words.at, words.label(), {"<=": inf, ">=": -inf}
        if name and name in self.taken:
            raise LineError(words.line(start), f"row {quoted(name)} is declared twice")
        leading = words.leading()
        if leading and (not words or words.words[words.at + 1] == ":"):
            words.at, leading = start + 2 * bool(name), None  # a row without variables: 0 <= 1
        constant = words.sum(terms, row)
        if row in terms.products or leading:
            self.lines[row] = words.line(start)
        stated = [(leading[0], _MIRRORED[leading[1]])] if leading else []
        if relation := words.relation():
            if (value := words.number()) is None:
                words.fail("a number on the right side")
            if stated and (relation == "=" or stated[0][1] != _MIRRORED[relation]):
                raise LineError(words.line(words.at - 1), "a range needs <= twice, or >= twice")
            if stated and not name and words.line(words.at - 1) > self.lines[row]:
                cause = "this may be one range or two rows; give each row a name"
                raise LineError(self.lines[row], cause)
            stated.append((value, relation))
        elif not stated:
            line = words.line(start)
            if words and words.at == start + 1 and line < words.line(words.at):
                cause = f"{quoted(words.words[start])} is neither a section nor a whole row"
                raise LineError(line, cause)
            words.fail("a sign, <=, >= or =")
        # Without this test, x <= 2 y and the line after it would read as two other rows.
        unnamed = words and words.words[words.at + 1] != ":"
        if unnamed and words.line(words.at - 1) == words.line(words.at):
            words.fail("a new line after the right side, which is one number")
        for value, relation in stated:
            if relation == "=" and abs(value) >= INFINITE_FROM:
                raise LineError(
                    words.line(words.at - 1), "a row cannot equal infinity (1e19 or more)"
                )
            sides.update(dict.fromkeys(sides if relation == "=" else [relation], value - constant))
        own = slice(first, len(terms.rows))
        if name == self.names[-1] + LOWER_SIDE and self._completes_last(own, sides["<="]):
            self.lower[-1] = sides[">="]
            del terms.rows[own], terms.places[own], terms.values[own]
            return
        self.names.append(name)
        self.taken.add(name)
        self.lower.append(sides[">="])
        self.upper.append(sides["<="])
        self.last = own

    def _completes_last(self, own: slice, upper: float) -> bool:
        terms, row = self.terms, len(self.names)
        same = all(part[own] == part[self.last] for part in (terms.places, terms.values))
        linear = not terms.products.keys() & {row - 1, row}
        return same and linear and row > 1 and (self.lower[-1], upper) == (-inf, inf)

    def bound(self, words: Words) -> None:
        leading = words.leading()
        stated = [(leading[0], _MIRRORED[leading[1]])] if leading else []
        column = words.column(self.terms)
        if not leading and words.skip("free"):
            stated = [(-inf, ">="), (inf, "<=")]
        elif relation := words.relation():
            if (value := words.number()) is None:
                words.fail("a number")
            stated.append((value, relation))
        elif not leading:
            words.fail("<=, >=, = or free")
        for value, relation in stated:
            for side in self.bounds if relation == "=" else [relation]:
                self.bounds[side][column] = value

    def fold_constant(self, name: str) -> None:
        """Make a variable's cost the constant, unless someone has used it in another way."""
        terms, column = self.terms, len(self.terms.columns) - 1
        if terms.columns.get(name) != column or terms.places.count(column) != 1:
            return
        k = terms.places.index(column)
        is_one = all(side.get(column) == 1.0 for side in self.bounds.values())
        products = (term for own in terms.products.values() for term in own)
        if is_one and terms.rows[k] == 0 and not any(column in term[:2] for term in products):
            self.constant += terms.values[k]
            del terms.columns[name], terms.rows[k], terms.places[k], terms.values[k]
            del self.bounds["<="][column], self.bounds[">="][column]

    def _hessian(self, row: int) -> Entries:
        i, j, values = (np.array(part) for part in zip(*self.terms.products[row], strict=True))
        n = len(self.terms.columns)
        keys, which = np.unique(np.append(i * n + j, j * n + i), return_inverse=True)
        return Entries(*np.divmod(keys, n), np.bincount(which, np.tile(values, 2)).astype(float))

    def problem(self) -> Quadratic:
        terms, n, m = self.terms, len(self.terms.columns), len(self.names)
        M = Entries(np.array(terms.rows), np.array(terms.places), np.array(terms.values)).matrix(
            m, n
        )
        lb, ub = np.zeros(n), np.full(n, inf)
        for bounds, given in ((lb, self.bounds[">="]), (ub, self.bounds["<="])):
            bounds[list(given)] = list(given.values())
        names = list(self.names)
        for k in (k for k, name in enumerate(names) if not name):
            names[k] = f"c{k}"
            while names[k] in self.taken:
                names[k] += "_"
        hessians = {row: self._hessian(row) for row, own in terms.products.items() if own}
        cost = hessians.pop(0, None)
        return with_cones(
            cost, mx.dense(mx.take_rows(M, slice(1)))[0], self.constant, M, np.array(self.lower),
            np.array(self.upper), lb, ub, Names(tuple(terms.columns), tuple(names)),
            [QuadraticRow(row, hessian, self.lines[row]) for row, hessian in hessians.items()],
            used=np.arange(m) > 0,
        )  # fmt: skip
