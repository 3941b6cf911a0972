"""Internal. Problem files."""

from collections.abc import Callable
from typing import NamedTuple

from qpbridge.formats import storage
from qpbridge.formats.cbf import read_cbf, write_cbf
from qpbridge.formats.json_text import read_json, write_json
from qpbridge.formats.limits import require_bytes
from qpbridge.formats.mat import read_mat, write_mat
from qpbridge.formats.mps_reader import read_mps
from qpbridge.formats.mps_writer import write_mps
from qpbridge.formats.npz import read_npz, write_npz
from qpbridge.formats.storage import PathLike
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem, require_problem


class Format(NamedTuple):
    read: Callable[[bytes], Problem]
    write: Callable[[Problem], bytes]


FORMATS = {
    ".json": Format(read_json, write_json),
    **dict.fromkeys((".mps", ".qps", ".sif"), Format(read_mps, write_mps)),
    ".cbf": Format(read_cbf, write_cbf),
    ".mat": Format(read_mat, write_mat),
    ".npz": Format(read_npz, write_npz),
}


def read(path: PathLike) -> Problem:
    """Read a .json, .mps, .qps, .sif, .cbf, .mat or .npz file, which may be gzipped.

    A `FormatError` names the file, the line and the cause.
    """
    with storage.about(path) as file:
        file.stat()  # that it is missing matters more than what it is called
        return storage.handler(file, FORMATS).read(storage.load(file))


def write(problem: Problem, path: PathLike) -> None:
    """Write a problem in the format that the extension names, and gzip it for a closing .gz.

    JSON, NPZ and MAT hold every problem exactly. The file is replaced whole or not at all.
    """
    require_problem(problem)
    with storage.about(path) as file:
        chosen = storage.handler(file, FORMATS)
        entries = sum(getattr(getattr(problem, name), "size", 0) for name in problem._fields())
        require_bytes("the data", mx.BYTES_PER_ENTRY * entries)
        storage.store(file, chosen.write(problem))
