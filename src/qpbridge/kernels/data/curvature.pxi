"""Cholesky factors, and the rank and condition number of matrices whose rank is unambiguous."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dsyrk
from scipy.linalg.cython_lapack cimport dpotrf, dpstrf

# Up to this order, plain loops factor faster than LAPACK.
cdef int UNBLOCKED_ORDER = 32


cdef bint factor_in_place(double* R, int n) noexcept nogil:
    cdef int i, j, info = 0
    cdef double scale
    cdef double* row
    if n > UNBLOCKED_ORDER:
        dpotrf(b"L", &n, R, &n, &info)
        return info == 0
    for i in range(n):
        row = R + i * n
        if not row[i] > 0.0:
            return False
        scale = 1.0 / sqrt(row[i])
        for j in range(i, n):
            row[j] *= scale
        for j in range(i + 1, n):
            linear.add_scaled(-row[j], row + j, R + j * n + j, n - j)
    return True


cdef Factorisation cholesky(
    const double* P, int n, double* R, double* y, double* root
) noexcept nogil:
    """Put R with R'R = P in the upper triangle of `R`. `y` and `root` are scratch, of n entries.

    Pivots alone can miss ill-conditioning. So as in LINPACK, R'y = ±√diag(P) is solved with the
    signs that make y grow, and one step of inverse iteration follows.
    """
    cdef size_t j
    cdef double before = 0.0, after = 0.0, pivot = 1.0
    cdef const double* row
    memcpy(R, P, <size_t> n * n * sizeof(double))
    if not factor_in_place(R, n):
        return Factorisation(0.0, INFINITY)
    memset(y, 0, n * sizeof(double))
    for j in range(<size_t> n):
        row, root[j] = R + j * n, sqrt(P[j * n + j])
        pivot = min(pivot, row[j] * row[j] / P[j * n + j])
        y[j] = (y[j] + copysign(root[j], y[j])) / row[j]
        linear.add_scaled(-y[j], row + j + 1, y + j + 1, n - 1 - j)
        before += y[j] * y[j]
    linear.solve_triangle(R, n, n, True, False, y)
    for j in range(<size_t> n):
        after += y[j] * y[j] * root[j] * root[j]
    return Factorisation(pivot, max(after / before, 1.0 / pivot))


cdef double scaled_norm(const double* P, int n, double* scale, double* sums) noexcept nogil:
    """Return the Frobenius norm of P scaled to a unit diagonal: a bound on its eigenvalues."""
    cdef size_t i, j
    cdef double total = 0.0
    for j in range(<size_t> n):
        scale[j], sums[j] = 1.0 / sqrt(P[j * n + j]), 0.0
    for i in range(<size_t> n):
        for j in range(i):
            sums[j] += (P[i * n + j] * scale[i] * scale[j]) * (P[i * n + j] * scale[i] * scale[j])
    for j in range(<size_t> n):
        total += sums[j]
    return sqrt(1.0 + 2.0 * total)


cdef struct RankWork:
    double* scale
    double* scratch  # twice as long
    int* order


cdef int unambiguous_rank(
    const double* P, int n, double* S, RankWork work, double* least
) noexcept nogil:
    """Return a PSD matrix's rank, or −1 if a pivot is neither clearly positive nor rounding."""
    cdef size_t i, j, p, q
    cdef int rank = 0, info = 0, rest
    cdef double* scale = work.scale
    cdef double one = 1.0, zero = 0.0, rounding = 8.0 * DBL_EPSILON * max(n, 4)
    for j in range(<size_t> n):
        scale[j] = 1.0 / sqrt(P[j * n + j]) if P[j * n + j] > 0.0 else 0.0
    for i in range(<size_t> n):
        if scale[i] == 0.0 and largest_of(P + i * n, n) > 0.0:
            return -1
        for j in range(i, <size_t> n):
            S[i * n + j] = P[i * n + j] * scale[i] * scale[j]
    if largest_of(scale, n) == 0.0:
        return 0
    cdef double tolerance = SURE_PIVOT
    dpstrf(b"L", &n, S, &n, work.order, &rank, &tolerance, work.scratch, &info)
    for i in range(<size_t> rank):
        least[0] = min(least[0], S[i * n + i] * S[i * n + i])
    rest = n - rank
    if rest:  # the Schur complement of the factored part must be zero, to rounding
        dsyrk(b"L", b"N", &rest, &rank, &one, S + rank, &n, &zero, S + <size_t> rank * (n + 1), &n)
    for i in range(rank, <size_t> n):
        for j in range(i, <size_t> n):
            p, q = work.order[i] - 1, work.order[j] - 1
            if not fabs(P[p * n + q] * scale[p] * scale[q] - S[i * n + j]) <= rounding:
                return -1
    return rank


