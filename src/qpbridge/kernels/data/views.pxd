# Raw views of a problem's arrays. One matrix view covers dense and CSR data, so a kernel is
# written once for both.

from libc.math cimport INFINITY, fabs
from libc.stdint cimport uint64_t


cdef struct Matrix:
    int rows
    int cols
    const double* values
    const int* columns
    const int* starts  # NULL for a dense, row-major matrix


cdef struct Constraints:
    int n
    Matrix G
    Matrix A
    const double* h_lower
    const double* h
    const double* b
    const double* lb
    const double* ub


cdef const double* view_vector(object array, Py_ssize_t length) except NULL
cdef const int* view_integers(object array, Py_ssize_t length) except NULL
cdef int view_matrix(object matrix, Matrix* out) except -1
cdef int view_constraints(object problem, Constraints* out) except -1
cdef signed char* view_signs(object array, Py_ssize_t length) except NULL
cdef int must_stop(double deadline) except -1 nogil
cdef cnp.ndarray new_vector(Py_ssize_t length)
cdef cnp.ndarray new_integers(Py_ssize_t length)
cdef cnp.ndarray new_signs(Py_ssize_t length)
cdef cnp.ndarray vector_of(const double* values, Py_ssize_t length)
cdef cnp.ndarray new_matrix(Py_ssize_t rows, Py_ssize_t columns)


cdef inline long long iterations_per_slice(double work_per_iteration) noexcept nogil:
    """Return how many iterations take some milliseconds: between looks at the clock and Ctrl-C."""
    return 1 + <long long> (2e7 / (work_per_iteration + 1.0))


cdef inline double* data(cnp.ndarray array) noexcept:
    return <double*> cnp.PyArray_DATA(array)


cdef inline int* integers(cnp.ndarray array) noexcept:
    return <int*> cnp.PyArray_DATA(array)


cdef inline const double* dense_row(const Matrix* M, int i) noexcept nogil:
    return M.values + <size_t> i * M.cols


# The entries of row i are numbered from first_of to last_of. Those of a dense row may be zero.
cdef inline int first_of(const Matrix* M, int i) noexcept nogil:
    return 0 if M.starts == NULL else M.starts[i]


cdef inline int last_of(const Matrix* M, int i) noexcept nogil:
    return M.cols if M.starts == NULL else M.starts[i + 1]


cdef inline int column_of(const Matrix* M, int k) noexcept nogil:
    return k if M.starts == NULL else M.columns[k]


cdef inline double value_of(const Matrix* M, int i, int k) noexcept nogil:
    return dense_row(M, i)[k] if M.starts == NULL else M.values[k]


cdef inline double diagonal_entry(const Matrix* M, int j) noexcept nogil:
    cdef int k
    if M.starts == NULL:
        return dense_row(M, j)[j]
    for k in range(M.starts[j], M.starts[j + 1]):
        if M.columns[k] == j:
            return M.values[k]
    return 0.0


cdef inline double row_dot(const Matrix* M, int i, const double* x, double* terms) noexcept nogil:
    """Return row i of Mx, and put row i of |M||x| in `terms`."""
    # Four running sums: without -ffast-math the compiler may not reorder one sum by itself.
    cdef double total[4]
    cdef double size[4]
    cdef double term
    cdef const double* row
    cdef Py_ssize_t j, k, whole
    for k in range(4):
        total[k] = 0.0
        size[k] = 0.0
    if M.starts == NULL:
        row = dense_row(M, i)
        whole = M.cols - M.cols % 4
        for j in range(0, whole, 4):
            for k in range(4):
                term = row[j + k] * x[j + k]
                total[k] += term
                size[k] += fabs(term)
        for j in range(whole, M.cols):
            term = row[j] * x[j]
            total[0] += term
            size[0] += fabs(term)
    else:
        for j in range(M.starts[i], M.starts[i + 1]):
            term = M.values[j] * x[M.columns[j]]
            total[0] += term
            size[0] += fabs(term)
    terms[0] = (size[0] + size[2]) + (size[1] + size[3])
    return (total[0] + total[2]) + (total[1] + total[3])


cdef inline double sparse_dot(const Matrix* M, int i, const double* x) noexcept nogil:
    """Return row i of Mx, for a sparse M."""
    cdef Py_ssize_t k = M.starts[i], last = M.starts[i + 1] - 1
    cdef double even = 0.0, odd = 0.0
    while k < last:
        even += M.values[k] * x[M.columns[k]]
        odd += M.values[k + 1] * x[M.columns[k + 1]]
        k += 2
    return (even + M.values[k] * x[M.columns[k]] if k == last else even) + odd


