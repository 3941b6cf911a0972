"""From whatever a caller passes to private, read-only float64 arrays, or to a clear error.

Clean float64 arrays go straight through a kernel. Everything else is converted first.
"""

from decimal import Decimal
from functools import lru_cache
from math import prod
from numbers import Real
from typing import TypeAlias, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qpbridge.kernels.data import (
    finite_copy,
    is_canonical,
    is_symmetric,
    limit_copy,
    transpose,
    without_zeros,
)
from qpbridge.problem import matrices as mx
from qpbridge.problem.errors import ProblemError, warn
from qpbridge.problem.labels import cell, has_real_columns, warn_of_categories
from qpbridge.problem.matrices import Dense, Matrix, Vector
from qpbridge.size_rules import LARGEST_MADE_DENSE, SHARED_UP_TO

Data: TypeAlias = "ArrayLike | sp.sparray | sp.spmatrix"

# Files write infinity as 1e20, sometimes rounded down.
INFINITE_FROM = 1e19

# Asymmetry below this share of sqrt(P[i, i] P[j, j]) is what forming or inverting P leaves behind.
ASYMMETRY_BY_ROUNDING = 1e-10

# Sparse indices are 32 bits wide, here and in the backends.
LARGEST_INDEX = 2**31 - 1


_COMPRESSED = (sp.csc_matrix, sp.csc_array, sp.csr_matrix, sp.csr_array)


def filled(length: int, value: float) -> Vector:
    """Return a read-only vector of equal entries."""
    return _shared(length, value) if length <= SHARED_UP_TO else mx.frozen(np.full(length, value))


@lru_cache(maxsize=256)
def _shared(length: int, value: float) -> Vector:
    return np.frombuffer(np.full(length, value).tobytes())  # bytes, so never writable again


@lru_cache(maxsize=256)
def no_rows(columns: int) -> Dense:
    return mx.frozen(np.empty((0, columns)))


@lru_cache(maxsize=64)
def absent_constraints(n: int, rows: int) -> tuple[Vector, ...]:
    """Return a block without rows, and b, h, h_lower, lb and ub where they are not given."""
    limits = ((0, 0.0), (rows, np.inf), (rows, -np.inf), (n, -np.inf), (n, np.inf))
    return no_rows(n), *(filled(length, value) for length, value in limits)


def number(name: str, value: object) -> float:
    """Return one finite real number."""
    if type(value) is float and value - value == 0.0:
        return value
    array = real_array(name, value)
    if array.size != 1:
        raise ProblemError(f"{name} must be one number, but has shape {array.shape}")
    if not np.isfinite(array).all():
        raise ProblemError(f"{name} is {array.item()}; it must be finite")
    return float(array.item())


def vector(name: str, value: object) -> Vector:
    """Return a finite vector, from a row, a column or a number."""
    result = finite_copy(value, 1)
    if result is None:
        array = unchecked_vector(name, value)
        result = finite_copy(array, 1)
        if result is None:
            raise not_finite(name, array, value)
    return result


def unchecked_vector(name: str, value: object) -> Vector:
    """Return a real vector, which may hold NaN and may be the caller's own array."""
    return _flatten(name, real_array(name, value))


def limits(name: str, value: object, length: int, absent: float) -> Vector:
    """Return a vector of limits. None and [] mean `absent`, and a number stands for all entries.

    The length of any other vector is left for the caller to check, who can name its counterpart.
    """
    if value is None:
        return filled(length, absent)
    result = limit_copy(value, INFINITE_FROM)
    if result is None:
        array = real_array(name, value)
        array = np.full(length, array) if array.ndim == 0 else _flatten(name, array)
        result = limit_copy(array, INFINITE_FROM)
        if result is None:
            position = np.flatnonzero(np.isnan(array))[0]
            raise ProblemError(
                f"{name}[{position}] is NaN{cell(value, [int(position)])}; "
                "write inf or -inf for no limit"
            )
    return result if len(result) else filled(length, absent)


def spread(label: str, value: object, shape: tuple[int, ...]) -> Vector:
    """Return numbers for an array of this shape, by rows. They may be infinite."""
    array = real_array(label, value)
    if np.isnan(array).any():
        raise not_finite(label, np.where(np.isinf(array), 0.0, array), value)
    try:
        return (array if array.shape == shape else np.broadcast_to(array, shape)).ravel()
    except ValueError:
        raise ProblemError(f"{label} has shape {array.shape}, which does not fit {shape}") from None


