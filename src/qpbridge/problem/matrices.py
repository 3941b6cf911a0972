"""Dense against sparse, settled once.

A matrix is a C-ordered float64 array, or a CSR array with sorted, distinct 32-bit indices and no
stored zeros. Every function here takes either kind and returns one of the two.
"""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from qpbridge.kernels import data as kernel
from qpbridge.kernels.data import frozen as frozen
from qpbridge.kernels.data import transposed_product

Vector: TypeAlias = NDArray[np.float64]
Dense: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Integers: TypeAlias = NDArray[np.int32]  # the indices that kernels take
Sparse: TypeAlias = "sp.csr_array[np.float64, tuple[int, int]]"
Matrix: TypeAlias = "Dense | Sparse"

EPS = float(np.finfo(np.float64).eps)
BYTES_PER_ENTRY = 8

_Value = TypeVar("_Value")


def is_sparse(M: Matrix) -> bool:
    return not isinstance(M, np.ndarray)


def dense(M: Matrix) -> Dense:
    """Return a matrix as a C-ordered array, which may be the matrix itself.

    Args:
        M: A dense or sparse matrix.

    Returns:
        The array.

    Examples:
        >>> import qpbridge as qb
        >>> from qpbridge.extend import dense, hessian
        >>> dense(hessian(qb.QP(None, [1])))
        array([[0.]])
    """
    return np.ascontiguousarray(M if isinstance(M, np.ndarray) else M.toarray())


def sparse(M: object) -> Sparse:
    """Return any matrix in the canonical sparse form. Frozen matrices are in it already."""
    if isinstance(M, sp.csr_array) and not M.data.flags.writeable:
        return M
    if isinstance(M, np.ndarray) and M.dtype == np.float64:
        return from_rows(kernel.gather([np.ascontiguousarray(M)], dense=False), M.shape[1])
    if isinstance(M, sp.csr_array) and kernel.is_canonical(M.data, M.indices, M.indptr, M.shape[1]):
        return M
    result = sp.csr_array(cast("Sparse", M))
    result.sum_duplicates()
    result.eliminate_zeros()
    result.data = np.ascontiguousarray(result.data)
    result.indices = np.ascontiguousarray(result.indices, dtype=np.int32)
    result.indptr = np.ascontiguousarray(result.indptr, dtype=np.int32)
    return result


def from_rows(parts: "kernel.Compressed", columns: int) -> Sparse:
    """Return the matrix of a kernel's arrays."""
    return _holding(_NO_ROWS, parts, (len(parts[2]) - 1, columns))


def _holding(model: _Value, parts: "kernel.Compressed", shape: tuple[int, int]) -> _Value:
    """Make a matrix like `model`. SciPy's constructor checks more than a small solve costs."""
    result = object.__new__(type(model))
    state = vars(result)
    state.update(vars(model), _shape=shape)
    state["data"], state["indices"], state["indptr"] = parts
    return result


_NO_ROWS: Sparse = sp.csr_array((0, 0))
_NO_COLUMNS: "sp.csc_matrix[np.float64]" = sp.csc_matrix((0, 0))
_NO_COLUMNS.has_canonical_format = True  # or solvers would have SciPy test each copy


def canonical(M: object) -> Matrix:
    """Return the result of some arithmetic as a matrix of the same kind."""
    return np.ascontiguousarray(M) if isinstance(M, np.ndarray) else sparse(M)


def like(model: Matrix, M: Matrix) -> Matrix:
    """Return M, stored as `model` is."""
    return sparse(M) if is_sparse(model) else dense(M)


def csc_copy(M: Matrix, *, upper: bool = False) -> "sp.csc_matrix[np.float64]":
    """Return a private, writable copy by columns, which is what sparse solvers take.

    Args:
        M: A dense or sparse matrix.
        upper: Whether to keep only its upper triangle.

    Returns:
        A `csc_matrix` with sorted indices.

    Examples:
        >>> import qpbridge as qb
        >>> from qpbridge.extend import csc_copy
        >>> csc_copy(qb.QP([[2, 1], [1, 3]], None).P, upper=True).data
        array([2., 1., 3.])
    """
    if isinstance(M, np.ndarray):
        parts = kernel.gather([np.ascontiguousarray(M, dtype=float)], dense=False)
    else:
        parts = _parts(sparse(M))
    rows, columns = M.shape
    return from_columns(kernel.transpose(*parts, columns, upper), rows)


