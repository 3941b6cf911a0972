"""The variables of a MAT file of level 4, or of level 5, which MATLAB calls versions 6 and 7.

SciPy's reader is not used for level 5: one wrong byte can crash the interpreter, and it unpacks and
allocates whatever a file declares.
"""

import struct
import warnings
from collections.abc import Iterator
from inspect import signature
from io import BytesIO
from math import prod

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from qpbridge.formats.limits import require_declared, unpack
from qpbridge.formats.variables import Unreadable
from qpbridge.problem.errors import FormatError
from qpbridge.support.interruptions import reraise_interruption

HEADER_BYTES = 128

# The types of elements.
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_NUMBERS |= {13: "u8", _UTF8: "u1", 17: "u2", 18: "u4"}

# The classes of arrays, and their flags.
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE = 1, 2, 4, 5, range(6, 16), 17
_LOGICAL, _COMPLEX = 0x200, 0x800

# Our own layout nests three deep: a struct, a cell array, text.
_DEEPEST = 4

_Element = tuple[int, memoryview]


def read_variables(data: bytes) -> dict[str, object]:
    """Return arrays and text as they are, a struct as a dict, and a cell array as a list."""
    if 0 in data[:4]:
        return _read_level_4(data)
    order = {b"IM": "<", b"MI": ">"}.get(data[HEADER_BYTES - 2 : HEADER_BYTES])
    if order is None:
        raise FormatError("not a whole MAT file; from Octave, save with '-v7'")
    if struct.unpack_from(f"{order}H", data, HEADER_BYTES - 4)[0] != 0x100:
        raise FormatError("version 7.3 (HDF5) is not supported; save with '-v7'")
    reader = _Reader(order)
    found = list(reader.elements(memoryview(data)[HEADER_BYTES:]))
    elements = [element for element in found if element[0] != _COMPRESSED]
    for unpacked in unpack([body for kind, body in found if kind == _COMPRESSED]):
        elements += reader.elements(memoryview(unpacked))
    return dict(reader.array(element, 0) for element in elements)


def _read_level_4(data: bytes) -> dict[str, object]:
    """SciPy reads the older level in plain Python, and it has no compression."""
    from scipy.io import loadmat  # on first use, to keep the import short

    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            # Older versions lack this option, and newer ones warn without it.
            options = {"spmatrix": False} if "spmatrix" in signature(loadmat).parameters else {}
            variables = loadmat(BytesIO(data), **options)  # type: ignore[arg-type]
    except Exception as error:  # noqa: BLE001  (it raises a dozen kinds)
        reraise_interruption(error)
        raise FormatError(f"not a whole MAT file: {error}") from None
    for name, value in variables.items():
        require_declared(name, max(value.shape, default=0))
    return dict(variables)


def _require(condition: object, what: str) -> None:
    if not condition:
        raise FormatError(f"not a whole MAT file: {what} is damaged or cut off")