def stack(name: str, value: object, ndim: int) -> Dense | None:
    """Return data with more axes than its usual `ndim`, unchecked, or None if it has no more."""
    if value is None or sp.issparse(value) or name == "cones":
        return None
    if isinstance(value, list | tuple) and any(map(sp.issparse, value)):
        value = [real_array(name, item) for item in value]
    array = real_array(name, value)
    return array if array.ndim > ndim else None


def matrix(name: str, value: object) -> Matrix:
    """Return a finite matrix, dense or sparse as it came. A vector is one row."""
    result = finite_copy(value, 2)
    if result is not None:
        return result
    if isinstance(value, _COMPRESSED) and (clean := _compressed_matrix(value)) is not None:
        return clean
    if sp.issparse(value) and (entries := _coordinates(value)).ndim == 2:
        return _sparse_matrix(name, entries)
    array = real_array(name, value)
    if array.ndim > 2:
        raise ProblemError(f"{name} must be a matrix, but has shape {array.shape}")
    if array.ndim < 2:
        array = array.reshape(min(array.size, 1), array.size)
    result = finite_copy(array, 2)
    if result is None:
        raise not_finite(name, array, value)
    return result


def symmetric(name: str, M: Matrix) -> Matrix:
    """Return (M + M')/2, unless M is one triangle, which could mean two things."""
    if is_symmetric(M):
        return M
    if M.shape[0] != M.shape[1]:
        raise ProblemError(f"{name} must be square, but has shape {M.shape}")
    result = mx.symmetric_part(M)
    rows, columns, differences = mx.triplets(mx.canonical(M - result))
    root = np.sqrt(np.abs(M.diagonal()))
    excess = np.abs(differences) - ASYMMETRY_BY_ROUNDING * root[rows] * root[columns]
    if (excess > 0).any():
        stored_rows, stored_columns, _ = mx.triplets(M)
        if (stored_rows <= stored_columns).all() or (stored_rows >= stored_columns).all():
            raise ProblemError(_triangular_message(name))
        i, j = rows[excess.argmax()], columns[excess.argmax()]
        warn(
            f"{name} is not symmetric ({name}[{i}, {j}] = {M[i, j]:g} but {name}[{j}, {i}] = "
            f"{M[j, i]:g}); using ({name} + {name}')/2"
        )
    return mx.frozen(result)


def is_empty(value: object) -> bool:
    """Say whether an argument stands for an absent block: None, [] or an array without entries."""
    if isinstance(value, list | tuple):
        return all(map(is_empty, value))
    return value is None or 0 in getattr(value, "shape", ())


def mismatch(name: str, value: Matrix, other: str, shape: tuple[int, ...], axis: int) -> Exception:
    """Return the error for an argument whose last dimension differs from an axis of another."""
    own = _amount(value.shape[-1], "column" if value.ndim == 2 else "entry")
    theirs = _amount(shape[axis], "entry" if len(shape) == 1 else ("row", "column")[axis])
    return ProblemError(
        f"{name} has {own} but {other} has {theirs} (shapes {value.shape} and {shape})"
    )


def _amount(count: int, noun: str) -> str:
    return f"{count} {noun if count == 1 else 'entries' if noun == 'entry' else noun + 's'}"


def _triangular_message(name: str) -> str:
    message = (
        f"{name} is triangular, which is ambiguous. If it holds one half of a symmetric matrix, "
        f"pass {name} + {name}.T - diag({name}); if its quadratic form is meant as written, pass "
        f"({name} + {name}.T)/2"
    )
    return message + (". QP.from_osqp takes the upper half as it is" if name == "P" else "")


