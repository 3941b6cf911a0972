"""Sums of matrix products in twice the working precision, portably.

Each sum is a pair (high, low). The rounding error of every product and addition is computed
exactly and collected in `low`, as in the Dot2 algorithm of Ogita, Rump and Oishi.
"""

from qpbridge.kernels.views cimport Matrix, data, new_vector, view_matrix, view_vector


cdef void accumulate(
    const Matrix* M, const double* x, bint transposed, double* high, double* low
) noexcept nogil:
    cdef Py_ssize_t i, j, k, first, last
    for i in range(M.rows):
        if transposed and x[i] == 0.0:
            continue
        first = i * M.cols if M.starts == NULL else M.starts[i]
        last = first + M.cols if M.starts == NULL else M.starts[i + 1]
        for k in range(first, last):
            j = k - first if M.starts == NULL else M.columns[k]
            if transposed:
                add_product(high + j, low + j, M.values[k], x[i])
            else:
                add_product(high + i, low + i, M.values[k], x[j])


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
