cimport cython

from qpbridge.kernels.job_state cimport Job, Rules
from qpbridge.kernels.working_set cimport count_constraints


cdef enum:
    VECTORS = 6  # the fields of a job: the cost vector, h, h_lower, b, lb, ub
    FIELDS = 9  # then the objective's matrix, G, A


cdef enum:
    BY_ITERATION = 1
    BY_CLOSED_FORM


cdef struct Facts:
    # What is known of one answer. All are doubles, so that a batch keeps them in one array.
    double state  # 0 for an item to solve, negative to pass over, and then how it was solved
    double value
    double iterations
    double error
    double primal
    double dual
    double gap


@cython.final
cdef class Options:
    cdef Rules rules


@cython.final
cdef class Result:
    cdef readonly object x, answer
    cdef readonly Facts facts
    cdef readonly bint infeasible, refined, singular, closed, sparse
    cdef readonly (double, double, double) raw


cdef class Executor:
    cdef Job base
    cdef Job job
    cdef Rules rules
    cdef object owner, copies
    cdef readonly dict positions
    cdef double infinite_from
    cdef Py_ssize_t longest
    cdef bint busy
    cdef readonly bint usable

    cdef int hold(self, problem, matrix, vector, bint is_fit) except -1
    cdef int run(self, double* out) except -1 nogil
    cdef bint take(self, int k, value) noexcept


cdef inline Py_ssize_t answer_size(const Job* job) noexcept nogil:
    return job.c.n + count_constraints(&job.c)


cdef int load(Job* job, problem, matrix, vector, bint is_fit) except -1
cdef Result report(const Job* job, answer, int ending)
cdef int copy_point(const Job* job, point, double* out) except -1