def real_array(name: str, value: object) -> Dense:
    if sp.issparse(value):
        entries = _coordinates(value)
        if min(entries.shape) > 1 and prod(entries.shape) > LARGEST_MADE_DENSE:
            raise ProblemError(f"{name} cannot be a sparse matrix of shape {entries.shape}")
        value = entries.toarray()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        position = _position(np.ma.getmaskarray(value))
        raise ProblemError(f"{name}{position} is masked; fill or remove masked entries")
    nested = isinstance(value, list | tuple) and not set(map(type, value)) <= {int, float}
    if nested and any(map(np.ma.is_masked, cast("list[object]", value))):
        raise ProblemError(f"{name} has masked entries; fill or remove them")
    if hasattr(value, "matvec"):
        raise ProblemError(
            f"{name} is a linear operator, but the check measures errors by a matrix's entries. "
            "Pass a dense or sparse matrix: scipy.sparse.kron and diags_array build most filters"
        )
    if isinstance(value, dict):
        raise ProblemError(
            f"{name} is a dict; pass an array, or a pandas Series with an entry for each label"
        )
    try:
        array = np.asarray(value.to_numpy(float) if has_real_columns(value) else value)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array is not value and not isinstance(value, list | float):
        warn_of_categories(name, value)
    if array.dtype == object:
        for index, entry in np.ndenumerate(array):
            if not isinstance(entry, Real | Decimal | np.bool_):
                where = list(index) if index else ""
                raise ProblemError(
                    f"{name}{where} is {entry!r}{cell(value, index)}, which is not a real number"
                )
    else:
        _require_real(name, array.dtype)
    if array.dtype.kind != "O" and array.itemsize <= mx.BYTES_PER_ENTRY:
        return np.asarray(array, dtype=np.float64)
    try:
        with np.errstate(over="ignore"):  # reported as inf, with its position
            return np.asarray(array, dtype=np.float64)
    except OverflowError:
        raise ProblemError(f"{name} holds a number too large for float64") from None


def _require_real(name: str, dtype: np.dtype[np.generic]) -> None:
    if dtype.kind not in "biuf":
        kind = {"c": "complex values", "U": "text", "S": "text"}.get(dtype.kind, f"{dtype} values")
        raise ProblemError(f"{name} holds {kind}; it must hold real numbers")


def _flatten(name: str, array: Dense) -> Vector:
    if array.ndim > 2 or (array.ndim == 2 and min(array.shape) > 1):
        raise ProblemError(f"{name} must be a vector, but has shape {array.shape}")
    return array.reshape(-1)


def _compressed_matrix(
    M: "mx.Sparse | sp.csc_array | sp.csr_matrix | sp.csc_matrix",
) -> "Matrix | None":
    """Copy a CSR or CSC matrix that is sorted and has no duplicates."""
    if len(shape := M.shape) != 2 or max(*shape, len(M.data)) > LARGEST_INDEX:
        return None
    by_rows = M.format == "csr"
    parts = M.data, np.asarray(M.indices, np.int32), np.asarray(M.indptr, np.int32)
    major, minor = shape if by_rows else shape[::-1]
    if not (len(M.indptr) - 1 == major and is_canonical(*parts, minor, True)):
        return None
    parts = without_zeros(*parts)
    parts = parts if by_rows else transpose(*parts, shape[0])
    return mx.frozen(mx.from_rows(parts, shape[1]))


def _coordinates(value: object) -> "sp.coo_array[np.float64, tuple[int, int]]":
    """Return any SciPy sparse format as coordinates, which leaves the original untouched."""
    return sp.coo_array(cast("mx.Sparse", value))


def _sparse_matrix(name: str, entries: "sp.coo_array[np.float64, tuple[int, int]]") -> Matrix:
    _require_real(name, entries.dtype)
    if max(*entries.shape, entries.nnz) > LARGEST_INDEX:
        raise ProblemError(f"{name} has more than {LARGEST_INDEX} rows, columns or entries")
    # The values are converted before duplicates are summed, which could overflow an integer.
    values = entries.data.astype(np.float64)
    result = mx.sparse(sp.csr_array((values, (entries.row, entries.col)), shape=entries.shape))
    if not np.isfinite(result.data).all():
        rows, columns, values = mx.triplets(result)
        k = np.flatnonzero(~np.isfinite(values))[0]
        raise ProblemError(f"{name}[{rows[k]}, {columns[k]}] is {_describe(values[k])}")
    return mx.frozen(result)


def not_finite(name: str, array: Dense, given: object) -> ProblemError:
    """Return the error for the first such entry. `given` is the data as the caller passed it."""
    bad = ~np.isfinite(array)
    where = cell(given, np.argwhere(bad)[0].tolist())
    return ProblemError(f"{name}{_position(bad)} is {_describe(array[bad][0])}{where}")


def _describe(value: float) -> str:
    return "NaN" if np.isnan(value) else f"{value}; only limits may be infinite"


def _position(mask: mx.Mask) -> str:
    return str([int(index) for index in np.argwhere(mask)[0]]) if mask.ndim else ""
