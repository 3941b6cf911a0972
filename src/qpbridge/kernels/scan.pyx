"""Copying and scanning of a caller's arrays."""

cimport numpy as cnp
from libc.math cimport INFINITY, copysign, fabs
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from qpbridge.kernels.views cimport Matrix, data, dense_row, view_matrix

cnp.import_array()


cdef cnp.ndarray _copy(object value, int ndim):
    if not (
        cnp.PyArray_CheckExact(value)
        and cnp.PyArray_NDIM(value) == ndim
        and cnp.PyArray_TYPE(value) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISNOTSWAPPED(value)
    ):
        return None
    cdef cnp.ndarray copy = cnp.PyArray_EMPTY(ndim, cnp.PyArray_DIMS(value), cnp.NPY_DOUBLE, 0)
    if cnp.PyArray_IS_C_CONTIGUOUS(value):
        memcpy(data(copy), cnp.PyArray_DATA(value), cnp.PyArray_SIZE(copy) * sizeof(double))
    else:
        cnp.PyArray_CopyInto(copy, value)
    cnp.PyArray_CLEARFLAGS(copy, cnp.NPY_ARRAY_WRITEABLE)
    return copy


def finite_copy(value, int ndim):
    """Return a read-only copy of a finite float64 array, and None for anything else."""
    copy = _copy(value, ndim)
    if copy is None:
        return None
    # Only a full exponent, that of inf and NaN, carries into the sign bit when one is added.
    # Integer arithmetic lets the compiler vectorise the scan.
    cdef const uint64_t* bits = <const uint64_t*> data(copy)
    cdef uint64_t carries = 0
    cdef Py_ssize_t i
    for i in range(cnp.PyArray_SIZE(copy)):
        carries |= (bits[i] & 0x7FF0000000000000ULL) + 0x0010000000000000ULL
    return None if carries >> 63 else copy


def limit_copy(value, double infinite_from):
    """Like `finite_copy` for a vector of limits: large entries become infinite, only NaN fails."""
    copy = _copy(value, 1)
    if copy is None:
        return None
    cdef double* limit = data(copy)
    cdef Py_ssize_t i
    for i in range(cnp.PyArray_SIZE(copy)):
        if limit[i] != limit[i]:
            return None
        if fabs(limit[i]) >= infinite_from:
            limit[i] = copysign(INFINITY, limit[i])
    return copy


def is_symmetric(matrix):
    """Say whether a matrix is dense and equal to its transpose."""
    if not cnp.PyArray_Check(matrix):
        return False
    cdef Matrix M
    view_matrix(matrix, &M)
    if M.rows != M.cols:
        return False
    cdef int i, j
    for i in range(M.rows):
        for j in range(i):
            if dense_row(&M, i)[j] != dense_row(&M, j)[i]:
                return False
    return True
