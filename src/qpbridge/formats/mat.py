"""MATLAB's .mat files, up to version 7."""

import warnings
from io import BytesIO

import scipy.sparse as sp

from qpbridge.formats.variables import problem_from
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import FormatError


def read_mat(data: bytes) -> Problem:
    from scipy.io import loadmat  # on first use, to keep the import short

    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            variables = loadmat(BytesIO(data))  # type: ignore[arg-type]  # the stub omits files
        for value in variables.values():
            if isinstance(value, sp.csc_array | sp.csc_matrix):
                value.check_format(full_check=True)  # stray indices would crash SciPy later
    except NotImplementedError:
        raise FormatError("version 7.3 (HDF5) is not supported; save with '-v7'") from None
    except Exception as error:  # noqa: BLE001  (SciPy's reader raises a dozen kinds)
        raise FormatError(f"not a whole MAT file: {error}") from None
    return problem_from({k: value for k, value in variables.items() if not k.startswith("__")})
