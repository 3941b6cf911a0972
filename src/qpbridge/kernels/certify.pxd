from qpbridge.kernels.answer cimport Answer, Cost, Floors
from qpbridge.kernels.job_state cimport Ending, Job, Rules, Scratch
from qpbridge.kernels.views cimport Constraints


cdef void fit_transposed_times(const Job* job, const double* y, double* out) noexcept nogil
cdef double mean_bound(const Constraints* c) noexcept nogil
cdef bint loses_digits(const Job* job, const Rules* rules, const double* x) noexcept nogil
cdef bint certify(
    Job* job, const Rules* rules, bint pivoted, const double* q, double* x, const Scratch* s
) noexcept nogil
cdef Answer parts(const Job* job, const double* x) noexcept nogil
cdef bint is_optimal(
    Job* job, const Rules* rules, bint exact, const double* q, const double* x, const Scratch* s
) noexcept nogil
cdef bint accepts(
    Job* job, const Rules* rules, const double* x, const Cost* cost, const Floors* floors,
    double* work,
) noexcept nogil
cdef Ending proves_infeasible(
    const Job* job, double* out, double size, double* sizes, double* work
) noexcept nogil
cdef Ending refutes(Job* job, double* out, const Scratch* s) noexcept nogil
