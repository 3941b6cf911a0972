"""An updated QR factorisation: the working set of the active-set methods."""

from libc.math cimport hypot
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemv, dnrm2, drot, dtrsv

cdef int ONE = 1

# Gram-Schmidt is repeated when it leaves less than this share of a vector, which keeps Q
# orthogonal to rounding (the criterion of Daniel, Gragg, Kaufman and Stewart).
cdef double REORTHOGONALISE_BELOW = 0.5


cdef size_t basis_work(int length, int capacity) noexcept nogil:
    return (<size_t> length + capacity + 1) * capacity


cdef void basis_start(Basis* B, int length, int capacity, double* work) noexcept nogil:
    B.length, B.capacity, B.count = length, capacity, 0
    B.Q = work
    B.T = B.Q + <size_t> length * capacity
    B.scratch = B.T + <size_t> capacity * capacity


cdef void coordinates(const Basis* B, const double* vector, double* out) noexcept nogil:
    """out = Q'vector."""
    cdef int m = B.length, k = B.count
    cdef double one = 1.0, zero = 0.0
    if k:
        dgemv(b"T", &m, &k, &one, B.Q, &m, <double*> vector, &ONE, &zero, out, &ONE)


cdef void subtract(const Basis* B, const double* weights, double* vector) noexcept nogil:
    """vector -= Q weights."""
    cdef int m = B.length, k = B.count
    cdef double one = 1.0, minus = -1.0
    if k:
        dgemv(b"N", &m, &k, &minus, B.Q, &m, <double*> weights, &ONE, &one, vector, &ONE)


cdef double split(const Basis* B, double* vector, double* inside) noexcept nogil:
    """Split a vector of unit length into Q inside and a rest. Keep the rest; return its norm."""
    cdef int i, m = B.length
    coordinates(B, vector, inside)
    subtract(B, inside, vector)
    cdef double norm = dnrm2(&m, vector, &ONE)
    if norm < REORTHOGONALISE_BELOW:
        coordinates(B, vector, B.scratch)
        subtract(B, B.scratch, vector)
        for i in range(B.count):
            inside[i] += B.scratch[i]
        norm = dnrm2(&m, vector, &ONE)
    return norm


cdef void solve_triangle(const Basis* B, double* vector, bint transposed) noexcept nogil:
    cdef int k = B.count, stride = B.capacity
    cdef char* form = <char*> b"T" if transposed else <char*> b"N"
    if k:
        dtrsv(b"U", form, b"N", &k, B.T, &stride, vector, &ONE)


cdef void append(Basis* B, const double* outside, double norm, const double* inside) noexcept nogil:
    """Add the column that `split` took apart."""
    cdef double* q = B.Q + <size_t> B.count * B.length
    cdef double* t = B.T + <size_t> B.count * B.capacity
    cdef int i
    for i in range(B.length):
        q[i] = outside[i] / norm
    memcpy(t, inside, B.count * sizeof(double))
    t[B.count] = norm
    B.count += 1


cdef void remove(Basis* B, int position) noexcept nogil:
    """Drop a column, and make T triangular again by Givens rotations."""
    cdef int j, rest, m = B.length, stride = B.capacity
    cdef double cosine, sine, radius
    cdef double* t
    B.count -= 1
    for j in range(position, B.count):
        t = B.T + <size_t> j * stride
        memcpy(t, t + stride, (j + 2) * sizeof(double))
    for j in range(position, B.count):
        t = B.T + <size_t> j * stride + j
        radius = hypot(t[0], t[1])
        cosine, sine = t[0] / radius, t[1] / radius
        rest = B.count - j
        drot(&rest, t, &stride, t + 1, &stride, &cosine, &sine)
        drot(&m, B.Q + <size_t> j * m, &ONE, B.Q + <size_t> (j + 1) * m, &ONE, &cosine, &sine)
