from qpbridge.kernels.optimality cimport Errors
from qpbridge.kernels.pivoting cimport Pivoting
from qpbridge.kernels.views cimport Constraints, Matrix
from qpbridge.kernels.working_set cimport Solver


cdef struct Rules:
    bint may_close  # use a closed form where one applies
    bint may_iterate
    bint exact  # correct a fit against C in twice the precision, even if well conditioned
    double tol  # that an answer must reach here
    double caller_tol
    double abs_tol
    long long max_iter


cdef enum Ending:
    UNCERTIFIED
    OPTIMAL
    INFEASIBLE


cdef struct Job:
    # The data, which the caller points at.
    Constraints c
    Matrix objective  # P, or C
    const double* vector  # q, or d
    bint is_fit
    double deadline  # on the clock of `time.perf_counter`
    bint singular  # P is known to be PSD, with `condition` that of its part that is not singular
    # The Hessian and its factor, which jobs may share. A singular one has `shift` on its diagonal.
    const double* hessian
    const double* R
    const double* shift
    const double* inverse  # as in `Solver`
    const double* columns  # C', where products with a tall, narrow C are faster that way; or NULL
    double pivot
    double condition
    bint usable
    # The method's state, which the next solve starts from.
    Solver solver
    Pivoting pivoting
    bint warm
    bint forget  # keep only what does not depend on the last answer
    double* work
    # The result.
    bint closed
    bint refined
    long long iterations
    double value
    double error
    Errors errors
    Errors raw  # of another backend's answer


cdef struct Scratch:
    double* q
    double* gradient
    double* terms
    double* spare
    double* centre
    double* guess
    double* r
    double* low
    double* measuring
    double* solving
    double* pivoting
