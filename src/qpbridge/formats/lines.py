"""What the line-based formats share: numbered lines, numbers, and matrix entries."""

import re
from array import array
from collections.abc import Callable, Iterator
from math import inf, nan

import numpy as np
import scipy.sparse as sp

from qpbridge.problem import matrices as mx
from qpbridge.problem.errors import FormatError
from qpbridge.support.text import decode

_FILLED_LINE = re.compile(r"^[^\S\n]*+\S.*", re.MULTILINE)
_NUMPY_REPR = re.compile(r"np(?<=\snp)\.float64\((-?[0-9][0-9.e+-]*)\)")  # "np" first, to scan fast
_FORTRAN = str.maketrans("dD", "ee")


class LineError(FormatError):
    """A fault at a known line."""

    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")
        self.line = line


def text_of(data: bytes) -> str:
    try:
        text = decode(data)
    except UnicodeError as error:
        raise FormatError(f"the text is damaged or cut off ({error})") from None
    if (position := text.find("\0")) >= 0:
        raise LineError(line_at(text, position), "there is binary data where text should be")
    return text


def without_numpy_repr(text: str) -> str:
    """Mend a file of ours in which an earlier release wrote a number as np.float64(26.5)."""
    return _NUMPY_REPR.sub(r"\1", text)


def line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def numbered(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, one at a time."""
    line, position = 1, 0
    for match in _FILLED_LINE.finditer(text):
        line += text.count("\n", position, position := match.start())
        yield line, match.group()


def quoted(word: str) -> str:
    return repr(word if len(word) <= 60 else word[:57] + "...")


def limit(word: str) -> float:
    """Read a number that may be infinite."""
    try:
        value = float(word)
    except ValueError:
        try:
            value = float(word.translate(_FORTRAN))
        except ValueError:
            value = nan
    if value != value or "_" in word:
        hint = "; use a decimal point" if "," in word else ""
        raise FormatError(f"{quoted(word)} is not a number{hint}")
    return value


def finite(word: str) -> float:
    value = limit(word)
    if not -inf < value < inf:
        raise FormatError(f"{quoted(word)} is not finite")
    return value


class Coordinates:
    """The entries of a sparse matrix, each with the line that it came from."""

    def __init__(self) -> None:
        self._places, self._values = array("q"), array("d")

    def add(self, line: int, row: int, column: int, value: float) -> None:
        self._places.extend((line, row, column))
        self._values.append(value)

    def matrix(self, shape: tuple[int, int], describe: Callable[[int, int], str]) -> mx.Sparse:
        lines, rows, columns = np.array(self._places, dtype=np.intp).reshape(-1, 3).T
        return sparse_from(rows, columns, np.array(self._values), shape, lambda: lines, describe)


def sparse_from(
    rows: mx.Indices,
    columns: mx.Indices,
    values: mx.Vector,
    shape: tuple[int, int],
    lines: Callable[[], mx.Indices],
    describe: Callable[[int, int], str],
) -> mx.Sparse:
    """Refuse repeated entries, which some programs add up and others pass over."""
    M = sp.csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), shape=shape)
    if M.nnz < len(values):
        order = np.lexsort((columns, rows))
        k = order[1:][(np.diff(rows[order]) == 0) & (np.diff(columns[order]) == 0)].min()
        raise LineError(lines()[k], f"{describe(int(rows[k]), int(columns[k]))} is given twice")
    return mx.sparse(M)
