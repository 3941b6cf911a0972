"""The syntax of CPLEX's LP format: sections, words, and sums of terms."""

import re
from array import array
from collections.abc import Iterator
from itertools import islice
from math import inf
from typing import NamedTuple, NoReturn

from qpbridge.formats.lines import LineError, line_at, quoted

_COMMENT = re.compile(r"\\\*[^\\]*?\*\\|\\.*|^[^\S\n]*+/\*[^*]*+\*/", re.MULTILINE)

_HEADERS = {
    "min": r"minimi[sz]e|minimum|min",
    "max": r"maximi[sz]e|maximum|max",
    "st": r"subject\s+to|such\s+that|s\.t\.|st\.?",
    "bounds": r"bounds?",
    "other": r"general\s+constraints|lazy\s+constraints|user\s+cuts|pwlobj|pwl|sos[12]?|scenario",
    "integer": r"generals?|gen|integers?|int|binary|binaries|bin",
    "semi": r"semi-continuous|semis?",
    "end": r"end",
}
_HEADER = re.compile(
    r"^[^\S\n]*+(?=\w)(?:{})(?![^\s:])".format(
        "|".join(f"(?P<{k}>{v})" for k, v in _HEADERS.items())
    ),
    re.IGNORECASE | re.MULTILINE,
)
# What follows a keyword that is really the name of a row or a variable.
_AFTER_A_NAME = re.compile(r"[^\S\n]*(?::[^\S\n]*\S|[<>=^*]|free\b)", re.IGNORECASE)
_COLON = re.compile(r"[^\S\n]*:")
KEYWORD = re.compile("|".join([*_HEADERS.values(), "free", "subject", "such"]), re.IGNORECASE)

# Signs from a word processor are in no name, so that they cannot pass for part of one.
_OUTSIDE = r"\s+\-*^<>=:\[\]−–—≤≥²"
_WORD = re.compile(
    r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
    rf"|(?:[^{_OUTSIDE}/.,]|\.(?=[^{_OUTSIDE}]))[^{_OUTSIDE}]*+"  # HiGHS has ...100
    rf"(?:\[[^\s\[\]^*]*+\][^{_OUTSIDE}]*+)*+"  # Gurobi has x[1,2]
    r"|[<>=]=|=[<>]|->|\S"
)
RELATIONS = {"<": "<=", "<=": "<=", "=<": "<=", ">": ">=", ">=": ">=", "=>": ">="}
RELATIONS |= {"=": "=", "==": "="}
_NO_ENDING = re.compile(r"(/[0-9.]+|;)$")
_SIGNS, _INFINITY = {"+": 1.0, "-": -1.0}, ("inf", "infinity")
_NOT_NAMES = frozenset({*RELATIONS, *"+-*^:[]/.,−–—≤≥²", "->", ""})


class Section(NamedTuple):
    kind: str
    title: str
    start: int
    end: int


def uncommented(text: str) -> str:
    return _COMMENT.sub(lambda match: " " + "\n" * match.group().count("\n"), text)


def sections(text: str) -> Iterator[Section]:
    """Yield the sections, after one without a kind for what comes before the first."""
    kind, title, start = "", "", 0
    for match in _HEADER.finditer(text):
        new = str(match.lastgroup)
        if new in ("min", "max"):  # only the first line states the sense
            is_name = bool(kind)
        else:
            is_name = " " not in match[new] and bool(_AFTER_A_NAME.match(text, match.end()))
        if not is_name:
            yield Section(kind, title, start, match.start())
            colon = _COLON.match(text, match.end())
            kind, title, start = new, match[new], (colon or match).end()
    yield Section(kind, title, start, len(text))


class Terms:
    """Linear terms (row, column, value), and quadratic ones (column, column, value) by row."""

    def __init__(self) -> None:
        self.columns: dict[str, int] = {}
        self.rows, self.places, self.values = array("q"), array("q"), array("d")
        self.products: dict[int, list[tuple[int, int, float]]] = {}


