"""NumPy's .npz archives, read without ever unpickling."""

from io import BytesIO
from math import prod
from typing import IO

import numpy as np

from qpbridge.formats.variables import MEANINGFUL, problem_from
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import FormatError

# The largest array that a file may declare, in bytes once unpacked.
LARGEST_ARRAY = 2**33

# A pickled None takes about 150 bytes.
_LARGEST_NONE = 512


def read_npz(data: bytes) -> Problem:
    return problem_from(read_arrays(data))


def read_arrays(data: bytes) -> dict[str, object]:
    """Return the arrays whose names mean something, and None for the other names."""
    import zipfile  # on first use, to keep the import short
    import zlib
    from tokenize import TokenError

    variables: dict[str, object] = {}
    try:
        with zipfile.ZipFile(BytesIO(data)) as archive:
            for member in archive.infolist():
                name = member.filename.removesuffix(".npy")
                with archive.open(member) as stream:
                    wanted = name in MEANINGFUL
                    variables[name] = (
                        _read_array(name, stream, member.file_size) if wanted else None
                    )
    except (
        zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, SyntaxError, TokenError
    ) as error:  # fmt: skip
        raise FormatError(f"not a whole .npz archive: {error}") from None
    return variables


def _read_array(name: str, stream: IO[bytes], size: int) -> object:
    npy = np.lib.format
    version = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, by_columns, dtype = read_header(stream)
    if dtype.hasobject:
        if shape == () and size <= _LARGEST_NONE and _is_none(stream.read()):
            return None
        raise FormatError(
            f"{name} is a pickled object, which is not safe to load. Save a dense array, "
            "or put sparse matrices in a .mat file with scipy.io.savemat"
        )
    declared = prod(shape) * dtype.itemsize
    if declared > LARGEST_ARRAY:
        raise FormatError(f"{name} declares {declared} bytes; the limit is {LARGEST_ARRAY}")
    if declared != size - stream.tell():
        raise FormatError(f"{name} declares {declared} bytes but holds {size - stream.tell()}")
    return np.frombuffer(stream.read(), dtype).reshape(shape, order="F" if by_columns else "C")


def _is_none(pickled: bytes) -> bool:
    """Say whether a pickled array holds just None. Its opcodes are listed, never run."""
    from pickletools import genops

    bookkeeping = ("PUT", "BINPUT", "LONG_BINPUT", "MEMOIZE")
    names = [code.name for code, _, _ in genops(pickled) if code.name not in bookkeeping]
    return names[-6:] == ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]
