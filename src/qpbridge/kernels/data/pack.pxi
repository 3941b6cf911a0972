"""A problem's rows and bounds, written directly into the arrays that a dense backend takes."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, floor
from libc.string cimport memcpy

# The fractional parts of its multiples are spread evenly, and no two are alike.
cdef double GOLDEN = 0.6180339887498949
# The rounding error of a method that starts from the unconstrained minimiser, as a share of a row's
# terms at that point.
cdef double START_ROUNDING = 200 * DBL_EPSILON


def dense_rows(problem, double widen=0.0, far=None):
    """Return a problem's constraints as dense solvers take them.

    An all-zero row of G gets no bounds; qpbridge judges such rows itself.

    Args:
        problem: Any problem.
        widen: For a method that cycles where more constraints meet than there are variables. The
            bounds of G move outward by 1 to 2 times this share of their size, and no two alike
            (Charnes).
        far: The point that such a method starts from. The bounds also move by the rounding of their
            rows there.

    Returns:
        New arrays M = [A; G], `lower` and `upper`, with lower <= (x, Mx) <= upper.

    Examples:
        >>> import qpbridge as qb
        >>> from qpbridge.extend import dense_rows
        >>> dense_rows(qb.QP(None, [1], G=[[2]], h=6, lb=0))
        (array([[2.]]), array([  0., -inf]), array([inf,  6.]))
    """
    cdef Constraints c
    view_constraints(problem, &c)
    cdef int i, n = c.n, p = c.A.rows, m = c.G.rows
    matrix, lowers, uppers = new_matrix(p + m, n), new_vector(n + p + m), new_vector(n + p + m)
    cdef double* lower = data(lowers)
    cdef double* upper = data(uppers)
    copy_rows(&c.A, data(matrix))
    copy_rows(&c.G, data(matrix) + <size_t> p * n)
    memcpy(lower, c.lb, n * sizeof(double))
    memcpy(upper, c.ub, n * sizeof(double))
    memcpy(lower + n, c.b, p * sizeof(double))
    memcpy(upper + n, c.b, p * sizeof(double))
    lower, upper = lower + n + p, upper + n + p
    for i in range(m):
        lower[i], upper[i] = c.h_lower[i], c.h[i]
        if row_is_zero(&c.G, i):
            lower[i], upper[i] = -INFINITY, INFINITY
    if widen:
        perturb_bounds(
            data(matrix) + <size_t> p * n, m, n, lower, upper, widen, view_vector(far, n)
        )
    return matrix, lowers, uppers


cdef void copy_rows(const Matrix* M, double* out) noexcept nogil:
    cdef int i
    if M.starts == NULL:
        memcpy(out, M.values, <size_t> M.rows * M.cols * sizeof(double))
    else:
        for i in range(M.rows):
            row_add(M, i, 1.0, out + <size_t> i * M.cols)


cdef void perturb_bounds(
    const double* rows, int m, int n, double* lower, double* upper, double widen,
    const double* start,
):
    cdef Matrix G = Matrix(m, n, rows, NULL, NULL)
    lengths = new_vector(m)
    cdef double* length = data(lengths)
    cdef double terms, size, total = 0.0, count = 0.0
    cdef int i
    for i in range(m):
        length[i] = linear.norm(dense_row(&G, i), n)
        size = min(fabs(lower[i]), fabs(upper[i]))
        if 0.0 < size < INFINITY:
            total, count = total + size / length[i], count + 1.0
    # The typical distance of a row from the origin, leaving out those far beyond the mean.
    cdef double typical = total / count if count else 0.0
    total = count = 0.0
    for i in range(m):
        size = min(fabs(lower[i]), fabs(upper[i]))
        if 0.0 < size <= typical * length[i]:
            total, count = total + size / length[i], count + 1.0
    typical = total / count if count else typical
    for i in range(m):
        row_dot(&G, i, start, &terms)
        size = min(fabs(lower[i]), fabs(upper[i]))
        if size < INFINITY:
            size = widen * (size + typical * length[i]) + START_ROUNDING * terms
            size *= 1.0 + (i + 1) * GOLDEN - floor((i + 1) * GOLDEN)
            lower[i], upper[i] = lower[i] - size, upper[i] + size
