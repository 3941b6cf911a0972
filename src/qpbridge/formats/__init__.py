"""Internal. Problem files."""

from collections.abc import Callable
from functools import partial

import numpy as np

from qpbridge.formats import limits, storage
from qpbridge.formats.cbf import read_cbf, write_cbf
from qpbridge.formats.json_text import read_json, write_json
from qpbridge.formats.lp_reader import read_lp
from qpbridge.formats.lp_writer import write_lp
from qpbridge.formats.mat import read_mat, write_mat
from qpbridge.formats.mps_reader import read_mps
from qpbridge.formats.mps_writer import write_mps
from qpbridge.formats.npz import read_npz, write_npz
from qpbridge.formats.qplib import read_qplib
from qpbridge.formats.storage import PathLike
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.errors import FormatError, unknown
from qpbridge.problem.facts import argument_names

_MPS = (".mps", ".qps", ".sif")
CONE_SECTIONS = ("qcmatrix", "csection")

READERS: dict[str, Callable[[bytes], Problem]] = {
    ".json": read_json,
    **dict.fromkeys(_MPS, read_mps),
    ".lp": read_lp,
    ".cbf": read_cbf,
    ".qplib": read_qplib,
    ".mat": read_mat,
    ".npz": read_npz,
}
WRITERS: dict[str, Callable[[Problem], bytes]] = {
    ".json": write_json,
    **dict.fromkeys(_MPS, write_mps),
    ".lp": write_lp,
    ".cbf": write_cbf,
    ".mat": write_mat,
    ".npz": write_npz,
}


def read(path: PathLike, *, size_limits: bool = True) -> Problem:
    """Read a problem from a file.

    Args:
        path: It ends in .json, .mps, .qps, .sif, .lp, .cbf, .qplib, .mat or .npz, and then perhaps
            in .gz.
        size_limits: Whether to refuse a file that declares, or unpacks to, far more than it holds.

    Returns:
        An `LSQ`, a `QP` or an `SOCP`, with the file's names.

    Raises:
        FormatError: The message names the file, the line and the cause.

    Examples:
        >>> import qpbridge as qb
        >>> from pathlib import Path
        >>> _ = Path("plan.lp").write_text("Maximize\\n 3 x\\nSubject To\\n land: x <= 4\\nEnd")
        >>> round(qb.solve(qb.read("plan.lp")).objective, 9)
        12.0
    """
    with storage.reading(path, size_limits=size_limits) as file:
        file.stat()  # that it is missing matters more than what it is called
        reader, data = storage.handler(file, READERS), storage.load(file)
        with np.errstate(
            over="ignore", invalid="ignore"
        ):  # the problem's own checks name the entry
            return reader(data)


def write(problem: Problem, path: PathLike, *, cones: str = "qcmatrix") -> None:
    """Write a problem to a file, which is replaced whole or not at all.

    Args:
        problem: Any problem. JSON, NPZ and MAT hold each one exactly.
        path: Its extension names the format: any that `read` takes but .qplib. A closing .gz
            compresses it.
        cones: How MPS states cones: `"qcmatrix"` for Gurobi and CPLEX, or `"csection"` for MOSEK.

    Raises:
        FormatError: The format cannot hold the problem, or the file cannot be written.

    Examples:
        >>> import qpbridge as qb
        >>> qb.write(qb.QP([[2.0]], [-4.0], ub=1), "small.mps.gz")
        >>> qb.read("small.mps.gz")
        <QP: n=1, inequalities=0, equalities=0>
    """
    require_problem(problem)
    with storage.about(path) as file:
        writer = storage.handler(file, WRITERS)
        if str(cones).lower() not in CONE_SECTIONS:
            raise FormatError(unknown("form of cones", cones, CONE_SECTIONS))
        if cones.lower() == "csection":
            if writer is not write_mps:
                raise FormatError("only MPS has CSECTION")
            writer = partial(write_mps, listed_cones=True)
        entries = sum(
            getattr(getattr(problem, name), "size", 0) for name in argument_names(problem)
        )
        limits.require_writable("the data", mx.BYTES_PER_ENTRY * entries)
        storage.store(file, writer(problem))
