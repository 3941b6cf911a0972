"""The data of a control filter's QP, from Python floats and contiguous float64 arrays."""

from libc.math cimport fabs, isfinite


cdef const double* entries_of_value(value, Py_ssize_t count, double* scratch):
    """Return the entries of a float or a contiguous float64 array, if there are `count`."""
    if isinstance(value, float) or (type(value) is int and abs(value) < 2**53):
        scratch[0] = value
        return scratch if count == 1 else NULL
    if (
        cnp.PyArray_CheckExact(value) and cnp.PyArray_TYPE(value) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(value) and cnp.PyArray_SIZE(value) == count
        and (cnp.PyArray_NDIM(value) < 2 or count == 1)
    ):
        return <const double*> cnp.PyArray_DATA(value)
    return NULL


def filter_rows(Py_ssize_t n, double sign, Lf, Lg, value, alpha, double vanishes):
    """Return a and b of the rows a u <= b, or None if Python must convert or reject the input."""
    cdef double[4] scratch
    cdef cnp.npy_intp[2] shape
    cdef Py_ssize_t i, j, k = cnp.PyArray_SIZE(value) if cnp.PyArray_CheckExact(value) else 1
    if cnp.PyArray_CheckExact(Lg) and cnp.PyArray_NDIM(Lg) == 2:
        if cnp.PyArray_DIM(Lg, 0) != k:
            return None
        Lg = cnp.PyArray_Ravel(Lg, cnp.NPY_CORDER)
    elif k > 1 and n > 1:
        return None
    cdef const double* drift = entries_of_value(Lf, k, &scratch[0])
    cdef const double* slopes = entries_of_value(Lg, k * n, &scratch[1])
    cdef const double* values = entries_of_value(value, k, &scratch[2])
    cdef const double* gain = entries_of_value(alpha, 1, &scratch[3])
    if k == 0 or drift == NULL or slopes == NULL or values == NULL or gain == NULL:
        return None
    shape[0], shape[1] = k, n
    a, b = cnp.PyArray_ZEROS(2, shape, cnp.NPY_DOUBLE, 0), new_vector(k)
    cdef double largest, bound
    for i in range(k):
        bound, largest = -sign * (drift[i] + gain[0] * values[i]), 0.0
        for j in range(n):
            if not (isfinite(slopes[i * n + j]) and isfinite(bound)):
                return None
            largest = max(largest, fabs(slopes[i * n + j]))
        data(b)[i] = bound
        if largest > vanishes * fabs(bound):
            for j in range(n):
                data(a)[i * n + j] = sign * slopes[i * n + j]
    return a, b


def filter_cost(P, u0):
    """Return q and the constant of ½(u − u0)'P(u − u0)."""
    cdef Py_ssize_t n = len(u0)
    cdef const double* u = view_vector(u0, n)
    q = new_vector(n)
    linear.add_transposed_times(view_vector(P, n * n), n, n, -1.0, u, data(q))
    return q, -0.5 * linear.dot(data(q), u, n)
