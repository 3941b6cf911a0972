"""Copying and scanning of a caller's arrays."""

from scipy.sparse import csr_array

from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport getenv
from libc.string cimport memcpy


cdef cnp.ndarray _from_list(list items):
    cdef cnp.ndarray vector = new_vector(len(items))
    cdef Py_ssize_t i
    for i, item in enumerate(items):
        if not (type(item) is float or (type(item) is int and abs(item) < 1e15)):
            return None
        data(vector)[i] = item
    return frozen(vector) if items else None


cdef cnp.ndarray _copy(object value, int ndim):
    if ndim == 1 and type(value) is list:
        return _from_list(value)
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


cpdef object finite_copy(value, int ndim):
    """Return a read-only copy of a finite float64 array or list, and None for anything else."""
    copy = _copy(value, ndim)
    if copy is None:
        return None
    # Only an exponent of all ones, that of inf and NaN, carries into the sign bit when one is
    # added. Integer arithmetic lets the compiler vectorise the scan.
    cdef const uint64_t* bits = <const uint64_t*> data(copy)
    cdef uint64_t carries = 0
    cdef Py_ssize_t i
    for i in range(cnp.PyArray_SIZE(copy)):
        carries |= (bits[i] & 0x7FF0000000000000ULL) + 0x0010000000000000ULL
    return None if carries >> 63 else copy


cpdef object limit_copy(value, double infinite_from):
    """Like `finite_copy` for a vector of bounds: large entries become infinite, only NaN fails."""
    copy = _copy(value, 1)
    if copy is None:
        return None
    cdef double* bound = data(copy)
    cdef Py_ssize_t i
    for i in range(cnp.PyArray_SIZE(copy)):
        if bound[i] != bound[i]:
            return None
        if fabs(bound[i]) >= infinite_from:
            bound[i] = copysign(INFINITY, bound[i])
    return copy


def frozen(value):
    """Make a vector or a canonical matrix read-only, in place. Other values pass through."""
    if cnp.PyArray_Check(value):
        cnp.PyArray_CLEARFLAGS(value, cnp.NPY_ARRAY_WRITEABLE)
    elif type(value) is csr_array:
        frozen(value.data), frozen(value.indices), frozen(value.indptr)
    return value


cpdef bint is_symmetric(matrix) except -1:
    """Say whether a matrix is equal to its transpose."""
    cdef Matrix M
    view_matrix(matrix, &M)
    if M.rows != M.cols:
        return False
    cdef int i, j, k
    if M.starts == NULL:
        for i in range(M.rows):
            for j in range(i):
                if dense_row(&M, i)[j] != dense_row(&M, j)[i]:
                    return False
        return True
    # A pass over the rows visits the entries of column j in the order in which row j stores them.
    counts = new_integers(M.rows)
    cdef int* count = integers(counts)
    cdef int mirror
    for i in range(M.rows):
        for k in range(M.starts[i], M.starts[i + 1]):
            j = M.columns[k]
            mirror = M.starts[j] + count[j]
            if mirror == M.starts[j + 1] or M.columns[mirror] != i:
                return False
            if M.values[mirror] != M.values[k]:
                return False
            count[j] += 1
    return True


cdef inline object _sized(value, Py_ssize_t length):
    return value if value is not None and cnp.PyArray_DIM(value, 0) == length else None


cdef object _block(value, Py_ssize_t n, none):
    if value is None:
        return none
    copy = finite_copy(value, 2)
    fits = copy is not None and cnp.PyArray_DIM(copy, 1) == n and cnp.PyArray_DIM(copy, 0) > 0
    return copy if fits else None