class Words:
    """The words of one section, read from the left."""

    def __init__(self, text: str, section: Section) -> None:
        self._text, self._section, self.at = text, section, 0
        self.words: list[str] = [*_WORD.findall(text, section.start, section.end), "", "", ""]
        self._matches, self._count = _WORD.finditer(text, section.start, section.end), 0
        self._position, self._line = section.start, line_at(text, section.start)

    def __bool__(self) -> bool:
        return bool(self.words[self.at])

    def line(self, at: int) -> int:
        """Return the line of a word. Each call must be for the last one's word, or a later one."""
        for match in islice(self._matches, max(at + 1 - self._count, 0)):
            self._line += self._text.count("\n", self._position, match.start())
            self._position, self._count = match.start(), self._count + 1
        return self._line

    def fail(self, expected: str) -> NoReturn:
        word = self.words[self.at]
        hints = {",": "; use a decimal point", "->": "; indicator constraints are not supported"}
        found = quoted(word) if word else "the end of the section"
        raise LineError(
            self.line(self.at), f"expected {expected}, not {found}{hints.get(word, '')}"
        )

    def skip(self, word: str) -> bool:
        found = self.words[self.at].lower() == word
        self.at += found
        return found

    def label(self) -> str:
        """Read the name before a colon, if there is one."""
        word = self.words[self.at]
        if self.words[self.at + 1] != ":" or word in _NOT_NAMES:
            return ""
        self.at += 2
        return word

    def relation(self) -> str | None:
        found = RELATIONS.get(self.words[self.at])
        if found is not None:
            self.at += 1
        return found

    def sign(self) -> float:
        sign = 1.0
        while (word := self.words[self.at]) in _SIGNS:
            sign, self.at = sign * _SIGNS[word], self.at + 1
        return sign

    def number(self) -> float | None:
        """Read a number with its sign, which may be infinite, or else nothing."""
        start, sign = self.at, self.sign()
        word = self.words[self.at]
        if _is_number(word) or word.lower() in _INFINITY:
            self.at += 1
            return sign * float(word)
        self.at = start
        return None

    def leading(self) -> tuple[float, str] | None:
        """Read a number and a relation, or else nothing."""
        start = self.at
        if (value := self.number()) is not None and (relation := self.relation()):
            return value, relation
        self.at = start
        return None

    def column(self, terms: Terms) -> int:
        word = self.words[self.at]
        if word in _NOT_NAMES or _is_number(word):
            self.fail("a variable")
        if (column := terms.columns.get(word)) is None:
            if is_arithmetic(word):
                self.fail("a variable, without arithmetic or a semicolon")
            column = terms.columns[word] = len(terms.columns)
        self.at += 1
        return column

    def sum(self, terms: Terms, row: int, *, is_cost: bool = False) -> float:
        """Add the terms of a sum to a row, and return its constant."""
        words, constant, first = self.words, 0.0, True
        while (word := words[self.at]) in _SIGNS or (first and word and word not in RELATIONS):
            first, value = False, self.sign()
            if words[self.at] == "[":
                self._products(terms, row, value, is_cost)
                continue
            if _is_number(words[self.at]):
                value *= self._coefficient()
                if not self.skip("*") and (
                    words[self.at] in _NOT_NAMES or words[self.at + 1] == ":"
                ):
                    constant += value
                    continue
            terms.places.append(self.column(terms))
            terms.rows.append(row)
            terms.values.append(value)
        return constant

    def _coefficient(self) -> float:
        value = float(self.words[self.at]) if _is_number(self.words[self.at]) else inf
        if value == inf:
            self.fail("a finite number")
        self.at += 1
        return value

    def _products(self, terms: Terms, row: int, factor: float, is_cost: bool) -> None:
        self.at, own = self.at + 1, list[tuple[int, int, float]]()
        while not self.skip("]"):
            if own and self.words[self.at] not in _SIGNS:
                self.fail("a sign or ]")
            value = self.sign()
            if _is_number(self.words[self.at]):
                value *= self._coefficient()
                self.skip("*")
            one = other = self.column(terms)
            if self.skip("*"):
                other = self.column(terms)
            elif not (self.skip("^") and (self.skip("2") or self.skip("2.0"))):
                self.fail("^2, or * and a variable")
            own.append((one, other, value))
        if self.skip("/"):
            factor *= 0.5 if self.skip("2") or self.skip("2.0") else self.fail("2")
        elif is_cost:  # programs disagree on what it would mean
            self.fail("/ 2 after the quadratic terms of the objective")
        terms.products.setdefault(row, []).extend((i, j, factor * v) for i, j, v in own)


def is_arithmetic(name: str) -> bool:
    """Say whether a name looks like part of 3 (x − y) or x/2, or ends a statement of lp_solve."""
    return name.count("(") != name.count(")") or bool(_NO_ENDING.search(name))


def _is_number(word: str) -> bool:
    return "0" <= word[:1] <= "9" or (word[:1] == "." and "0" <= word[1:2] <= "9")
