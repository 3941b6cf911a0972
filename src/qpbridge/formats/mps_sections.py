"""The syntax of MPS: sections, and fields in free or in fixed format."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qpbridge.formats.lines import LineError, quoted
from qpbridge.formats.records import Records
from qpbridge.problem.matrices import Mask

# The Hessian's sections: those that hold one triangle, and the one that holds both.
TRIANGLES = frozenset({"QUADOBJ", "QSECTION", "QUADS", "HESSIAN", "QUADRATIC"})
HESSIANS = TRIANGLES | {"QMATRIX"}
# A file has one of these for each quadratic row or cone.
REPEATABLE = frozenset({"QSECTION", "QCMATRIX", "CSECTION"})
# Sections whose header may go on with a word.
WITH_ARGUMENT = frozenset({"NAME", "OBJSENSE", "OBJNAME", *REPEATABLE})

UNSUPPORTED = {
    **dict.fromkeys(
        ("SOS", "SETS", "INDICATORS", "GENCONS", "PWLOBJ", "LAZYCONS", "USERCUTS"),
        "only continuous problems are supported",
    ),
    **dict.fromkeys(
        ("GROUPS", "VARIABLES", "CONSTANTS", "ELEMENT", "GROUP", "START", "OBJECT"),
        "only SIF files in QPS form are supported",
    ),
}

KEYWORDS = frozenset(
    {
        "ROWS",
        "COLUMNS",
        "RHS",
        "RANGES",
        "BOUNDS",
        "ENDATA",
        *WITH_ARGUMENT,
        *HESSIANS,
        *UNSUPPORTED,
    }
)

# Fields start in columns 2, 5, 15, 25, 40 and 50. Punched cards were numbered from column 73.
_FIXED = re.compile(r" (.{2}) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) {11}.{0,8}")


class Section(NamedTuple):
    name: str
    arguments: list[str]
    line: int
    records: Records


def sections(everything: Records) -> Iterator[Section]:
    """Yield the sections. What comes before the first has no name."""
    fields = everything.fields
    comment = fields.starting_with(ord("*"), everything.first)
    marked = np.flatnonzero(comment & fields.indented)
    comment[marked] = everything.take(marked).field(0).among("*") >= 0
    records, indented = everything.take(~comment), fields.indented[~comment]
    current, start, rows = Section("", [], 1, records), 0, set[str]()
    # A set may be called RHS, so most keywords count only where they stand alone.
    first = records.field(0)
    alone = (first.among(*KEYWORDS) >= 0) & (records.sizes == 1)
    for k in np.flatnonzero(alone | (first.among(*WITH_ARGUMENT, *UNSUPPORTED) >= 0)).tolist():
        words = records.words(k)
        if _opens(words, bool(indented[k]), rows):
            if current.name == "ROWS":
                named = records.take(slice(start, k)).field(1)
                rows = {"", *named.take(named.among(*KEYWORDS) >= 0).text()}
            yield _checked(current, records.take(slice(start, k)), indented[start:k])
            current, start = Section(words[0].upper(), words[1:], records.line(k), records), k + 1
    yield _checked(current, records.take(slice(start, None)), indented[start:])


def _opens(words: list[str], indented: bool, rows: set[str]) -> bool:
    """Say whether a line that starts with a keyword is a header.

    Indentation is only a hint, since free-format files are written with and without it. `rows` is
    empty before ROWS has ended, and then has those of their names that are keywords.
    """
    key = words[0].upper()
    if len(words) == 1:
        return True
    if key == "CSECTION" and words[-1].upper() in ("QUAD", "RQUAD"):
        return True
    if indented:
        return key in WITH_ARGUMENT and words[0] not in rows and (len(words) == 2 or not rows)
    return key in WITH_ARGUMENT or len(words) == 2


def _checked(section: Section, records: Records, indented: Mask) -> Section:
    if section.name in UNSUPPORTED:
        raise LineError(section.line, f"{section.name}: {UNSUPPORTED[section.name]}")
    if section.name not in ("", "NAME", "OBJSENSE", "OBJNAME", "ENDATA", "CSECTION"):
        records.refuse(
            (records.sizes == 1) & ~indented,
            lambda k: f"unknown section {quoted(records.words(k)[0])}; is the file cut off?",
        )
    return section._replace(records=records)


def as_free(text: str, needed_by: int) -> str | None:
    """Rewrite a fixed-format text: a space in a name becomes a null character, and a blank name of
    a column becomes the one above it.

    Return None unless the lines up to the number `needed_by` are fixed, and have such a name.
    """
    lines, spaced, in_columns, column = text.split("\n"), False, False, ""
    for number, line in enumerate(lines, 1):
        if number > needed_by and not spaced:
            return None
        words = line.split()
        if len(words) == 1 and words[0].upper() in KEYWORDS:
            in_columns = words[0].upper() == "COLUMNS"
        if len(words) < 2 or not line[0].isspace() or words[0] == "*":
            continue
        match = _FIXED.fullmatch(line.rstrip().ljust(72))
        if match is not None:
            groups = [group.strip() for group in match.groups()]
            if in_columns:
                groups[1] = column = groups[1] or column
            fields = [group.replace(" ", "\0") for group in groups if group]
            lines[number - 1], spaced = " " + " ".join(fields), spaced or fields != words
        elif number <= needed_by:
            return None
        elif words[0].upper() not in WITH_ARGUMENT:
            cause = "the fields are not in the fixed columns that blank or spaced names need"
            raise LineError(number, cause)
    return "\n".join(lines) if spaced else None
