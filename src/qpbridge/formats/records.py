"""Lines of fields, read many at a time. A fault names its line."""

import re
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from qpbridge.formats.lines import LineError, limit, quoted
from qpbridge.kernels.text import Fields, Symbols
from qpbridge.problem.errors import FormatError
from qpbridge.problem.matrices import Indices, Mask, Vector

_UNUSUAL_SPACE = re.compile(r"[^\S\x00-\x7f]")


class Words(NamedTuple):
    """Some fields of a text."""

    fields: Fields
    places: Indices

    def take(self, chosen: Indices | Mask | slice) -> Self:
        return self._replace(places=self.places[chosen])

    @property
    def lines(self) -> Indices:
        return self.fields.line[self.fields.first.searchsorted(self.places, "right") - 1]

    def text(self) -> list[str]:
        return self.fields.words(self.places)

    def word(self, k: int) -> str:
        return self.fields.words([self.places[k]])[0]

    def among(self, *keywords: str) -> Indices:
        """Return the position of each among some keywords, in any case, or -1."""
        return self.fields.keywords(self.places, list(keywords))

    def refuse(self, faulty: Mask, cause: str | Callable[[int], str]) -> None:
        """Raise for the first faulty one. `{}` in a text stands for its word."""
        if faulty.any():
            k = int(faulty.argmax())
            text = cause.replace("{}", quoted(self.word(k))) if isinstance(cause, str) else cause(k)
            raise LineError(int(self.take(slice(k, k + 1)).lines[0]), text)

    def limits(self) -> Vector:
        """Read numbers that may be infinite."""
        values = self.fields.numbers(self.places)
        for k in np.flatnonzero(np.isnan(values)).tolist():
            try:
                values[k] = limit(self.word(k))
            except FormatError as error:
                self.refuse(np.arange(len(values)) == k, str(error))
        return values

    def finite(self) -> Vector:
        values = self.limits()
        self.refuse(np.isinf(values), "{} is not finite")
        return values

    def symbols(self) -> Symbols:
        return Symbols(self.fields, self.places)

    def found_in(self, symbols: Symbols, missing: str) -> Indices:
        numbers = symbols.find(self.places)
        self.refuse(numbers < 0, missing)
        return numbers


class Records(NamedTuple):
    """Some lines of a text: the first field of each, and how many it has."""

    fields: Fields
    first: Indices
    sizes: Indices

    @classmethod
    def of(cls, text: str) -> Self:
        fields = Fields((text if text.isascii() else _UNUSUAL_SPACE.sub(" ", text)).encode())
        return cls(fields, fields.first, fields.count)

    def take(self, chosen: Indices | Mask | slice) -> Self:
        return self._replace(first=self.first[chosen], sizes=self.sizes[chosen])

    def field(self, position: int | Indices) -> Words:
        """Return one field of each line, or its last if it has too few."""
        return Words(self.fields, self.first + np.minimum(position, self.sizes - 1))

    def words(self, k: int) -> list[str]:
        return self.fields.words(np.arange(self.first[k], self.first[k] + self.sizes[k]))

    def line(self, k: int) -> int:
        return int(self.fields.line[self.fields.first.searchsorted(self.first[k])])

    def refuse(self, faulty: Mask, cause: str | Callable[[int], str]) -> None:
        Words(self.fields, self.first).refuse(faulty, cause)

    def pairs(self, skipped: int | Indices, expected: str) -> tuple[Indices, Words, Words]:
        """Read one or two pairs from each line, after some fields. Also return whose they are."""
        left, starts = self.sizes - skipped, self.first + skipped
        self.refuse((left != 2) & (left != 4), f"expected {expected}")
        owners = np.repeat(np.arange(len(left)), left >> 1)
        places = starts[owners]
        places[1:] += 2 * (owners[1:] == owners[:-1])
        return owners, Words(self.fields, places), Words(self.fields, places + 1)


def repeated(keys: Indices) -> Mask:
    """Mark each key that has come before."""
    marks = np.ones(len(keys), dtype=bool)
    marks[np.unique(keys, return_index=True)[1]] = False
    return marks
