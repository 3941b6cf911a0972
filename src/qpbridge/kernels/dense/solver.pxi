"""The state of the dense active-set method."""

from libc.math cimport fabs


cdef enum:
    FREE
    WORKING
    IMPLIED  # by the working set, or an all-zero row


cdef enum:
    CANDIDATES = 32
    INVERSE_SIZE = 2 * linear.SMALL_ORDER * linear.SMALL_ORDER


cdef struct Solver:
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
    double* scale  # column = scale R⁻ᵀa, negative at a lower bound
    double* weight  # the multiplier of each column
    signed char* state  # of each constraint
    double* row_norm  # of each row, measured when it is first violated
    double* values
    double* columns  # those formed so far, each followed by its length; NULL for a large problem
    # The most violated constraints of the last full scan, worst first.
    int candidates[CANDIDATES]
    double distances[CANDIDATES]
    int listed  # how many there are
    int taken  # how many have been chosen to enter
    # The entering constraint: its column, the part orthogonal to Q, the coordinates in Q, and the
    # coefficients in the working set's columns.
    double* column
    double* outside
    double* inside
    double* expansion
    int entering
    double entering_scale
    double Rx_norm  # the length of Rx, at the last correction
    double threshold  # the tolerance on relative violations
    bint is_corrected  # whether x is the working set's minimiser, without the steps' rounding
    bint skips_correction  # leave it to the check to say whether a last correction is needed
    long long iterations
    CycleDetector cycles


cdef inline double excess(const Solver* s, int i, double side, double* terms) noexcept nogil:
    """Return a'x − bound, and put the size of its terms in `terms`."""
    cdef double bound = bound_of(s.c, i, side), value = value_at(s.c, i, s.x, terms)
    terms[0] += fabs(bound)
    return value - bound


cdef inline bint is_violated(const Solver* s, int i, double side) noexcept nogil:
    cdef double terms
    cdef double violation = side * excess(s, i, side, &terms)
    return violation > s.threshold * terms
