"""Matching the entries of an answer to a problem's variables and constraints, by their names."""

import re
from collections.abc import Sequence
from unicodedata import normalize

from qpbridge.formats.lines import quoted
from qpbridge.problem.errors import FormatError, unknown

_PUNCTUATION = re.compile(r"[\W_]+")


def places_of(given: Sequence[str], own: Sequence[str], block: str) -> list[int]:
    """Return the problem's position for each name in an answer. `own` are the problem's names.

    Writing MPS or LP changes the punctuation of names, and a spreadsheet may change their case. So
    a name that is not found as it stands is looked up without either. An entry with no name, or
    one such as x[3], keeps its place.
    """
    exact = {name: k for k, name in enumerate(own)}
    alike: dict[str, list[int]] = {}
    for k, name in enumerate(own):
        alike.setdefault(_folded(name), []).append(k)
    places: dict[int, None] = {}
    for position, name in enumerate(given):
        near = alike.get(_folded(name), [])
        if name in exact:
            place = exact[name]
        elif name in ("", f"{block}[{position}]") or position in near:
            place = position
        elif len(near) == 1:
            place = near[0]
        else:
            cause = unknown("name", name, own[:1000])
            raise FormatError(f"{cause} (leave the names out to go by position)")
        if place in places:
            raise FormatError(f"{quoted(own[place])} is given twice")
        places[place] = None
    return list(places)


def are_alike(given: Sequence[str], own: Sequence[str]) -> bool:
    """Say whether two lists have the same names, but for order, punctuation and case."""
    return sorted(map(_folded, given)) == sorted(map(_folded, own))


def _folded(name: str) -> str:
    return _PUNCTUATION.sub("", normalize("NFC", name)).casefold()  # macOS writes accents apart
