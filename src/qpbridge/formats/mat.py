"""MATLAB's .mat files, up to version 7."""

from collections.abc import Mapping
from io import BytesIO

import numpy as np

from qpbridge.formats.document import to_document
from qpbridge.formats.mat_reader import read_variables
from qpbridge.formats.variables import MEANINGFUL, problem_from
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import FormatError

# A file has no mark at its end, and one that is cut between two variables looks whole. Ours say
# so in their header, and end with this variable.
_HEADER, _LAST = b"MATLAB 5.0 MAT-file, written by qpbridge", "format"
_HEADER_TEXT_BYTES = 116


def read_mat(data: bytes) -> Problem:
    variables = read_variables(data)
    if data.startswith(_HEADER) and _LAST not in variables:
        raise FormatError("not a whole MAT file: it is cut off")
    structs = [v for v in variables.values() if isinstance(v, dict) and v.keys() & MEANINGFUL]
    if len(structs) == 1 and not variables.keys() & MEANINGFUL:  # MATLAB's `problem` argument
        variables = structs[0]
    return problem_from(variables, from_matlab=True)


def write_mat(problem: Problem) -> bytes:
    return write_variables(to_document(problem))


def write_variables(document: Mapping[str, object]) -> bytes:
    from scipy.io import savemat  # on first use, to keep the import short

    ordered = {name: document[name] for name in sorted(document, key=lambda name: name == _LAST)}
    out = BytesIO()
    savemat(out, _for_matlab(ordered), oned_as="column")  # type: ignore[arg-type]
    return _HEADER.ljust(_HEADER_TEXT_BYTES) + out.getvalue()[_HEADER_TEXT_BYTES:]


def _for_matlab(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _for_matlab(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):  # a cell array, so that names are not padded
        return np.fromiter(map(_for_matlab, value), dtype=object)
    return value
