"""The Conic Benchmark Format, as far as linear and second-order cones."""

from itertools import groupby
from math import inf

import numpy as np

from qpbridge.formats.conic import KINDS, Block, from_conic
from qpbridge.formats.limits import require_declared
from qpbridge.formats.lines import (
    Coordinates,
    LineError,
    finite,
    line_at,
    numbered,
    quoted,
    text_of,
    without_numpy_repr,
)
from qpbridge.formats.stated import as_stated, in_sense
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import FormatError
from qpbridge.problem.quadratic import Quadratic

NEWEST_VERSION = 4

# CBF has no mark at its end, so a file that is cut between two blocks looks whole. Ours add one.
_FIRST_LINE = '# Written by qpbridge. A whole file ends with "# end".'
_LAST_LINE = "# end"

_ONLY = "only linear, second-order (Q) and rotated (QR) cones are supported"
_UNSUPPORTED = {
    "CHANGE": "a sequence of problems is not supported",
    **dict.fromkeys(
        ("PSDVAR", "PSDCON", "OBJFCOORD", "FCOORD", "HCOORD", "DCOORD"),
        "semidefinite cones are not supported",
    ),
    **dict.fromkeys(("POWCONES", "POW*CONES"), "power cones are not supported"),
}

# The coordinate blocks, and the declarations that their indices refer to.
_INDEXED_BY = {"OBJACOORD": ("VAR",), "ACOORD": ("CON", "VAR"), "BCOORD": ("CON",)}


def read_cbf(data: bytes) -> Problem:
    text = text_of(data)
    reader = _Reader(without_numpy_repr(text) if text.startswith(_FIRST_LINE) else text)
    try:
        reader.read()
    except FormatError as error:
        raise LineError(reader.line, error) from None
    if reader.is_own and not text.rstrip().endswith(_LAST_LINE):
        raise LineError(
            line_at(text, len(text.rstrip())), f"no {_LAST_LINE!r}: the file is cut off"
        )
    return reader.problem()


class _Reader:
    def __init__(self, text: str) -> None:
        split = ((number, line.partition("#")[0].split()) for number, line in numbered(text))
        self.lines = (item for item in split if item[1])
        self.line, self.keyword, self.is_own = 1, "", text.startswith(_FIRST_LINE)
        self.sizes = {"VAR": 0, "CON": 0}
        self.blocks: dict[str, list[Block]] = {"VAR": [], "CON": []}
        self.entries = {keyword: Coordinates() for keyword in _INDEXED_BY}
        self.constant, self.maximize = 0.0, False

    def read(self) -> None:
        seen: set[str] = set()
        for self.line, words in self.lines:  # noqa: B020
            previous, self.keyword = self.keyword, " ".join(words).upper()
            if not seen and self.keyword != "VER":
                raise FormatError(f"a CBF file starts with VER, not {quoted(' '.join(words))}")
            if self.keyword in seen:
                raise FormatError(f"{self.keyword} is given twice")
            seen.add(self.keyword)
            self._block(previous)
        if missing := [name for name in ("VER", "OBJSENSE", "VAR") if name not in seen]:
            raise FormatError(f"the file ends without {missing[0]}")
        if self.sizes["VAR"] == 0:
            raise FormatError("there are no variables")
        if self.sizes["CON"] and "ACOORD" not in seen:
            raise FormatError("there are rows but no ACOORD, so the file may be cut off")

    def _block(self, previous: str) -> None:
        keyword = self.keyword
        if keyword == "VER":
            if not 1 <= (version := self._count()) <= NEWEST_VERSION:
                raise FormatError(f"version {version} is not supported; 1 to {NEWEST_VERSION} are")
        elif keyword == "OBJSENSE":
            [sense] = self._fields(1, "MIN or MAX")
            if sense.upper() not in ("MIN", "MAX"):
                raise FormatError(f"OBJSENSE needs MIN or MAX, not {quoted(sense)}")
            self.maximize = sense.upper() == "MAX"
        elif keyword in self.blocks:
            self._cones()
        elif keyword == "INT":
            if self._count():
                raise FormatError("integer variables are not supported")
        elif keyword == "OBJBCOORD":
            self.constant = finite(*self._fields(1, "a number"))
        elif keyword in _INDEXED_BY:
            self._coordinates()
        elif keyword in _UNSUPPORTED:
            raise FormatError(f"{keyword}: {_UNSUPPORTED[keyword]}")
        else:
            raise FormatError(f"expected a keyword after {previous}, not {quoted(keyword)}")

    def _cones(self) -> None:
        total, count = map(_whole, self._fields(2, "a size and a number of cones"))
        require_declared(self.keyword, total, own=self.is_own)
        blocks = self.blocks[self.keyword]
        for _ in range(count):
            kind, size = self._fields(2, "a cone and its size")
            if kind.upper() not in KINDS:
                raise FormatError(f"cone {quoted(kind)}: {_ONLY}")
            blocks.append(Block(kind.upper(), _whole(size)))
            if blocks[-1].kind == "QR" and blocks[-1].size < 2:
                raise FormatError("a rotated cone needs a size of at least 2")
        if (found := sum(block.size for block in blocks)) != total:
            raise FormatError(f"{self.keyword} declares {total}, but its cones add up to {found}")
        self.sizes[self.keyword] = total

    def _coordinates(self) -> None:
        axes, add = _INDEXED_BY[self.keyword], self.entries[self.keyword].add
        expected = f"{'two indices' if axes[1:] else 'an index'} and a number"
        for _ in range(self._count()):
            words = self._fields(len(axes) + 1, expected)
            row = self._index(words[0], axes[0]) if axes[1:] else 0
            add(self.line, row, self._index(words[-2], axes[-1]), finite(words[-1]))

    def _index(self, word: str, axis: str) -> int:
        if (index := _whole(word)) >= self.sizes[axis]:
            raise FormatError(
                f"index {index} is beyond the {self.sizes[axis]} that {axis} declares"
            )
        return index

    def _count(self) -> int:
        return _whole(*self._fields(1, "a whole number"))

    def _fields(self, count: int, expected: str) -> list[str]:
        self.line, words = next(self.lines, (self.line, []))
        if not words:
            raise FormatError(f"the file ends inside {self.keyword}, so it is cut off")
        if len(words) != count:
            raise FormatError(f"{self.keyword} needs {expected}, not {quoted(' '.join(words))}")
        return words

    def problem(self) -> Problem:
        n, m, entries = self.sizes["VAR"], self.sizes["CON"], self.entries
        q = entries["OBJACOORD"].matrix((1, n), lambda _, j: f"OBJACOORD {j}")
        M = entries["ACOORD"].matrix((m, n), lambda i, j: f"ACOORD {i} {j}")
        offset = entries["BCOORD"].matrix((1, m), lambda _, i: f"BCOORD {i}")
        variables, rows = self.blocks["VAR"], self.blocks["CON"]
        problem = from_conic(mx.dense(q)[0], self.constant, variables, M, mx.dense(offset)[0], rows)
        return in_sense(problem, self.maximize)


