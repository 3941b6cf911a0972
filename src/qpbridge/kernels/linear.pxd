# Dense operations on row-major matrices: plain loops for small sizes, BLAS for the rest.
# A BLAS call costs some hundred nanoseconds, and the triangular ones take a global lock.

from libc.math cimport sqrt
from scipy.linalg.cython_blas cimport daxpy, ddot, dgemv, dnrm2, dsyrk, dtrmv, dtrsv


cdef extern from *:
    """
    #define QPB_CLONED_VOID void
    #if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 8
    #undef QPB_CLONED_VOID
    #define QPB_CLONED_VOID __attribute__((target_clones("fma", "default"), flatten)) void
    #endif
    """
    # A function of this type is also compiled for processors with AVX and FMA, and the loader picks
    # one of the two. They give the same bits.
    ctypedef void cloned_void "QPB_CLONED_VOID"


cdef enum:
    SMALL_ORDER = 24
    SMALL_ENTRIES = 1024


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef double even = 0.0, odd = 0.0
    cdef int one = 1, count = n
    cdef Py_ssize_t j
    if n > 4 * SMALL_ORDER:
        return ddot(&count, <double*> a, &one, <double*> b, &one)
    for j in range(0, n - 1, 2):
        even += a[j] * b[j]
        odd += a[j + 1] * b[j + 1]
    return even + odd + (a[n - 1] * b[n - 1] if n & 1 else 0.0)


cdef inline void add_scaled(
    double weight, const double* a, double* out, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        out[j] += weight * a[j]


cdef inline void add_long(double weight, const double* a, double* out, int n) noexcept nogil:
    """`add_scaled`, for hundreds of entries."""
    cdef int one = 1
    daxpy(&n, &weight, <double*> a, &one, out, &one)


cdef inline double norm(const double* a, int n) noexcept nogil:
    cdef int one = 1
    cdef double squares = dot(a, a, n)
    return sqrt(squares) if 1e-280 < squares < 1e280 else dnrm2(&n, <double*> a, &one)


cdef inline cloned_void small_times(
    const double* M, Py_ssize_t rows, Py_ssize_t cols, const double* x, double* out
) noexcept nogil:
    cdef double[8] sums
    cdef double total
    cdef Py_ssize_t i, j, k, whole = cols - cols % 8
    for i in range(rows):
        total = 0.0
        if whole:
            for k in range(8):
                sums[k] = M[k] * x[k]
            for j in range(8, whole, 8):
                for k in range(8):
                    sums[k] += M[j + k] * x[j + k]
            for k in range(4):
                sums[k] += sums[k + 4]
            total = (sums[0] + sums[2]) + (sums[1] + sums[3])
        for j in range(whole, cols):
            total += M[j] * x[j]
        out[i], M = total, M + cols


cdef inline cloned_void add_small_transposed_times(
    const double* M, Py_ssize_t rows, Py_ssize_t cols, double weight, const double* y, double* out
) noexcept nogil:
    cdef double[8] sums
    cdef Py_ssize_t i, j, k, whole = cols - cols % 8
    for j in range(0, whole, 8):
        for k in range(8):
            sums[k] = 0.0
        for i in range(rows):
            for k in range(8):
                sums[k] += y[i] * M[i * cols + j + k]
        for k in range(8):
            out[j + k] += weight * sums[k]
    for j in range(whole, cols):
        sums[0] = 0.0
        for i in range(rows):
            sums[0] += y[i] * M[i * cols + j]
        out[j] += weight * sums[0]


cdef inline void times(
    const double* M, int rows, int cols, const double* x, double* out
) noexcept nogil:
    """out = Mx."""
    cdef int one = 1
    cdef double unit = 1.0, zero = 0.0
    if <size_t> rows * cols > SMALL_ENTRIES:
        dgemv(b"T", &cols, &rows, &unit, <double*> M, &cols, <double*> x, &one, &zero, out, &one)
    elif rows:
        small_times(M, rows, cols, x, out)


cdef inline void add_transposed_times(
    const double* M, int rows, int cols, double weight, const double* y, double* out
) noexcept nogil:
    """out += weight M'y."""
    cdef int one = 1
    cdef double unit = 1.0
    if <size_t> rows * cols > SMALL_ENTRIES:
        dgemv(b"N", &cols, &rows, &weight, <double*> M, &cols, <double*> y, &one, &unit, out, &one)
    elif rows:
        add_small_transposed_times(M, rows, cols, weight, y, out)


cdef inline void gram(const double* M, int rows, int cols, double* out) noexcept nogil:
    """out = M'M."""
    cdef double one = 1.0, zero = 0.0
    cdef size_t i, j
    if cols:
        dsyrk(b"L", b"N", &cols, &rows, &one, <double*> M, &cols, &zero, out, &cols)
    for i in range(<size_t> cols):
        for j in range(i):
            out[i * cols + j] = out[j * cols + i]


cdef inline void upper_times(const double* R, int n, double* x) noexcept nogil:
    """x = Rx."""
    cdef int i, one = 1
    if n > SMALL_ORDER:
        dtrmv(b"L", b"T", b"N", &n, <double*> R, &n, x, &one)
    else:
        for i in range(n):
            x[i] = dot(R + i * n + i, x + i, n - i)


cdef inline void combine_rows(const double* T, int n, bint upper, double* x) noexcept nogil:
    """x = T'x, for a small triangle whose rows are padded with zeros to SMALL_ORDER.

    Unlike the steps of a triangular solve, these sums need not wait for each other.
    """
    cdef double result[SMALL_ORDER]
    cdef double sums[8]
    cdef Py_ssize_t i, j, k
    for j in range(0, n, 8):
        for k in range(8):
            sums[k] = 0.0
        for i in range(0 if upper else j, min(j + 8, n) if upper else n):
            for k in range(8):
                sums[k] += x[i] * T[i * SMALL_ORDER + j + k]
        for k in range(8):
            result[j + k] = sums[k]
    for j in range(n):
        x[j] = result[j]


cdef inline void solve_triangle(
    const double* M, int n, int stride, bint upper, bint transposed, double* x
) noexcept nogil:
    """x = M⁻¹x or M⁻ᵀx, for a triangular M."""
    cdef int i, k, first, count, one = 1
    cdef const double* row
    if n > SMALL_ORDER:  # BLAS reads M as M'
        dtrsv(
            <char*> b"L" if upper else <char*> b"U", <char*> b"N" if transposed else <char*> b"T",
            b"N", &n, <double*> M, &stride, x, &one,
        )
        return
    for k in range(n):
        i = k if upper == transposed else n - 1 - k
        row = M + <size_t> i * stride
        first, count = (i + 1 if upper else 0), (n - 1 - i if upper else i)
        if not transposed:
            x[i] = (x[i] - dot(row + first, x + first, count)) * (1.0 / row[i])
        elif x[i] != 0.0:
            x[i] *= 1.0 / row[i]
            add_scaled(-x[i], row + first, x + first, count)
