# Dense operations on row-major matrices: plain loops for small sizes, BLAS for the rest.
# A BLAS call costs some hundred nanoseconds, and the triangular ones take a lock.

from libc.math cimport sqrt
from scipy.linalg.cython_blas cimport daxpy, ddot, dgemv, dnrm2, dsyrk, dtrmv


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


cdef extern from *:
    """
    #ifdef __GNUC__
    typedef double qpb_vector __attribute__((vector_size(32), aligned(8), may_alias));
    typedef struct { qpb_vector lanes; } qpb_four;
    #define qpb_add_products(s, a, b) ((s).lanes += *(qpb_vector*) (a) * *(qpb_vector*) (b))
    #else
    typedef struct { double lanes[4]; } qpb_four;
    #define qpb_add_products(s, a, b) for (int k = 0; k < 4; k++) (s).lanes[k] += (a)[k] * (b)[k]
    #endif
    static const qpb_four qpb_zeros = {{0.0, 0.0, 0.0, 0.0}};
    #define qpb_total(s) (((s).lanes[0] + (s).lanes[2]) + ((s).lanes[1] + (s).lanes[3]))
    """
    # Four running sums in one register. With plain loops the compiler adds needless shuffles.
    ctypedef struct Lanes "qpb_four":
        pass
    const Lanes ZEROS "qpb_zeros"
    void add_products "qpb_add_products"(Lanes sums, const double* a, const double* b) nogil
    double total_of "qpb_total"(Lanes sums) nogil


cdef enum:
    SMALL_ORDER = 24
    SMALL_ENTRIES = 4096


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


cdef inline void add_scaled_blas(double weight, const double* a, double* out, int n) noexcept nogil:
    """`add_scaled`, for hundreds of entries."""
    cdef int one = 1
    daxpy(&n, &weight, <double*> a, &one, out, &one)


cdef inline double norm(const double* a, int n) noexcept nogil:
    cdef int one = 1
    cdef double squares = dot(a, a, n)
    return sqrt(squares) if 1e-280 < squares < 1e280 else dnrm2(&n, <double*> a, &one)


cdef inline void four_dots(
    const double* M, Py_ssize_t stride, const double* x, Py_ssize_t count, double* out
) noexcept nogil:
    """out = four rows of M, times x."""
    cdef Lanes a = ZEROS, b = ZEROS, c = ZEROS, d = ZEROS
    cdef Py_ssize_t i, j
    for j in range(0, count - 3, 4):
        add_products(a, M + j, x + j)
        add_products(b, M + stride + j, x + j)
        add_products(c, M + 2 * stride + j, x + j)
        add_products(d, M + 3 * stride + j, x + j)
    out[0], out[1], out[2], out[3] = total_of(a), total_of(b), total_of(c), total_of(d)
    for j in range(count & 3):
        for i in range(4):
            out[i] += M[i * stride + count - 1 - j] * x[count - 1 - j]


cdef inline cloned_void small_times(
    const double* M, Py_ssize_t rows, Py_ssize_t cols, const double* x, double* out
) noexcept nogil:
    cdef Lanes a, b
    cdef Py_ssize_t i, j, whole = cols - cols % 8
    for i in range(0, rows - 3, 4):
        four_dots(M + i * cols, cols, x, cols, out + i)
    for i in range(rows - rows % 4, rows):
        a = b = ZEROS
        for j in range(0, whole, 8):
            add_products(a, M + i * cols + j, x + j)
            add_products(b, M + i * cols + j + 4, x + j + 4)
        out[i] = total_of(a) + total_of(b)
        for j in range(whole, cols):
            out[i] += M[i * cols + j] * x[j]


cdef inline cloned_void add_small_transposed_times(
    const double* M, Py_ssize_t rows, Py_ssize_t cols, double weight, const double* y, double* out
) noexcept nogil:
    cdef double[4] weights
    cdef Py_ssize_t i, k
    for i in range(0, rows - 3, 4):
        for k in range(4):
            weights[k] = -weight * y[i + k]
        subtract_four_rows(M + i * cols, cols, weights, cols, out)
    for i in range(rows - rows % 4, rows):
        add_scaled(weight * y[i], M + i * cols, out, cols)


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

    Unlike the steps of a triangular solve, these sums are independent, so they can be pipelined.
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


cdef inline void subtract_four_rows(
    const double* M, Py_ssize_t stride, const double* weights, Py_ssize_t count, double* out
) noexcept nogil:
    cdef double a = weights[0], b = weights[1], c = weights[2], d = weights[3]
    cdef Py_ssize_t j
    if a != 0.0 or b != 0.0 or c != 0.0 or d != 0.0:
        for j in range(count):
            out[j] -= (
                (a * M[j] + b * M[stride + j]) + (c * M[2 * stride + j] + d * M[3 * stride + j])
            )


cdef inline void solve_block(
    const double* M, Py_ssize_t n, Py_ssize_t stride, bint forward, bint transposed, double* x
) noexcept nogil:
    """Solve with a diagonal block of a triangular matrix, by forward or back substitution."""
    cdef Py_ssize_t i, j, k, step, col_step = stride if transposed else 1
    cdef Py_ssize_t row_step = stride + 1 - col_step
    cdef double value
    for step in range(n):
        i = step if forward else n - 1 - step
        value = x[i]
        for k in range(step):
            j = k if forward else n - 1 - k
            value -= M[i * row_step + j * col_step] * x[j]
        x[i] = value * (1.0 / M[i * (stride + 1)])


cdef inline cloned_void solve_triangle(
    const double* M, Py_ssize_t n, Py_ssize_t stride, bint upper, bint transposed, double* x
) noexcept nogil:
    """x = M⁻¹x or M⁻ᵀx, for a triangular M. dtrsv takes two or three times as long."""
    cdef Py_ssize_t i, k, first, count, odd = n % 4, corner = n - odd if upper else 0
    cdef double[4] dots
    cdef bint forward = upper == transposed
    if not transposed:
        solve_block(M + corner * (stride + 1), odd, stride, forward, False, x + corner)
    for k in range(n // 4):
        i = (0 if upper else odd) + 4 * (k if forward else n // 4 - 1 - k)
        first, count = (i + 4 if upper else 0), (n - 4 - i if upper else i)
        if not transposed:
            four_dots(M + i * stride + first, stride, x + first, count, dots)
            add_scaled(-1.0, dots, x + i, 4)
        if forward:
            solve_block(M + i * (stride + 1), 4, stride, True, transposed, x + i)
        else:
            solve_block(M + i * (stride + 1), 4, stride, False, transposed, x + i)
        if transposed:
            subtract_four_rows(M + i * stride + first, stride, x + i, count, x + first)
    if transposed:
        solve_block(M + corner * (stride + 1), odd, stride, forward, True, x + corner)
