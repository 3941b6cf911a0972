"""Rearranging the rows of dense or sparse matrices, without building a SciPy matrix.

Sparse results are the three arrays of the compressed format, sorted and without zeros.
"""

from libc.math cimport isfinite
from libc.stdlib cimport free
from libc.string cimport memcmp, memcpy


@cython.internal
cdef class Stack:
    """Blocks of rows, one under the other. Rows past the last block are those of the identity."""

    cdef Matrix* blocks
    cdef int count
    cdef int rows
    cdef int cols
    cdef object owners

    def __cinit__(self, blocks):
        cdef int k
        self.owners, self.count = blocks, len(blocks)
        self.blocks = <Matrix*> allocate(self.count * sizeof(Matrix))
        for k in range(self.count):
            view_matrix(blocks[k], self.blocks + k)
            self.rows += self.blocks[k].rows
            if self.blocks[k].cols != self.blocks[0].cols:
                raise ValueError("the blocks differ in their number of columns")
        self.cols = self.blocks[0].cols

    def __dealloc__(self):
        free(self.blocks)

    cdef inline const Matrix* locate(self, int* i) except? NULL:
        cdef int k
        if not 0 <= i[0] < self.rows + self.cols:
            raise IndexError(f"there is no row {i[0]}")
        for k in range(self.count):
            if i[0] < self.blocks[k].rows:
                return self.blocks + k
            i[0] -= self.blocks[k].rows
        return NULL


cdef inline int row_at(const int* chosen, int k) noexcept:
    return k if chosen == NULL else chosen[k]


def gather(blocks, chosen=None, factors=None, *, bint dense):
    """Return the rows `chosen` (int32; by default the first) of some blocks, times factors."""
    cdef Stack stack = Stack(blocks)
    cdef int i, j, k, n = stack.cols, count = stack.rows if factors is None else len(factors)
    count = count if chosen is None else len(chosen)
    cdef const int* which = NULL if chosen is None else view_integers(chosen, count)
    cdef const double* scale = NULL if factors is None else view_vector(factors, count)
    cdef const Matrix* M
    cdef double factor, value
    cdef double* out
    if dense:
        result = new_matrix(count, n)
        for k in range(count):
            i, factor = row_at(which, k), 1.0 if scale == NULL else scale[k]
            M, out = stack.locate(&i), data(result) + <size_t> k * n
            if M == NULL:
                out[i] = factor
            else:
                row_add(M, i, factor, out)
        return result

    cdef size_t entries = 0
    for k in range(count):
        i = row_at(which, k)
        M = stack.locate(&i)
        entries += 1 if M == NULL else row_count(M, i)
    values, columns, starts = new_vector(entries), new_integers(entries), new_integers(count + 1)
    out = data(values)
    cdef int* column = integers(columns)
    cdef int filled = 0
    for k in range(count):
        i, factor = row_at(which, k), 1.0 if scale == NULL else scale[k]
        M = stack.locate(&i)
        if M == NULL:
            out[filled], column[filled] = factor, i
            filled += 1
        elif M.starts == NULL:
            for j in range(n):
                value = dense_row(M, i)[j]
                if value != 0.0:
                    out[filled], column[filled] = factor * value, j
                    filled += 1
        else:
            for j in range(M.starts[i], M.starts[i + 1]):
                out[filled], column[filled] = factor * M.values[j], M.columns[j]
                filled += 1
        integers(starts)[k + 1] = filled
    return values, columns, starts


def transpose(values, columns, starts, int width, bint upper=False):
    """Turn compressed rows into compressed columns, or back. `upper` keeps only that triangle."""
    cdef int i, j, k, count = len(starts) - 1
    cdef const int* first = view_integers(starts, count + 1)
    cdef const int* column = view_integers(columns, first[count])
    cdef const double* value = view_vector(values, first[count])
    new_starts = new_integers(width + 2)
    cdef int* place = integers(new_starts)
    for i in range(count):
        for k in range(first[i], first[i + 1]):
            place[column[k] + 2] += not upper or column[k] >= i
    for j in range(width):
        place[j + 2] += place[j + 1]
    new_values, new_rows = new_vector(place[width + 1]), new_integers(place[width + 1])
    cdef double* out = data(new_values)
    cdef int* row = integers(new_rows)
    for i in range(count):
        for k in range(first[i], first[i + 1]):
            if not upper or column[k] >= i:
                j = column[k] + 1
                out[place[j]], row[place[j]] = value[k], i
                place[j] += 1
    return new_values, new_rows, new_starts[: width + 1].copy()


def without_zeros(values, columns, starts):
    """Return a copy of compressed rows without their explicit zeros."""
    cdef int i, k, filled = 0, count = len(starts) - 1
    cdef const int* first = view_integers(starts, count + 1)
    cdef const int* column = view_integers(columns, first[count])
    cdef const double* value = view_vector(values, first[count])
    for k in range(first[count]):
        filled += value[k] != 0.0
    parts, filled = (new_vector(filled), new_integers(filled), new_integers(count + 1)), 0
    cdef double* new_values = data(parts[0])
    cdef int* new_columns = integers(parts[1])
    cdef int* new_starts = integers(parts[2])
    for i in range(count):
        for k in range(first[i], first[i + 1]):
            if value[k] != 0.0:
                new_values[filled], new_columns[filled], filled = value[k], column[k], filled + 1
        new_starts[i + 1] = filled
    return parts


