"""Sums of matrix products in twice the working precision, portably.

Each sum is a pair (high, low). The rounding error of every product and addition is computed
exactly and collected in `low`, as in the Dot2 algorithm of Ogita, Rump and Oishi.
"""


cdef linear.cloned_void add_dense_rows(
    const Matrix* M, const double* x, double* high, double* low
) noexcept nogil:
    cdef Py_ssize_t i, j, k, whole = M.cols - M.cols % 4
    cdef double[4] totals, error_sums  # independent sums, which can be pipelined
    cdef double total, error
    cdef const double* row
    for i in range(M.rows):
        row, total, error = dense_row(M, i), high[i], low[i]
        for k in range(4):
            totals[k] = error_sums[k] = 0.0
        for j in range(0, whole, 4):
            for k in range(4):
                add_product(&totals[k], &error_sums[k], row[j + k], x[j + k])
        for j in range(whole, M.cols):
            add_product(&total, &error, row[j], x[j])
        for k in range(4 if whole else 0):
            add_term(&total, &error, totals[k], error_sums[k])
        high[i], low[i] = total, error


cdef linear.cloned_void add_dense_columns(
    const Matrix* M, const double* y, double* high, double* low
) noexcept nogil:
    cdef Py_ssize_t i, j, n = M.cols
    cdef double weight, total, error
    cdef const double* row
    for i in range(M.rows):
        row, weight = dense_row(M, i), y[i]
        for j in range(n if weight != 0.0 else 0):
            total, error = high[j], low[j]
            add_product(&total, &error, row[j], weight)
            high[j], low[j] = total, error


cdef linear.cloned_void add_sparse(
    const Matrix* M, const double* x, bint transposed, double* high, double* low
) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef double total, error
    for i in range(M.rows):
        if not transposed:
            total, error = high[i], low[i]
            for k in range(M.starts[i], M.starts[i + 1]):
                add_product(&total, &error, M.values[k], x[M.columns[k]])
            high[i], low[i] = total, error
        elif x[i] != 0.0:
            for k in range(M.starts[i], M.starts[i + 1]):
                add_product(high + M.columns[k], low + M.columns[k], M.values[k], x[i])


cdef void accumulate(
    const Matrix* M, const double* x, bint transposed, double* high, double* low
) noexcept nogil:
    """Add Mx, or M'x, to the pairs (high, low)."""
    if M.starts != NULL:
        add_sparse(M, x, transposed, high, low)
    elif transposed:
        add_dense_columns(M, x, high, low)
    else:
        add_dense_rows(M, x, high, low)


def total(vectors, products=(), transposed_products=()):
    """Return the sum of the vectors, of Mx for each (M, x), and of M'y for each (M, y)."""
    cdef Py_ssize_t i, length = len(vectors[0])
    cdef Matrix M
    cdef const double* x
    cdef bint transposed
    result, errors = new_vector(length), new_vector(length)
    cdef double* high = data(result)
    cdef double* low = data(errors)
    for vector in vectors:
        x = view_vector(vector, length)
        for i in range(length):
            add_term(high + i, low + i, x[i], 0.0)
    for transposed, pairs in ((False, products), (True, transposed_products)):
        for matrix, vector in pairs:
            view_matrix(matrix, &M)
            if (M.cols if transposed else M.rows) != length:
                raise TypeError("the terms of a sum differ in length")
            x = view_vector(vector, M.rows if transposed else M.cols)
            with nogil:
                accumulate(&M, x, transposed, high, low)
    for i in range(length):
        high[i] += low[i]
    return result