cdef inline void multiply(const Matrix* M, const double* x, double* out) noexcept nogil:
    """out = Mx."""
    cdef int i
    if M.starts == NULL:
        linear.times(M.values, M.rows, M.cols, x, out)
        return
    for i in range(M.rows):
        out[i] = sparse_dot(M, i, x)


cdef inline void add_transposed(const Matrix* M, const double* y, double* out) noexcept nogil:
    """out += M'y."""
    cdef int i, k
    if M.starts == NULL:
        linear.add_transposed_times(M.values, M.rows, M.cols, 1.0, y, out)
        return
    for i in range(M.rows):
        for k in range(M.starts[i], M.starts[i + 1]):
            out[M.columns[k]] += y[i] * M.values[k]


cdef inline double largest_of(const double* values, Py_ssize_t count) noexcept nogil:
    """Return the largest magnitude, or inf if there is a NaN."""
    cdef double result = 0.0, total = 0.0
    cdef Py_ssize_t i
    for i in range(count):
        result, total = max(result, fabs(values[i])), total + fabs(values[i])
    return result if total == total else INFINITY


cdef inline double reciprocal(double value) noexcept nogil:
    return 1.0 / value if value > 1e-300 else 1.0


cdef inline void row_add(const Matrix* M, int i, double weight, double* out) noexcept nogil:
    """Add `weight` times row i to `out`."""
    cdef const double* row
    cdef Py_ssize_t j
    if M.starts == NULL:
        row = dense_row(M, i)
        for j in range(M.cols):
            out[j] += weight * row[j]
    else:
        for j in range(M.starts[i], M.starts[i + 1]):
            out[M.columns[j]] += weight * M.values[j]


cdef inline void row_add_abs(const Matrix* M, int i, double weight, double* out) noexcept nogil:
    """Add `weight` times the magnitudes of row i to `out`."""
    cdef const double* row
    cdef Py_ssize_t j
    if M.starts == NULL:
        row = dense_row(M, i)
        for j in range(M.cols):
            out[j] += weight * fabs(row[j])
    else:
        for j in range(M.starts[i], M.starts[i + 1]):
            out[M.columns[j]] += weight * fabs(M.values[j])


cdef inline double row_peak(const Matrix* M, int i, const double* weights) noexcept nogil:
    """Return the largest magnitude in row i, with each column times its weight."""
    cdef double peak = 0.0
    cdef Py_ssize_t j
    if M.starts == NULL:
        for j in range(M.cols):
            peak = max(peak, fabs(dense_row(M, i)[j]) * weights[j])
    else:
        for j in range(M.starts[i], M.starts[i + 1]):
            peak = max(peak, fabs(M.values[j]) * weights[M.columns[j]])
    return peak


cdef inline void row_raise(const Matrix* M, int i, double weight, double* out) noexcept nogil:
    """Raise `out` to `weight` times the magnitudes of row i, where those are larger."""
    cdef Py_ssize_t j
    if M.starts == NULL:
        for j in range(M.cols):
            out[j] = max(out[j], weight * fabs(dense_row(M, i)[j]))
    else:
        for j in range(M.starts[i], M.starts[i + 1]):
            out[M.columns[j]] = max(out[M.columns[j]], weight * fabs(M.values[j]))


cdef inline int row_count(const Matrix* M, int i) noexcept nogil:
    """Return the number of nonzero entries in row i."""
    if M.starts != NULL:
        return M.starts[i + 1] - M.starts[i]
    # On the bits, which the compiler can vectorise. The shift drops the sign.
    cdef const uint64_t* bits = <const uint64_t*> dense_row(M, i)
    cdef uint64_t total = 0
    cdef Py_ssize_t j
    for j in range(M.cols):
        total += ((bits[j] << 1 >> 1) + 0x7FFFFFFFFFFFFFFFULL) >> 63
    return total


cdef inline bint row_is_zero(const Matrix* M, int i) noexcept nogil:
    cdef Py_ssize_t j
    cdef Py_ssize_t first = <Py_ssize_t> i * M.cols if M.starts == NULL else M.starts[i]
    cdef Py_ssize_t last = first + M.cols if M.starts == NULL else M.starts[i + 1]
    for j in range(first, last):
        if M.values[j] != 0.0:
            return False
    return True
