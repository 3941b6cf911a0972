"""Checked raw views of arrays, and matrix products that also give the size of their terms."""

from time import perf_counter

from scipy.sparse import csr_array

from cpython.exc cimport PyErr_CheckSignals
from libc.limits cimport INT_MAX
from libc.string cimport memcpy


cdef const void* _view(object array, int kind, Py_ssize_t length) except NULL:
    # Kernels run without bounds checks, so this is all that stands between a slip and a crash.
    cdef int found = cnp.PyArray_TYPE(array) if cnp.PyArray_Check(array) else -1
    if not (
        (found == kind or (found >= 0 and cnp.PyArray_EquivTypenums(found, kind)))
        and cnp.PyArray_ISCARRAY_RO(array)
        and cnp.PyArray_SIZE(array) == length
    ):
        raise TypeError(f"a kernel needs a contiguous array of {length} entries, of its own type")
    return cnp.PyArray_DATA(array)


cdef const double* view_vector(object array, Py_ssize_t length) except NULL:
    return <const double*> _view(array, cnp.NPY_DOUBLE, length)


cdef const int* view_integers(object array, Py_ssize_t length) except NULL:
    return <const int*> _view(array, cnp.NPY_INT, length)


cdef signed char* view_signs(object array, Py_ssize_t length) except NULL:
    return <signed char*> _view(array, cnp.NPY_BYTE, length)


cdef int view_matrix(object matrix, Matrix* out) except -1:
    if cnp.PyArray_Check(matrix):
        if cnp.PyArray_NDIM(matrix) != 2:
            raise TypeError("a kernel needs a matrix")
        out.rows = cnp.PyArray_DIM(matrix, 0)
        out.cols = cnp.PyArray_DIM(matrix, 1)
        out.starts = out.columns = NULL
        out.values = view_vector(matrix, <Py_ssize_t> out.rows * out.cols)
    else:
        # SciPy's properties are written in Python, and would cost more than most kernels.
        if type(matrix) is not csr_array and matrix.format != "csr":
            raise TypeError("a kernel needs sparse data by rows")
        out.rows, out.cols = matrix._shape
        out.starts = view_integers(matrix.indptr, out.rows + 1)
        out.columns = view_integers(matrix.indices, out.starts[out.rows])
        out.values = view_vector(matrix.data, out.starts[out.rows])
    return 0


cdef int view_constraints(object problem, Constraints* out) except -1:
    cdef dict fields = problem.__dict__
    view_matrix(fields["G"], &out.G)
    view_matrix(fields["A"], &out.A)
    out.n = out.G.cols
    if out.A.cols != out.n:
        raise TypeError("G and A differ in their number of columns")
    out.h_lower = view_vector(fields["h_lower"], out.G.rows)
    out.h = view_vector(fields["h"], out.G.rows)
    out.b = view_vector(fields["b"], out.A.rows)
    out.lb = view_vector(fields["lb"], out.n)
    out.ub = view_vector(fields["ub"], out.n)
    return 0


cdef int must_stop(double deadline) except -1 nogil:
    """Look for Ctrl-C, and say whether a deadline on the clock of `perf_counter` has passed."""
    with gil:
        PyErr_CheckSignals()
        return perf_counter() >= deadline


cdef cnp.ndarray new_vector(Py_ssize_t length):
    cdef cnp.npy_intp size = length
    return cnp.PyArray_ZEROS(1, &size, cnp.NPY_DOUBLE, 0)


cdef cnp.ndarray new_integers(Py_ssize_t length):
    cdef cnp.npy_intp size = length
    if length > INT_MAX:
        raise OverflowError(f"{length} entries are more than 32-bit indices can count")
    return cnp.PyArray_ZEROS(1, &size, cnp.NPY_INT, 0)


cdef cnp.ndarray new_signs(Py_ssize_t length):
    cdef cnp.npy_intp size = length
    return cnp.PyArray_ZEROS(1, &size, cnp.NPY_BYTE, 0)


cdef cnp.ndarray vector_of(const double* values, Py_ssize_t length):
    """Return a copy."""
    cdef cnp.npy_intp size = length
    cdef cnp.ndarray result = cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)
    memcpy(data(result), values, length * sizeof(double))
    return result


cdef cnp.ndarray new_matrix(Py_ssize_t rows, Py_ssize_t columns):
    cdef cnp.npy_intp[2] shape = [rows, columns]
    return cnp.PyArray_ZEROS(2, shape, cnp.NPY_DOUBLE, 0)


def product(matrix, vector):
    """Return Mx and |M||x|."""
    cdef Matrix M
    view_matrix(matrix, &M)
    cdef const double* x = view_vector(vector, M.cols)
    values, terms = new_vector(M.rows), new_vector(M.rows)
    cdef double* value = data(values)
    cdef double* term = data(terms)
    cdef int i
    with nogil:
        for i in range(M.rows):
            value[i] = row_dot(&M, i, x, term + i)
    return values, terms


def transposed_product(matrix, vector):
    """Return M'y."""
    cdef Matrix M
    view_matrix(matrix, &M)
    cdef const double* y = view_vector(vector, M.rows)
    result = new_vector(M.cols)
    cdef double* out = data(result)
    cdef int i
    with nogil:
        for i in range(M.rows):
            row_add(&M, i, y[i], out)
    return result


def transposed_terms(matrix, vector):
    """Return |M|'|y|."""
    cdef Matrix M
    view_matrix(matrix, &M)
    cdef const double* y = view_vector(vector, M.rows)
    terms = new_vector(M.cols)
    cdef double* term = data(terms)
    cdef int i
    with nogil:
        for i in range(M.rows):
            if y[i] != 0.0:
                row_add_abs(&M, i, fabs(y[i]), term)
    return terms