def take_constraints(
    dict into, Py_ssize_t n, G, h, A, b, lb, ub, h_lower, double infinite_from, absent
):
    """Store the constraints if they are valid float64 arrays of the right shapes. Say if so.

    `absent(n, rows of G)` gives the defaults. Python converts any other input, or raises the error.
    """
    cdef Py_ssize_t m = 0
    if cnp.PyArray_CheckExact(G) and cnp.PyArray_NDIM(G) == 2:
        m = cnp.PyArray_DIM(G, 0)
    if n == 0 or (m > 0) == (h is None and h_lower is None) or (A is None) != (b is None):
        return False
    cdef tuple defaults = absent(n, m)
    G, A = _block(G, n, defaults[0]), _block(A, n, defaults[0])
    if G is None or A is None:
        return False
    b = defaults[1] if b is None else _sized(limit_copy(b, infinite_from), len(A))
    if b is None or not is_clean(b, len(b)):
        return False
    h = defaults[2] if h is None else _sized(limit_copy(h, infinite_from), m)
    h_lower = defaults[3] if h_lower is None else _sized(limit_copy(h_lower, infinite_from), m)
    lb = defaults[4] if lb is None else _bound(lb, n, infinite_from)
    ub = defaults[5] if ub is None else _bound(ub, n, infinite_from)
    if h is None or h_lower is None or lb is None or ub is None:
        return False
    into["n"], into["G"], into["h"], into["h_lower"] = n, G, h, h_lower
    into["A"], into["b"], into["lb"], into["ub"] = A, b, lb, ub
    return True


cdef object _bound(value, Py_ssize_t n, double infinite_from):
    cdef Py_ssize_t i
    cdef double number
    if type(value) is float or (type(value) is int and abs(value) < infinite_from):
        number, value = value, new_vector(n)
        for i in range(n):
            data(value)[i] = number
    return _sized(limit_copy(value, infinite_from), n)


def take_quadratic(dict into, P, q, constant):
    """Like `take_constraints`, for a finite, symmetric float64 P and its q."""
    P, q = finite_copy(P, 2), finite_copy(q, 1)
    if P is None or q is None or type(constant) is not float or constant - constant != 0.0:
        return False
    if not (len(q) == len(P) > 0 and is_symmetric(P)):
        return False
    into["P"], into["q"], into["constant"] = P, q, constant
    into["objective_matrix"] = P
    return True


def take_fit(dict into, C, d, weights, ridge):
    """The same for finite float64 C and d, with a vector of weights or none."""
    d = finite_copy(d, 1)
    if d is None or type(ridge) is not float or not 0.0 <= <double> ridge < INFINITY:
        return False
    cdef Py_ssize_t i
    if weights is not None:
        if (weights := _sized(finite_copy(weights, 1), len(d))) is None:
            return False
        for i in range(len(d)):
            if data(weights)[i] < 0.0:
                return False
    if (C := _sized(finite_copy(C, 2), len(d))) is None or not len(d):
        return False
    into["C"], into["d"], into["weights"], into["ridge"] = C, d, weights, ridge
    return True


def fold_weights(C, d, weights, double ridge, bint dense):
    """Return [W^½C; √ridge I] and [W^½d; 0], for a vector of weights or None."""
    cdef Py_ssize_t i, m = len(d), count = m + (C.shape[1] if ridge > 0.0 else 0)
    cdef const double* given = view_vector(d, m)
    cdef const double* weight = view_vector(d if weights is None else weights, m)
    factors, target = new_vector(count), new_vector(count)
    cdef double* factor = data(factors)
    for i in range(count):
        factor[i] = sqrt(ridge if i >= m else 1.0 if weights is None else weight[i])
        data(target)[i] = factor[i] * given[i] if i < m else 0.0
    rows = gather((C,), None, factors, dense=dense)
    return frozen(rows) if dense else without_zeros(*rows), frozen(target)


def is_point(problem, point):
    """Say whether each part is a contiguous, finite float64 vector of the problem's size."""
    cdef Py_ssize_t n = problem.n
    return (
        is_clean(point.x, n) and is_clean(point.z_box, n) and is_clean(point.y, len(problem.b))
        and is_clean(point.z, len(problem.h)) and is_clean(point.z_cone, len(problem.cones.offset))
    )


cdef bint is_clean(vector, Py_ssize_t length):
    if not (
        cnp.PyArray_CheckExact(vector) and cnp.PyArray_NDIM(vector) == 1
        and cnp.PyArray_TYPE(vector) == cnp.NPY_DOUBLE and cnp.PyArray_ISCARRAY_RO(vector)
        and cnp.PyArray_DIM(vector, 0) == length
    ):
        return False
    cdef Py_ssize_t i
    for i in range(length):
        if not fabs(data(vector)[i]) < INFINITY:
            return False
    return True


def is_set(const char* first, const char* second, const char* third):
    """Say whether one of these environment variables is set, far sooner than `os.environ`."""
    return getenv(first) != NULL or getenv(second) != NULL or getenv(third) != NULL
