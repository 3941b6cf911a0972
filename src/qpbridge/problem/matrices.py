"""Dense against sparse, settled once.

A matrix is a C-ordered float64 array, or a CSR array with sorted, distinct 32-bit indices and no
stored zeros. Every function here takes either kind and returns one of the two.
"""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Dense: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Sparse: TypeAlias = "sp.csr_array[np.float64, tuple[int, int]]"
Matrix: TypeAlias = "Dense | Sparse"

EPS = float(np.finfo(np.float64).eps)
BYTES_PER_ENTRY = 8

_Value = TypeVar("_Value")


def is_sparse(M: Matrix) -> bool:
    return not isinstance(M, np.ndarray)


def dense(M: Matrix) -> Dense:
    return np.ascontiguousarray(M if isinstance(M, np.ndarray) else M.toarray())


def sparse(M: object) -> Sparse:
    """Return any matrix in the canonical sparse form. Frozen matrices are in it already."""
    if isinstance(M, sp.csr_array) and not M.data.flags.writeable:
        return M
    result = sp.csr_array(cast("Sparse", M))
    result.sum_duplicates()
    result.eliminate_zeros()
    result.data = np.ascontiguousarray(result.data)
    result.indices = np.ascontiguousarray(result.indices, dtype=np.int32)
    result.indptr = np.ascontiguousarray(result.indptr, dtype=np.int32)
    return result


def canonical(M: object) -> Matrix:
    """Return the result of some arithmetic as a matrix of the same kind."""
    return np.ascontiguousarray(M) if isinstance(M, np.ndarray) else sparse(M)


def like(model: Matrix, M: Matrix) -> Matrix:
    """Return M, stored as `model` is."""
    return sparse(M) if is_sparse(model) else dense(M)


def frozen(value: _Value) -> _Value:
    """Make a vector or a canonical matrix read-only, in place. Other values pass through."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, sp.csr_array):
        for part in (value.data, value.indices, value.indptr):
            part.flags.writeable = False
    return value


def csc_copy(M: Matrix, *, upper: bool = False) -> "sp.csc_matrix[np.float64]":
    """Return a private, writable copy by columns, which is what sparse solvers take."""
    if upper:
        M = np.triu(M) if isinstance(M, np.ndarray) else sparse(sp.triu(M))
    return sp.csc_matrix(M, copy=True)


def zeros(rows: int, columns: int) -> Sparse:
    return sparse(sp.csr_array((rows, columns)))


def diagonal(values: Vector) -> Sparse:
    return selection(np.arange(len(values)), len(values), values)


def identity(size: int) -> Sparse:
    return diagonal(np.ones(size))


def selection(chosen: Indices, columns: int, values: Vector | None = None) -> Sparse:
    """Return the rows `chosen` of the identity, times `values`."""
    data = np.ones(len(chosen)) if values is None else values.copy()
    parts = (data, chosen.astype(np.int32), np.arange(len(chosen) + 1, dtype=np.int32))
    return sparse(sp.csr_array(parts, shape=(len(chosen), columns)))


def stack(blocks: Sequence[Matrix]) -> Matrix:
    """Stack blocks of rows. The result is dense only if every block that has rows is."""
    filled = [block for block in blocks if block.shape[0]] or blocks[:1]
    if len(filled) == 1:
        return filled[0]
    if any(map(is_sparse, filled)):
        return sparse(sp.vstack([sparse(block) for block in filled], format="csr"))
    return np.vstack([dense(block) for block in filled])


def beside(blocks: Sequence[Matrix]) -> Matrix:
    """Join blocks of columns. The result is dense only if every block is."""
    if any(map(is_sparse, blocks)):
        return sparse(sp.hstack([sparse(block) for block in blocks], format="csr"))
    return np.hstack([dense(block) for block in blocks])


def widen(M: Matrix, extra: int) -> Sparse:
    """Append columns of zeros."""
    M = sparse(M)
    parts = (M.data.copy(), M.indices.copy(), M.indptr.copy())
    return sparse(sp.csr_array(parts, shape=(M.shape[0], M.shape[1] + extra)))


def transpose(M: Matrix) -> Matrix:
    return canonical(M.T)


def take_rows(M: Matrix, chosen: Indices | Mask | slice) -> Matrix:
    return canonical(M[chosen])


def take_columns(M: Matrix, chosen: Indices | Mask | slice) -> Matrix:
    return canonical(M[:, np.arange(M.shape[1])[chosen]])


def scaled(M: Matrix, rows: Vector | None = None, columns: Vector | None = None) -> Matrix:
    """Return diag(rows) M diag(columns) as a new matrix."""
    M = M.copy()
    if isinstance(M, np.ndarray):
        if rows is not None:
            M *= rows[:, None]
        if columns is not None:
            M *= columns
        return M
    if rows is not None:
        M.data *= np.repeat(rows, np.diff(M.indptr))
    if columns is not None:
        M.data *= columns[M.indices]
    return sparse(M)


def multiply(left: Matrix, right: Matrix) -> Matrix:
    return canonical(left @ right)


def add(left: Matrix, right: Matrix) -> Matrix:
    return canonical(left + right)


def gram(M: Matrix) -> Matrix:
    """Return M'M, exactly symmetric."""
    if isinstance(M, np.ndarray):
        return M.T @ M
    return symmetric_part(sparse(M.T @ M))


