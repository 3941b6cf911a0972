from libc.stdint cimport uint64_t

from qpbridge.kernels.basis cimport Basis
from qpbridge.kernels.views cimport Constraints


cpdef enum Verdict:
    RUNNING
    SOLVED
    INFEASIBLE
    BROKEN


cdef struct Solver:
    # Constraints are numbered: the rows of A, the rows of G, then the bounds.
    const Constraints* c
    int total
    const double* R  # row-major, upper triangular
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
    # The entering constraint: its column, split, and its expansion in the working set.
    double* column
    double* outside
    double* inside
    double* expansion
    int entering
    double entering_scale
    double threshold  # relative violation that counts
    bint settled
    long iterations
    # Brent's cycle detection on a hash of the working set.
    uint64_t fingerprint
    uint64_t remembered
    long since_remembered
    long remember_for


cdef double cholesky(const double* P, int n, double* R) noexcept nogil
cdef size_t solver_work(const Constraints* c) noexcept nogil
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
cdef Verdict run(Solver* s, long until) noexcept nogil
cdef void finish(Solver* s, Verdict verdict, double* y, double* z, double* z_box) noexcept nogil
