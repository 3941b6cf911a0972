"""How large a file may be. A few bytes can declare, or unpack to, more than any memory holds."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from qpbridge.problem.errors import FormatError
from qpbridge.problem.inputs import LARGEST_INDEX

# A file, and all that it unpacks to. MATLAB's own limit for a variable is the same.
MOST_BYTES = 2**31
# A file may unpack to the first number of bytes, or to its own size times the second. Real problems
# compress far less, unless they are nearly all zeros.
FREELY_UNPACKED, MOST_COMPRESSION = 2**26, 200
# It may declare this many variables or rows, or one for each of its bytes.
FREELY_DECLARED = 1_000_000
# All of its declared sizes may add up to this many times as much.
DECLARATIONS = 100
# Version 1 of our own files could declare this many without listing them, and those must open.
OWN_DECLARED = 20_000_000

# How our own JSON, CBF, MAT and NPZ files start. They may be compressed as well as they like.
_OWN_STARTS = (
    b'{\n  "format": "qpbridge',
    b"# Written by qpbridge",
    b"MATLAB 5.0 MAT-file, written by qpbridge",
)
_OWN_ARCHIVE = slice(30, 40), b"format.npy"

_LIFT = "if the file is sound, lift the limit with size_limits=False or --no-size-limits"

# This much unpacks to 4 MB at most.
_PIECE = 2**12


@dataclass
class _Allowance:
    limited: bool = True
    packed: int = 0  # the size of the file
    held: int = 0  # what it unpacks to
    declared: int = 0


_allowance = ContextVar[_Allowance]("allowance")


@contextmanager
def for_one_file(*, limited: bool = True) -> Iterator[None]:
    """The functions below that concern reading are called inside this."""
    token = _allowance.set(_Allowance(limited))
    try:
        yield
    finally:
        _allowance.reset(token)


def require_writable(what: str, count: int) -> None:
    if count > MOST_BYTES:
        raise FormatError(f"{what} takes more than the limit of {MOST_BYTES} bytes")


def require_readable(count: int) -> None:
    """Note the size of the file."""
    file = _allowance.get()
    file.packed = file.held = count
    if file.limited and count > MOST_BYTES:
        raise FormatError(f"the file takes more than the limit of {MOST_BYTES} bytes; {_LIFT}")


def most_unpacked(packed: int) -> int:
    return min(MOST_BYTES, max(FREELY_UNPACKED, MOST_COMPRESSION * packed))


def require_unpackable(count: int, *, own: bool = False) -> None:
    """Note what the file unpacks to."""
    file = _allowance.get()
    file.held = max(file.held, count)
    most = MOST_BYTES if own else most_unpacked(file.packed)
    if file.limited and count > most:
        raise FormatError(
            f"its {file.packed} bytes unpack to more than the limit of {most} bytes; {_LIFT}"
        )


def require_declared(what: str, count: int, *, own: bool = False) -> None:
    """Note a number of variables or rows. `own` is for one that our writers do not list."""
    file = _allowance.get()
    file.declared += count
    most = max(OWN_DECLARED if own else FREELY_DECLARED, file.held)
    if count > LARGEST_INDEX:
        raise FormatError(f"{what} declares a size of {count}; the limit is {LARGEST_INDEX}")
    if file.limited and (count > most or file.declared > DECLARATIONS * most):
        size = f"a size of {count}" if count > most else f"sizes that add up to {file.declared}"
        raise FormatError(
            f"{what} declares {size}, far more than a file of {file.held} bytes holds; {_LIFT}"
        )


def unpack(streams: list[memoryview]) -> list[bytes]:
    """Unpack gzip or zlib streams. They are measured first, without keeping anything."""
    total, own = 0, False
    try:
        for stream in streams:
            for piece in _pieces(stream):
                own = own or (not total and is_own(piece))
                total += len(piece)
                # Nothing that we write has thousands of blanks in a row.
                require_unpackable(total, own=own and not (len(piece) > _PIECE and piece.isspace()))
        return [b"".join(_pieces(stream)) for stream in streams]
    except zlib.error as error:
        raise FormatError(f"the compressed data is damaged ({error})") from None


def is_own(start: bytes) -> bool:
    return start.startswith(_OWN_STARTS) or start[_OWN_ARCHIVE[0]] == _OWN_ARCHIVE[1]


def _pieces(stream: memoryview) -> Iterator[bytes]:
    unpacker = None
    for start in range(0, len(stream), _PIECE):
        packed = bytes(stream[start : start + _PIECE])
        while packed:
            if unpacker is None or unpacker.eof:  # gzip files may be joined, or padded with zeros
                if not (packed := packed.lstrip(b"\0")):
                    break
                unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # either header
            yield unpacker.decompress(packed)
            packed = unpacker.unused_data
    if unpacker is None or not unpacker.eof:
        raise FormatError("the compressed data is cut off")
