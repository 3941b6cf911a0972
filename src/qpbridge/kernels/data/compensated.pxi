"""Sums of matrix products in twice the working precision, portably.

Each sum is a pair (high, low). The rounding error of every product and addition is computed
exactly and collected in `low`, as in the Dot2 algorithm of Ogita, Rump and Oishi.
"""


cdef void accumulate(
    const Matrix* M, const double* x, bint transposed, double* high, double* low
) noexcept nogil:
    """Add Mx, or M'x, to the pairs (high, low)."""
    cdef Py_ssize_t i, j, k
    cdef double total, lost
    for i in range(M.rows):
        if not transposed:
            total, lost = high[i], low[i]
            for k in range(first_of(M, i), last_of(M, i)):
                add_product(&total, &lost, value_of(M, i, k), x[column_of(M, k)])
            high[i], low[i] = total, lost
        elif x[i] != 0.0:
            for k in range(first_of(M, i), last_of(M, i)):
                j = column_of(M, k)
                add_product(high + j, low + j, value_of(M, i, k), x[i])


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
            add_product(high + i, low + i, x[i], 1.0)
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
