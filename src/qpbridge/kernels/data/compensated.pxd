from libc.math cimport fma


cdef inline void add_product(double* high, double* low, double a, double b) noexcept nogil:
    cdef double term = a * b
    cdef double total = high[0] + term
    cdef double taken = total - high[0]
    low[0] += ((high[0] - (total - taken)) + (term - taken)) + fma(a, b, -term)
    high[0] = total


cdef inline double exact_row_dot(
    const Matrix* M, int i, const double* x, double constant
) noexcept nogil:
    """Return row i of Mx, plus a constant."""
    cdef double low = 0.0
    cdef Py_ssize_t j
    if M.starts == NULL:
        for j in range(M.cols):
            add_product(&constant, &low, dense_row(M, i)[j], x[j])
    else:
        for j in range(M.starts[i], M.starts[i + 1]):
            add_product(&constant, &low, M.values[j], x[M.columns[j]])
    return constant + low


cdef inline double exact_excess(
    const Constraints* c, int k, const double* x, double side
) noexcept nogil:
    """Return a'x minus a constraint's bound."""
    cdef double bound = bound_of(c, k, side)
    cdef const Matrix* M = locate(c, &k)
    return x[k] - bound if M == NULL else exact_row_dot(M, k, x, -bound)


cdef void accumulate(
    const Matrix* M, const double* x, bint transposed, double* high, double* low
) noexcept nogil