cdef class Measured:
    """`condition` is that of the part that is not singular. `R` is a dense PD matrix's factor."""

    cdef readonly int rank
    cdef readonly double condition
    cdef readonly object R

    def singular(self):
        """Return that of the same matrix with rows and columns of zeros added."""
        cdef Measured out = Measured.__new__(Measured)
        out.rank, out.condition = self.rank, self.condition
        return out


cdef bint measure_block(
    const double* P, int n, int largest, double* R, RankWork work, Measured out
) noexcept:
    cdef double least = 1.0, condition
    cdef int rank = n
    cdef size_t j
    with nogil:
        for j in range(<size_t> n):
            least = least if P[j * n + j] > 0.0 else 0.0
        condition = cholesky(P, n, R, work.scale, work.scratch).condition if least else INFINITY
        least = 1.0
        if condition < INFINITY:
            condition *= scaled_norm(P, n, work.scale, work.scratch)
        if not condition * 8.0 * DBL_EPSILON * max(n, 4) < 1.0:
            rank = unambiguous_rank(P, n, R, work, &least) if n <= largest else -1
            rank, condition = -1 if rank == n else rank, 1.0 / least
    out.rank, out.condition = out.rank + rank, max(out.condition, condition)
    return rank >= 0


def measure_curvature(P, int largest):
    """Return a symmetric matrix's rank and condition, or None if that needs its eigenvalues.

    A sparse one is split into independent blocks, each of order `largest` at most.
    """
    cdef Matrix M
    view_matrix(P, &M)
    cdef int n = M.rows, order = min(n, largest)
    cdef Measured out = Measured.__new__(Measured)
    cdef Workspace space = empty_workspace()
    cdef RankWork work
    try:
        work.scale, work.scratch = take_doubles(&space, n), take_doubles(&space, 2 * <size_t> n)
        work.order = take_integers(&space, n)
        if M.starts != NULL:
            return out if measure_blocks(&M, order, &space, work, out) else None
        R = new_matrix(n, n)
        if not measure_block(M.values, n, largest, data(R), work, out):
            return None
        out.R = R if out.rank == n else None
        return out
    finally:
        free_workspace(&space)


cdef bint measure_blocks(
    const Matrix* M, int largest, Workspace* space, RankWork work, Measured out
) except -1:
    places, members = new_integers(M.rows), new_integers(largest)
    cdef int* place = integers(places)  # counted from 1, within its block
    cdef int* member = integers(members)
    cdef double* block = take_doubles(space, <size_t> largest * largest)
    cdef double* R = take_doubles(space, <size_t> largest * largest)
    cdef int first, count, done, i, k
    for first in range(M.rows):
        if place[first] or M.starts[first] == M.starts[first + 1]:
            continue
        member[0], place[first], count, done = first, 1, 1, 0
        while done < count:
            for k in range(M.starts[member[done]], M.starts[member[done] + 1]):
                if not place[M.columns[k]]:
                    if count == largest:
                        return False
                    member[count], place[M.columns[k]] = M.columns[k], count + 1
                    count += 1
            done += 1
        if count == 1 and M.values[M.starts[first]] > 0.0:
            out.rank, out.condition = out.rank + 1, max(out.condition, 1.0)
            continue
        memset(block, 0, count * count * sizeof(double))
        for i in range(count):
            for k in range(M.starts[member[i]], M.starts[member[i] + 1]):
                block[i * count + place[M.columns[k]] - 1] = M.values[k]
        if not measure_block(block, count, largest, R, work, out):
            return False
    return True


def has_ordinary_diagonal(P):
    """Say whether each diagonal entry is positive, and far from overflow and underflow."""
    cdef Matrix M
    cdef int j
    view_matrix(P, &M)
    for j in range(M.rows):
        if not UNDERFLOWS < diagonal_entry(&M, j) < 1.0 / UNDERFLOWS:
            return False
    return True


def cholesky_factor(P):
    """Return R with R'R = P in its upper triangle, and the smallest relative pivot."""
    cdef int n = len(P)
    cdef const double* values = view_vector(P, <Py_ssize_t> n * n)
    R = new_matrix(n, n)
    cdef double* out = data(R)
    first, second = new_vector(n), new_vector(n)
    cdef double* y = data(first)
    cdef double* root = data(second)
    cdef double pivot
    with nogil:
        pivot = cholesky(values, n, out, y, root).pivot
    return R, pivot


def triangular_inverse(R):
    """Return the inverse of the upper triangle of R."""
    cdef int i, j, n = len(R)
    cdef const double* values = view_vector(R, <Py_ssize_t> n * n)
    result = new_matrix(n, n)
    cdef double* out = data(result)
    cdef double* row
    with nogil:
        for i in reversed(range(n)):
            row = out + <size_t> i * n
            row[i] = 1.0
            for j in range(i + 1, n):
                linear.add_scaled(
                    -values[<size_t> i * n + j], out + <size_t> j * n + j, row + j, n - j
                )
            for j in range(i, n):
                row[j] /= values[<size_t> i * n + i]
    return result