def symmetric_part(M: Matrix) -> Matrix:
    half = 0.5 * M  # first, so that the sum cannot overflow
    return canonical(half + half.T)


def times(M: Matrix, x: Vector) -> Vector:
    return np.asarray(M @ x)


def transposed_times(M: Matrix, y: Vector) -> Vector:
    return np.asarray(M.T @ y) if len(y) else np.zeros(M.shape[1])


def row_counts(M: Matrix) -> Indices:
    """Return the number of nonzero entries in each row."""
    counts = np.count_nonzero(M, axis=1) if isinstance(M, np.ndarray) else np.diff(M.indptr)
    return np.asarray(counts, dtype=np.intp)


def count(M: Matrix) -> int:
    """Return the number of nonzero entries."""
    return int(np.count_nonzero(M)) if isinstance(M, np.ndarray) else M.nnz


def row_max(M: Matrix) -> Vector:
    """Return the largest magnitude in each row."""
    if isinstance(M, np.ndarray):
        return np.asarray(np.abs(M).max(axis=1, initial=0.0))
    largest = np.zeros(M.shape[0])
    filled = np.diff(M.indptr) > 0
    largest[filled] = np.maximum.reduceat(np.abs(M.data), M.indptr[:-1][filled])
    return largest


def column_norms(M: Matrix) -> Vector:
    if isinstance(M, np.ndarray):
        return np.asarray(np.sqrt(np.einsum("ij,ij->j", M, M)))
    return np.sqrt(np.bincount(M.indices, M.data**2, minlength=M.shape[1]), dtype=np.float64)


def triplets(M: Matrix) -> tuple[Indices, Indices, Vector]:
    """Return the row, column and value of each nonzero entry, row by row."""
    if isinstance(M, np.ndarray):
        rows, columns = np.nonzero(M)
        return rows, columns, M[rows, columns]
    return np.repeat(np.arange(M.shape[0]), np.diff(M.indptr)), M.indices.astype(np.intp), M.data


def reciprocal(values: Vector, otherwise: float = 1.0) -> Vector:
    """Return 1/values, and `otherwise` in place of a division by zero."""
    result = np.full(len(values), otherwise)
    np.divide(1.0, values, out=result, where=np.abs(values) > 1e-300)
    return result


def scatter(values: Vector, positions: Indices | Mask, length: int) -> Vector:
    """Return a vector of zeros with `values` at `positions`."""
    result = np.zeros(length)
    result[positions] = values
    return result


def largest(values: Vector) -> float:
    """Return the largest magnitude, and 0 for an empty vector."""
    return float(np.abs(values).max(initial=0.0))
