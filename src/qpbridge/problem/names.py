"""The names of a problem's variables, rows and cones."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from qpbridge.problem.errors import ProblemError


class Names(NamedTuple):
    """The names of the variables, the rows of G and of A, and the cones. Empty where none."""

    x: tuple[str, ...] = ()
    G: tuple[str, ...] = ()
    A: tuple[str, ...] = ()
    cones: tuple[str, ...] = ()


def label(names: Names, block: str, position: int) -> str:
    """Return a name, or one such as x[3] where the block has none."""
    own: tuple[str, ...] = getattr(names, block)
    return own[position] if own else f"{block}[{position}]"


def checked_names(block: str, given: object, count: int) -> tuple[str, ...]:
    listed = isinstance(given, Iterable) and not isinstance(given, str)
    names: tuple[Any, ...] = tuple(given) if listed else (None,)  # type: ignore[arg-type]
    if not all(isinstance(name, str) and name for name in names):
        raise ProblemError(f"names of {block} must be a list of strings, none of them empty")
    if re.search(r"[\0\ud800-\udfff]", "".join(names)):  # no file could hold them
        raise ProblemError(f"names of {block} must be valid text, without null characters")
    if len(names) not in (0, count):
        raise ProblemError(f"names of {block}: there are {len(names)}, but it needs {count}")
    if len(set(names)) < len(names):
        raise ProblemError(f"names of {block}: {Counter(names).most_common(1)[0][0]!r} is repeated")
    return tuple(map(str, names))