class _Reader:
    def __init__(self, order: str) -> None:
        self.order = order

    def elements(self, data: memoryview) -> Iterator[_Element]:
        position = 0
        while position < len(data):
            _require(position + 8 <= len(data), "an element's tag")
            kind, size = struct.unpack_from(f"{self.order}II", data, position)
            if kind >> 16:  # up to four bytes share their tag's eight
                kind, size, start, end = kind & 0xFFFF, kind >> 16, position + 4, position + 8
                _require(size <= 4, "an element's tag")
            else:
                start = position + 8
                end = start + size + (0 if kind == _COMPRESSED else -size % 8)
            _require(start + size <= len(data), "an element")
            yield kind, data[start : start + size]
            position = end

    def numbers(
        self, parts: Iterator[_Element], what: str, kinds: str = "iuf"
    ) -> NDArray[np.generic]:
        kind, body = next(parts, (0, memoryview(b"")))
        _require(kind in _NUMBERS, what)
        dtype = np.dtype(self.order + _NUMBERS[kind])
        _require(dtype.kind in kinds and len(body) % dtype.itemsize == 0, what)
        return np.frombuffer(body, dtype)

    def array(self, element: _Element, depth: int) -> tuple[str, object]:
        _require(element[0] == _MATRIX, "an array")
        if not len(element[1]):
            return "", None
        parts = self.elements(element[1])
        header = self.numbers(parts, "an array's flags", "iu").tolist()
        _require(len(header) == 2, "an array's flags")
        flags, kind = header[0], header[0] & 0xFF
        shape = [1, 1] if kind == _OPAQUE else self.numbers(parts, "a shape", "iu").tolist()
        name = self.numbers(parts, "a name", "iu").tobytes().decode("latin-1")
        label = f"the array {name!r}"
        _require(2 <= len(shape) <= 32 and min(shape) >= 0, label)
        if kind in _NUMERIC and flags & _LOGICAL:
            parts = iter(listed := list(parts))
            kind = _SPARSE if len(listed) == 3 else kind  # Octave gives a sparse one this class
        # Empty and sparse arrays can declare any shape at no cost.
        if kind == _SPARSE or 0 in shape:
            try:
                require_declared("it", max(shape))
            except FormatError as error:  # which matters only if the array is used
                return name, Unreadable(str(error).removeprefix("it "))
        if 0 in shape and kind != _CHAR:
            return name, np.empty(shape if len(shape) == 2 else 0)
        if flags & _COMPLEX:
            return name, Unreadable("holds complex values; it must hold real numbers")
        if kind in _NUMERIC:
            values = self.numbers(parts, label)
            _require(len(values) == prod(shape) and next(parts, None) is None, label)
            return name, values.reshape(shape, order="F")
        if kind == _SPARSE:
            return name, self._sparse(parts, shape, bool(flags & _LOGICAL), label)
        if kind == _CHAR and min(shape) <= 1:
            return name, self._text(parts, label)
        if kind == _CELL and depth < _DEEPEST:
            return name, [self.array(part, depth + 1)[1] for part in parts]
        if kind == _STRUCT and depth < _DEEPEST and prod(shape) == 1:
            return name, self._struct(parts, depth, label)
        return name, Unreadable("is of a class that holds no problem data")

    def _sparse(
        self, parts: Iterator[_Element], shape: list[int], logical: bool, label: str
    ) -> object:
        rows, starts = (self.numbers(parts, label, "iu").astype(np.int64) for _ in range(2))
        _require(len(shape) == 2 and len(starts) > shape[1] and starts[0] == 0, label)
        starts = starts[: shape[1] + 1]
        count = int(starts[-1])
        _require((np.diff(starts) >= 0).all() and count <= len(rows), label)
        values = np.ones(count) if logical else self.numbers(parts, label)[:count].astype(float)
        rows = rows[:count]
        _require(len(values) == count and ((rows >= 0) & (rows < shape[0])).all(), label)
        return sp.csc_array((values, rows, starts), shape=(shape[0], shape[1]))

    def _text(self, parts: Iterator[_Element], label: str) -> str:
        codes = self.numbers(parts, label, "iu")
        encoding = {1: "utf-8", 2: "utf-16-le"}.get(codes.itemsize, "utf-32-le")
        return codes.astype(codes.dtype.newbyteorder("<")).tobytes().decode(encoding, "replace")

    def _struct(self, parts: Iterator[_Element], depth: int, label: str) -> dict[str, object]:
        width = self.numbers(parts, label, "iu").tolist()
        packed = self.numbers(parts, label, "iu").tobytes().decode("latin-1")
        _require(len(width) == 1 and width[0] > 0, label)
        keys = [
            packed[k : k + width[0]].partition("\0")[0] for k in range(0, len(packed), width[0])
        ]
        values = [self.array(part, depth + 1)[1] for part in parts]
        _require(len(keys) == len(values), label)
        return dict(zip(keys, values, strict=True))
