from qpbridge.kernels.basis cimport Basis
from qpbridge.kernels.cycles cimport Watch
from qpbridge.kernels.views cimport Constraints, Matrix, row_dot
from libc.math cimport fabs


cpdef enum Verdict:
    RUNNING
    SOLVED
    INFEASIBLE
    BROKEN


cdef enum:
    FREE
    WORKING
    IMPLIED  # by the working set, or an all-zero row


cdef enum:
    CANDIDATES = 32


cdef struct Solver:
    # Constraints are numbered: the rows of A, the rows of G, then the bounds.
    const Constraints* c
    int total
    const double* R  # row-major, upper triangular
    const double* inverse  # R⁻¹ and then R⁻ᵀ, each padded to SMALL_ORDER squared; or NULL
    const double* d  # d and q may each be NULL
    const double* q
    double* x
    # The working set. Its columns are ±R⁻ᵀa, brought to unit length.
    Basis basis
    int* member
    double* scale  # column = scale R⁻ᵀa, negative at a lower limit
    double* weight  # the multiplier of each column
    signed char* state  # of each constraint
    double* row_norm  # of each row, measured when it is first violated
    double* values
    double* columns  # those formed so far, each followed by its length; NULL for a large problem
    # The most violated constraints of the last full scan, worst first.
    int candidates[CANDIDATES]
    double distances[CANDIDATES]
    int listed
    int taken
    # The entering constraint: its column, split, and its expansion in the working set.
    double* column
    double* outside
    double* inside
    double* expansion
    int entering
    double entering_scale
    double extent  # the length of Rx, at the last correction
    double threshold  # relative violation that counts
    bint settled
    bint hasty  # leave it to the check to say whether a last correction is needed
    long long iterations
    Watch watch


cdef inline int count_constraints(const Constraints* c) noexcept nogil:
    return c.A.rows + c.G.rows + c.n


cdef inline const Matrix* locate(const Solver* s, int* i) noexcept nogil:
    """Turn a constraint's number into its row, or into its variable with NULL for a matrix."""
    if i[0] < s.c.A.rows:
        return &s.c.A
    i[0] -= s.c.A.rows
    if i[0] < s.c.G.rows:
        return &s.c.G
    i[0] -= s.c.G.rows
    return NULL


cdef inline double limit_of(const Solver* s, int i, double side) noexcept nogil:
    cdef const Matrix* M = locate(s, &i)
    if M == NULL:
        return s.c.ub[i] if side > 0.0 else s.c.lb[i]
    if M == &s.c.G:
        return s.c.h[i] if side > 0.0 else s.c.h_lower[i]
    return s.c.b[i]


cdef inline bint is_equality(const Solver* s, int i) noexcept nogil:
    return limit_of(s, i, 1.0) == limit_of(s, i, -1.0)


cdef inline double excess(const Solver* s, int i, double side, double* terms) noexcept nogil:
    """Return a'x − limit, and put the size of its terms in `terms`."""
    cdef double value, limit = limit_of(s, i, side)
    cdef const Matrix* M = locate(s, &i)
    if M == NULL:
        value = s.x[i]
        terms[0] = fabs(value)
    else:
        value = row_dot(M, i, s.x, terms)
    terms[0] += fabs(limit)
    return value - limit


cdef inline bint is_violated(const Solver* s, int i, double side) noexcept nogil:
    cdef double terms
    cdef double violation = side * excess(s, i, side, &terms)
    return violation > s.threshold * terms


cdef void solve_factor(const Solver* s, double* vector, bint transposed) noexcept nogil
cdef bint load_column(Solver* s, int i, double side) noexcept nogil
cdef double expand(Solver* s) noexcept nogil
cdef bint contradicts(const Solver* s) noexcept nogil
cdef void admit(Solver* s, double norm, double weight) noexcept nogil
cdef bint join(Solver* s, int i, double side) noexcept nogil
cdef void release(Solver* s, int position) noexcept nogil
cdef bint correct(Solver* s, const double* gradient) noexcept nogil
cdef int minimise(Solver* s) noexcept nogil
cdef void settle(Solver* s) noexcept nogil
cdef size_t solver_work(const Constraints* c) noexcept nogil
cdef void clear(Solver* s, const Constraints* c, const double* R, double* work) noexcept nogil
cdef void start(
    Solver* s,
    const Constraints* c,
    const double* R,
    const double* d,
    const double* q,
    const double* guess,
    double* x,
    double* work,
) noexcept nogil
cdef void resume(Solver* s, const double* q, double* x, bint keep) noexcept nogil
cdef void finish(Solver* s, Verdict verdict, double* y, double* z, double* z_box) noexcept nogil