def _whole(word: str) -> int:
    if not (word.isascii() and word.isdigit() and len(word) < 20):
        raise FormatError(f"{quoted(word)} is not a count or an index")
    return int(word)


def write_cbf(problem: Problem) -> bytes:
    problem = as_stated(problem)
    if not isinstance(problem, Quadratic) or mx.count(problem.objective_matrix):
        raise FormatError(
            "CBF cannot hold a quadratic objective; write .json, or .mps without cones"
        )
    lb, ub, cones = problem.lb, problem.ub, problem.cones
    if inf in np.concatenate([lb, -ub, problem.h_lower, -problem.h]):
        raise FormatError(
            "CBF cannot hold a lower limit of inf or an upper one of -inf; write .json"
        )
    # A variable's own cone can only say that it is not below, or not above, zero.
    domains = np.array(KINDS)[(lb == 0.0) + 2 * (ub == 0.0)].tolist()
    variables = [Block(kind, len(list(run))) for kind, run in groupby(domains)]
    each = mx.identity(problem.n)
    parts = [
        ("L=", problem.A, problem.b),
        ("L-", problem.G, problem.h),
        ("L+", problem.G, problem.h_lower),
        ("L-", each, np.where(ub == 0.0, inf, ub)),
        ("L+", each, np.where(lb == 0.0, inf, lb)),
    ]
    rows = [Block(kind, k) for kind, _, limits in parts if (k := int(np.isfinite(limits).sum()))]
    rows += [Block("Q", size) for size in cones.sizes.tolist()]
    matrices = [mx.take_rows(M, np.isfinite(limits)) for _, M, limits in parts]
    offset = np.concatenate([*(-limits[np.isfinite(limits)] for *_, limits in parts), cones.offset])
    blocks = [
        [_FIRST_LINE, "VER", "1"],
        ["OBJSENSE", "MAX" if problem.maximize else "MIN"],
        _declaration("VAR", variables),
        _declaration("CON", rows) if rows else [],
        _coordinates("OBJACOORD", *mx.triplets(problem.q[None, :])[1:]),
        ["OBJBCOORD", repr(float(problem.constant))] if problem.constant else [],
        _coordinates("ACOORD", *mx.triplets(mx.stack([*matrices, cones.matrix]))) if rows else [],
        _coordinates("BCOORD", *mx.triplets(offset[None, :])[1:]) if rows else [],
        [_LAST_LINE, ""],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block).encode()


def _declaration(keyword: str, blocks: list[Block]) -> list[str]:
    total = sum(block.size for block in blocks)
    return [keyword, f"{total} {len(blocks)}", *(f"{kind} {size}" for kind, size in blocks)]


def _coordinates(keyword: str, *columns: "mx.Indices | mx.Vector") -> list[str]:
    if not len(columns[0]):  # MOSEK refuses a file that ends in an empty block
        return []
    entries = zip(*(column.tolist() for column in columns), strict=True)
    return [keyword, str(len(columns[0])), *(" ".join(map(repr, entry)) for entry in entries)]
