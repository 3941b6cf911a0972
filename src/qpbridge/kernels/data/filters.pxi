"""The data of a control filter's QP, from plain floats and clean arrays."""

from libc.math cimport fabs, isfinite


cdef const double* numbers(value, Py_ssize_t count, double* room):
    """Return the entries of a float or a clean array, if there are `count` of them."""
    if isinstance(value, float) or (type(value) is int and abs(value) < 2**53):
        room[0] = value
        return room if count == 1 else NULL
    if (
        cnp.PyArray_CheckExact(value) and cnp.PyArray_TYPE(value) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(value) and cnp.PyArray_SIZE(value) == count
        and (cnp.PyArray_NDIM(value) < 2 or count == 1)
    ):
        return <const double*> cnp.PyArray_DATA(value)
    return NULL


def filter_rows(Py_ssize_t n, double sign, Lf, Lg, value, alpha, double vanishes):
    """Return a and b of the rows a u <= b, or None for Python to convert or explain."""
    cdef double[4] room
    cdef cnp.npy_intp[2] shape
    cdef Py_ssize_t i, j, k = cnp.PyArray_SIZE(value) if cnp.PyArray_CheckExact(value) else 1
    if cnp.PyArray_CheckExact(Lg) and cnp.PyArray_NDIM(Lg) == 2:
        if cnp.PyArray_DIM(Lg, 0) != k:
            return None
        Lg = cnp.PyArray_Ravel(Lg, cnp.NPY_CORDER)
    elif k > 1 and n > 1:
        return None
    cdef const double* drift = numbers(Lf, k, &room[0])
    cdef const double* slopes = numbers(Lg, k * n, &room[1])
    cdef const double* values = numbers(value, k, &room[2])
    cdef const double* gain = numbers(alpha, 1, &room[3])
    if k == 0 or drift == NULL or slopes == NULL or values == NULL or gain == NULL:
        return None
    shape[0], shape[1] = k, n
    a, b = cnp.PyArray_ZEROS(2, shape, cnp.NPY_DOUBLE, 0), new_vector(k)
    cdef double largest, limit
    for i in range(k):
        limit, largest = -sign * (drift[i] + gain[0] * values[i]), 0.0
        for j in range(n):
            if not (isfinite(slopes[i * n + j]) and isfinite(limit)):
                return None
            largest = max(largest, fabs(slopes[i * n + j]))
        data(b)[i] = limit
        if largest > vanishes * fabs(limit):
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
