"""NumPy's .npz archives, read without ever unpickling. A group's members are called group.key."""

import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from io import BytesIO
from math import prod
from pickletools import genops
from tokenize import TokenError
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from qpbridge.formats.document import sparse_parts, to_document
from qpbridge.formats.limits import require_declared, require_unpackable
from qpbridge.formats.variables import Unreadable, problem_from
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import FormatError
from qpbridge.support.interruptions import reraise_interruption

# A pickled None takes about 150 bytes.
_LARGEST_NONE = 512

# What zipfile, and NumPy's parser of headers, raise on damaged data.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, SyntaxError, TokenError,
    TypeError, OverflowError,
)  # fmt: skip


def read_npz(data: bytes) -> Problem:
    return problem_from(read_arrays(data), from_matlab=False)


def write_npz(problem: Problem) -> bytes:
    return write_arrays(to_document(problem))


def write_arrays(document: Mapping[str, object]) -> bytes:
    out = BytesIO()
    np.savez(out, allow_pickle=False, **dict(_flattened(document, "")))
    return out.getvalue()


def _flattened(group: Mapping[str, object], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in group.items():
        if isinstance(value, sp.csr_array):
            value = sparse_parts(value)
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, value


def read_arrays(data: bytes) -> dict[str, object]:
    """Return the arrays and the groups. Text comes back as a string or a list of them."""
    variables: dict[str, Any] = {}
    try:
        with zipfile.ZipFile(BytesIO(data)) as archive:
            # Our own archives are not compressed, but may have been gzipped whole.
            unpacked = sum(member.file_size for member in archive.infolist())
            require_unpackable(unpacked, own=unpacked <= len(data))
            for member in archive.infolist():
                # NumPy writes these two, and only for them does zipfile unpack a bounded amount.
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise FormatError(f"{member.filename} is packed in an unsupported way")
                if member.comment:  # a wrong length there swallows the members after it
                    raise FormatError("not a whole .npz archive: its directory is damaged")
                *groups, name = member.filename.removesuffix(".npy").split(".", 2)
                group = variables
                for key in groups:
                    group = group.setdefault(key, {})
                    if not isinstance(group, dict):
                        raise FormatError(f"{key} is both an array and a group")
                with archive.open(member) as stream:
                    is_array = member.filename.endswith(".npy")
                    group[name] = (
                        _read_array(member.filename[:-4], stream, member.file_size)
                        if is_array
                        else None
                    )
    except _DAMAGE as error:
        reraise_interruption(error)
        raise FormatError(f"not a whole .npz archive: {error}") from None
    return variables


def _read_array(name: str, stream: IO[bytes], size: int) -> object:
    npy = np.lib.format
    version = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):  # about headers from Python 2
        shape, by_columns, dtype = read_header(stream)
    if dtype.hasobject:
        if shape == () and size <= _LARGEST_NONE and _is_none(stream.read(size)):
            return None
        return Unreadable(
            "is a pickled object, which is not safe to load. Save a dense array, "
            "or save sparse matrices with qpbridge.write"
        )
    declared = prod(shape) * dtype.itemsize
    if declared != size - stream.tell():
        raise FormatError(f"{name} declares {declared} bytes but holds {size - stream.tell()}")
    if declared == 0:
        require_declared(name, prod(length or 1 for length in shape))
    values = np.frombuffer(stream.read(declared), dtype).reshape(
        shape, order="F" if by_columns else "C"
    )
    return values.tolist() if dtype.kind == "U" else values


def _is_none(pickled: bytes) -> bool:
    """Say whether a pickled array holds just None. Its opcodes are listed, never run."""
    bookkeeping = ("PUT", "BINPUT", "LONG_BINPUT", "MEMOIZE")
    names = [code.name for code, _, _ in genops(pickled) if code.name not in bookkeeping]
    return names[-6:] == ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]
