from qpbridge.kernels.optimality cimport Errors
from qpbridge.kernels.pivoting cimport Pivoting
from qpbridge.kernels.views cimport Constraints, Matrix
from qpbridge.kernels.working_set cimport Solver


cdef struct Rules:
    bint may_close  # use a closed form where one applies
    bint may_iterate
    bint exact  # correct a fit against C in twice the precision, even if well conditioned
    double least_pivot
    double tol
    double caller_tol
    double abs_tol
    long max_iter


cdef struct Job:
    # The data, which the caller points at.
    Constraints c
    Matrix objective  # P, or C
    const double* vector  # q, or d
    bint is_fit
    # The Hessian and its factor, which jobs may share.
    const double* hessian
    const double* R
    const double* columns  # C', where products with a tall, narrow C are faster that way; or NULL
    double pivot
    double condition
    # The method's state, which the next solve starts from.
    Solver solver
    Pivoting pivoting
    bint warm
    bint forget  # keep only what does not depend on the last answer
    double* work
    # The result.
    bint closed
    long iterations
    double value
    double error
    Errors errors


cdef size_t factor_size(const Job* job) noexcept nogil
cdef size_t work_size(const Job* job) noexcept nogil
cdef void factor(Job* job, double* storage) noexcept nogil
cdef int solve(Job* job, const Rules* rules, const double* guess, double* out) except -1 nogil