def csc_stack(blocks: Sequence[Matrix], signs: Vector | None = None) -> "sp.csc_matrix[np.float64]":
    """Return blocks of a problem's rows, one under the other, as `csc_copy` would.

    Args:
        blocks: Matrices of a problem.
        signs: A factor for each row.

    Returns:
        A `csc_matrix` with sorted indices.

    Examples:
        >>> import qpbridge as qb
        >>> from qpbridge.extend import csc_stack
        >>> problem = qb.QP(None, [1, 1], G=[[1, 2]], h=1, A=[[3, 4]], b=1)
        >>> csc_stack([problem.A, problem.G]).data
        array([3., 1., 4., 2.])
    """
    parts = kernel.gather(blocks, None, signs, dense=False)
    return from_columns(kernel.transpose(*parts, blocks[0].shape[1]), len(parts[2]) - 1)


def from_columns(parts: "kernel.Compressed", rows: int) -> "sp.csc_matrix[np.float64]":
    return _holding(_NO_COLUMNS, parts, (rows, len(parts[2]) - 1))


def _parts(M: Sparse) -> "kernel.Compressed":
    return M.data, M.indices, M.indptr


def zeros(rows: int, columns: int) -> Sparse:
    return from_rows((np.empty(0), np.empty(0, np.int32), np.zeros(rows + 1, np.int32)), columns)


def diagonal(values: Vector) -> Sparse:
    return selection(np.arange(len(values)), len(values), values)


def identity(size: int) -> Sparse:
    return diagonal(np.ones(size))


def selection(chosen: Indices, columns: int, values: Vector | None = None) -> Sparse:
    """Return the rows `chosen` of the identity, times `values`."""
    data = np.ones(len(chosen)) if values is None else np.ascontiguousarray(values, dtype=float)
    parts = (data, chosen.astype(np.int32), np.arange(len(chosen) + 1, dtype=np.int32))
    return from_rows(kernel.without_zeros(*parts), columns)


def plus_diagonal(M: Matrix, values: Vector) -> Matrix:
    if not isinstance(M, np.ndarray):
        return add(M, diagonal(values))
    result = M.copy()
    result.ravel()[:: len(M) + 1] += values
    return result


def over_diagonal(M: Matrix, factors: Vector, *, as_dense: bool) -> Matrix:
    """Return M, perhaps with rows of the identity under it, with each row times its factor."""
    if as_dense:
        return kernel.gather([M], None, factors, dense=True)
    parts = kernel.gather([M], None, factors, dense=False)
    return from_rows(kernel.without_zeros(*parts), M.shape[1])


def stack(blocks: Sequence[Matrix]) -> Matrix:
    """Stack blocks of rows. The result is dense only if every block that has rows is."""
    filled = [block for block in blocks if block.shape[0]] or blocks[:1]
    if len(filled) == 1:
        return filled[0]
    if any(map(is_sparse, filled)):
        parts = kernel.gather([canonical(block) for block in filled], dense=False)
        return from_rows(parts, filled[0].shape[1])
    return np.vstack([dense(block) for block in filled])


def beside(blocks: Sequence[Matrix]) -> Matrix:
    """Join blocks of columns. The result is dense only if every block is."""
    if any(map(is_sparse, blocks)):
        return transpose(stack([transpose(sparse(block)) for block in blocks]))
    return np.hstack([dense(block) for block in blocks])


def widen(M: Matrix, extra: int) -> Sparse:
    """Append columns of zeros."""
    M = sparse(M)
    return from_rows((M.data.copy(), M.indices.copy(), M.indptr.copy()), M.shape[1] + extra)


def transpose(M: Matrix) -> Matrix:
    if isinstance(M, np.ndarray):
        return canonical(M.T)
    return from_rows(kernel.transpose(*_parts(sparse(M)), M.shape[1]), M.shape[0])