def spread(all_columns, all_starts, values, columns, starts):
    """Return compressed rows' values in a pattern that contains theirs, or None if it does not."""
    cdef int i, k, place, count = len(starts) - 1
    cdef const int* first = view_integers(starts, count + 1)
    cdef const int* column = view_integers(columns, first[count])
    cdef const double* value = view_vector(values, first[count])
    cdef const int* all_first = view_integers(all_starts, count + 1)
    cdef const int* all_column = view_integers(all_columns, all_first[count])
    result = new_vector(all_first[count])
    cdef double* out = data(result)
    for i in range(count):
        place = all_first[i]
        for k in range(first[i], first[i + 1]):
            while place < all_first[i + 1] and all_column[place] < column[k]:
                place += 1
            if place == all_first[i + 1] or all_column[place] != column[k]:
                return None
            out[place] = value[k]
    return result


def same_bytes(cnp.ndarray left not None, cnp.ndarray right not None):
    cdef size_t size = cnp.PyArray_NBYTES(left)
    return left is right or (
        size == <size_t> cnp.PyArray_NBYTES(right)
        and cnp.PyArray_IS_C_CONTIGUOUS(left) and cnp.PyArray_IS_C_CONTIGUOUS(right)
        and memcmp(cnp.PyArray_DATA(left), cnp.PyArray_DATA(right), size) == 0
    )


def is_canonical(values, columns, starts, int width, bint zeros=False):
    """Say whether CSR arrays are well formed, sorted, finite, and nonzero unless `zeros`."""
    cdef int i, k, count = len(starts) - 1
    cdef const int* first
    cdef const int* column
    cdef const double* value
    try:
        first = view_integers(starts, count + 1)
        column, value = view_integers(columns, first[count]), view_vector(values, first[count])
    except TypeError:
        return False
    for i in range(count):
        if first[0] != 0 or not first[i] <= first[i + 1] <= first[count]:
            return False
        for k in range(first[i], first[i + 1]):
            if not (0 <= column[k] < width and (k == first[i] or column[k] > column[k - 1])):
                return False
            if (value[k] == 0.0 and not zeros) or not isfinite(value[k]):
                return False
    return count > 0


def diagonal_of(matrix):
    cdef Matrix M
    cdef int i
    view_matrix(matrix, &M)
    result = new_vector(min(M.rows, M.cols))
    for i in range(min(M.rows, M.cols)):
        data(result)[i] = diagonal_entry(&M, i)
    return result


def count_nonzeros(matrix):
    cdef Matrix M
    cdef long long count = 0
    cdef int i
    view_matrix(matrix, &M)
    for i in range(M.rows):
        count += row_count(&M, i)
    return count


def zero_columns(matrix):
    """Return a mask of the columns without a nonzero entry, or None if there are none."""
    cdef Matrix M
    view_matrix(matrix, &M)
    seen = new_signs(M.cols)
    cdef signed char* is_seen = view_signs(seen, M.cols)
    cdef int i, k, left = M.cols
    for i in range(M.rows):
        for k in range(first_of(&M, i), last_of(&M, i)):
            if not is_seen[column_of(&M, k)] and value_of(&M, i, k) != 0.0:
                is_seen[column_of(&M, k)], left = True, left - 1
        if not left:
            return None
    return seen == 0


def density(matrix):
    """Return the share of nonzeros. That of a dense matrix comes from some 32 of its rows."""
    cdef Matrix M
    view_matrix(matrix, &M)
    cdef int i, step = 1 + M.rows // 32
    cdef double count = 0.0
    if M.starts != NULL or not (M.rows and M.cols):
        return M.starts[M.rows] / (1.0 * M.rows * M.cols) if M.rows and M.cols else 0.0
    for i in range(1 + (M.rows - 1) // step):
        count += row_count(&M, i * step)
    return count / (1 + (M.rows - 1) // step) / M.cols


def join(*vectors):
    """Like `numpy.concatenate`, in a fifth of the time."""
    cdef Py_ssize_t length, total = 0
    for vector in vectors:
        total += len(vector)
    result, total = new_vector(total), 0
    for vector in vectors:
        length = len(vector)
        memcpy(data(result) + total, view_vector(vector, length), length * sizeof(double))
        total += length
    return result


def gram(matrix):
    """Return M'M, exactly symmetric, and stored as M is."""
    cdef Matrix M
    view_matrix(matrix, &M)
    if M.starts != NULL:
        return sparse_gram(&M, transpose(matrix.data, matrix.indices, matrix.indptr, M.cols))
    result = new_matrix(M.cols, M.cols)
    cdef double* out = data(result)
    with nogil:
        linear.gram(M.values, M.rows, M.cols, out)
    return result


cdef tuple sparse_gram(const Matrix* M, tuple transposed):
    cdef const double* weight = data(transposed[0])
    cdef const int* row = integers(transposed[1])
    cdef const int* first = integers(transposed[2])
    cdef int i, j, k, p, n = M.cols
    cdef Py_ssize_t filled = 0
    places, starts = new_integers(n), new_integers(n + 1)
    cdef int* place = integers(places)
    for j in range(n):
        for p in range(first[j], first[j + 1]):
            for k in range(M.starts[row[p]], M.starts[row[p] + 1]):
                filled, place[M.columns[k]] = filled + (place[M.columns[k]] != j + 1), j + 1
    values, columns, places, filled = new_vector(filled), new_integers(filled), new_integers(n), 0
    cdef double* value = data(values)
    cdef int* column = integers(columns)
    cdef int* start = integers(starts)
    place = integers(places)  # counted from 1
    for j in range(n):  # an entry and its mirror image are summed in the same order
        for p in range(first[j], first[j + 1]):
            for k in range(M.starts[row[p]], M.starts[row[p] + 1]):
                i = M.columns[k]
                if place[i] <= start[j]:
                    column[filled], place[i], filled = i, filled + 1, filled + 1
                value[place[i] - 1] += weight[p] * M.values[k]
        start[j + 1] = filled
    return without_zeros(*transpose(values, columns, starts, n))  # which sorts the rows
