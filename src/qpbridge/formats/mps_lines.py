"""The syntax of MPS: sections, and fields in free or in fixed format."""

import re

from qpbridge.problem.errors import FormatError

# Sections whose header may go on with a word.
WITH_ARGUMENT = frozenset({"NAME", "OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION"})

# The Hessian's sections: those that hold one triangle, and the one that holds both.
TRIANGLES = frozenset({"QUADOBJ", "QSECTION", "QUADS", "HESSIAN", "QUADRATIC"})
HESSIANS = TRIANGLES | {"QMATRIX"}

UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints are not supported in MPS; state them as cones, in CBF",
    "CSECTION": "cones are not supported in MPS; use CBF",
    **dict.fromkeys(
        ("SOS", "SETS", "INDICATORS", "GENCONS", "PWLOBJ", "LAZYCONS", "USERCUTS"),
        "only continuous problems are supported",
    ),
    **dict.fromkeys(
        ("GROUPS", "VARIABLES", "CONSTANTS", "ELEMENT", "GROUP", "START", "OBJECT"),
        "only SIF files in QPS form are supported",
    ),
}

SECTIONS = frozenset(
    {"ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA", *WITH_ARGUMENT, *HESSIANS}
)

# Fields start in columns 2, 5, 15, 25, 40 and 50. Punched cards were numbered from column 73.
_FIXED = re.compile(r" (.{2}) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) {11}.{0,8}")


def header(line: str, words: list[str], names: dict[str, int]) -> str | None:
    """Return the section that a line opens, if any. `names` are those of the rows so far.

    Indentation is only a hint, since free-format files are written with and without it.
    """
    key = words[0].upper()
    if key not in SECTIONS and key not in UNSUPPORTED:
        return None
    if len(words) == 1:
        return key
    if line[0].isspace():
        opens = words[0] not in names and (len(words) == 2 or not names)
        return key if opens and key in WITH_ARGUMENT else None
    return key if key in WITH_ARGUMENT or (key in UNSUPPORTED and len(words) == 2) else None


def fixed_fields(line: str) -> list[str]:
    """Cut a line at the fixed columns, where names may hold spaces. Blank fields are dropped."""
    match = _FIXED.fullmatch(line.rstrip().ljust(72))
    if match is None:
        raise FormatError("the fields are not in the fixed columns that names with spaces need")
    return [field for group in match.groups() if (field := group.strip())]