def take_rows(M: Matrix, chosen: Indices | Mask | slice) -> Matrix:
    if isinstance(M, np.ndarray):
        return canonical(M[chosen])
    numbers = np.arange(M.shape[0], dtype=np.int32)[chosen].copy()
    return from_rows(kernel.gather([sparse(M)], numbers, dense=False), M.shape[1])


def take_columns(M: Matrix, chosen: Indices | Mask | slice) -> Matrix:
    if isinstance(M, np.ndarray):
        return canonical(M[:, np.arange(M.shape[1])[chosen]])
    return transpose(take_rows(transpose(M), chosen))


def scaled(M: Matrix, rows: Vector | None = None, columns: Vector | None = None) -> Matrix:
    """Return diag(rows) M diag(columns) as a new matrix."""
    M = M.copy() if isinstance(M, np.ndarray) else widen(M, 0)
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
        return kernel.gram(np.ascontiguousarray(M))
    return from_rows(kernel.gram(sparse(M)), M.shape[1])


def symmetric_part(M: Matrix) -> Matrix:
    half = 0.5 * M  # first, so that the sum cannot overflow
    return canonical(half + half.T)


def times(M: Matrix, x: Vector) -> Vector:
    return np.asarray(M @ x)


def transposed_times(M: Matrix, y: Vector) -> Vector:
    if isinstance(M, np.ndarray) and not M.flags.c_contiguous:
        return np.asarray(y @ M)
    return transposed_product(M, np.ascontiguousarray(y, dtype=float))


def row_counts(M: Matrix) -> Indices:
    """Return the number of nonzero entries in each row."""
    if isinstance(M, np.ndarray):
        return np.asarray(np.count_nonzero(M, axis=1), dtype=np.intp)
    return np.subtract(M.indptr[1:], M.indptr[:-1], dtype=np.intp)


def diagonal_of(M: Matrix) -> Vector:
    return M.diagonal().copy() if isinstance(M, np.ndarray) else kernel.diagonal_of(M)


def count(M: Matrix) -> int:
    """Return the number of nonzero entries."""
    if isinstance(M, np.ndarray):
        return kernel.count_nonzeros(np.ascontiguousarray(M))
    return int(M.indptr[-1])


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


def power_of_two(values: Vector) -> Vector:
    """Return the nearest ones, by which scaling is exact."""
    return np.asarray(np.exp2(np.round(np.log2(values))))


def equal(left: object, right: object) -> bool:
    """Say whether two canonical matrices are stored alike, or two other values are the same."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left.shape == right.shape and kernel.same_bytes(left, right)
    if isinstance(left, sp.csr_array) and isinstance(right, sp.csr_array):
        same = kernel.same_bytes(left.data, right.data) and left.shape == right.shape
        return same and equal(left.indices, right.indices) and equal(left.indptr, right.indptr)
    return left is right


def csc_values(
    pattern: "sp.csc_matrix[np.float64]", M: "sp.csc_matrix[np.float64]"
) -> Vector | None:
    """Return a matrix's values at the entries of an earlier one, for a backend's update call.

    Args:
        pattern: The earlier matrix, from `csc_copy` or `csc_stack`.
        M: The new one, made in the same way.

    Returns:
        A value for each entry of the pattern, or None if M has a nonzero outside it.

    Examples:
        >>> import numpy as np
        >>> from qpbridge.extend import csc_copy, csc_values
        >>> csc_values(csc_copy(np.ones((1, 2))), csc_copy(np.array([[0.0, 5.0]])))
        array([0., 5.])
    """
    if pattern.shape != M.shape:
        return None
    return kernel.spread(pattern.indices, pattern.indptr, M.data, M.indices, M.indptr)


def scatter(values: Vector, positions: Indices | Integers | Mask, length: int) -> Vector:
    """Return a vector of zeros with `values` at `positions`."""
    result = np.zeros(length)
    result[positions] = values
    return result


def largest(values: Vector) -> float:
    """Return the largest magnitude, and 0 for an empty vector."""
    return float(np.abs(values).max(initial=0.0))
