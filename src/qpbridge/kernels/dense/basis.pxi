"""An updated QR factorisation: the working set of the active-set methods."""

from libc.math cimport sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport drot

# Gram-Schmidt is repeated when it leaves less than this share of a vector, which keeps Q
# orthogonal to a few roundings (the criterion of Daniel, Gragg, Kaufman and Stewart).
cdef double REORTHOGONALISE_BELOW = 0.1


cdef struct Basis:
    # The thin factorisation QT of a set of columns that changes one column at a time.
    int length  # of a column
    int capacity
    int count
    double* Q  # orthonormal columns, column-major
    double* T  # upper triangular, column-major with `capacity` rows
    double* scratch


cdef int allocate_basis(Basis* B, int length, int capacity, Workspace* space) except -1 nogil:
    B.length, B.capacity, B.count = length, capacity, 0
    B.Q = take_doubles(space, <size_t> length * capacity)
    B.T = take_doubles(space, <size_t> capacity * capacity)
    B.scratch = take_doubles(space, capacity)
    return 0


cdef void basis_coordinates(const Basis* B, const double* vector, double* out) noexcept nogil:
    """out = Q'vector."""
    linear.times(B.Q, B.count, B.length, vector, out)


cdef void basis_subtract(const Basis* B, const double* weights, double* vector) noexcept nogil:
    """vector -= Q weights."""
    linear.add_transposed_times(B.Q, B.count, B.length, -1.0, weights, vector)


cdef double basis_split(const Basis* B, double* vector, double* inside) noexcept nogil:
    """Orthogonalise a unit vector against Q in place, and return its norm. `inside` gets Q'v."""
    cdef int i, m = B.length
    basis_coordinates(B, vector, inside)
    basis_subtract(B, inside, vector)
    cdef double norm = linear.norm(vector, m)
    if norm < REORTHOGONALISE_BELOW:
        basis_coordinates(B, vector, B.scratch)
        basis_subtract(B, B.scratch, vector)
        for i in range(B.count):
            inside[i] += B.scratch[i]
        norm = linear.norm(vector, m)
    return norm


cdef void basis_solve_triangle(const Basis* B, double* vector, bint transposed) noexcept nogil:
    # T is stored by columns, so by rows it reads as its transpose.
    linear.solve_triangle(B.T, B.count, B.capacity, False, not transposed, vector)


cdef void basis_append(
    Basis* B, const double* outside, double norm, const double* inside
) noexcept nogil:
    """Append a column, given its parts from `basis_split`."""
    cdef double* q = B.Q + <size_t> B.count * B.length
    cdef double* t = B.T + <size_t> B.count * B.capacity
    cdef int i
    cdef double inverse = 1.0 / norm
    for i in range(B.length):
        q[i] = outside[i] * inverse
    memcpy(t, inside, B.count * sizeof(double))
    t[B.count] = norm
    B.count += 1


cdef inline void rotate(
    double* a, double* b, int count, int stride, double cosine, double sine
) noexcept nogil:
    cdef Py_ssize_t i
    if count > 2 * linear.SMALL_ORDER:
        drot(&count, a, &stride, b, &stride, &cosine, &sine)
        return
    for i in range(count):
        a[i * stride], b[i * stride] = (
            cosine * a[i * stride] + sine * b[i * stride],
            cosine * b[i * stride] - sine * a[i * stride],
        )


cdef void basis_remove(Basis* B, int position) noexcept nogil:
    """Drop a column, and make T triangular again by Givens rotations."""
    cdef int j, m = B.length, stride = B.capacity
    cdef double cosine, sine, radius
    cdef double* t
    B.count -= 1
    for j in range(position, B.count):
        t = B.T + <size_t> j * stride
        memcpy(t, t + stride, (j + 2) * sizeof(double))
    for j in range(position, B.count):
        t = B.T + <size_t> j * stride + j
        radius = sqrt(t[0] * t[0] + t[1] * t[1])  # columns have unit length
        cosine, sine = t[0] / radius, t[1] / radius
        rotate(t, t + 1, B.count - j, stride, cosine, sine)
        rotate(B.Q + <size_t> j * m, B.Q + <size_t> (j + 1) * m, m, 1, cosine, sine)
