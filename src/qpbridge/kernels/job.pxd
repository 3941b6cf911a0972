from qpbridge.kernels.job_state cimport Job, Rules


cdef size_t factor_size(const Job* job) noexcept nogil
cdef size_t work_size(const Job* job) noexcept nogil
cdef void factor(Job* job, double* storage) noexcept nogil
cdef size_t inverse_size() noexcept nogil
cdef void invert(Job* job, double* storage) noexcept nogil
cdef int solve(Job* job, const Rules* rules, const double* guess, double* out) except -1 nogil
cdef void tidy(const Job* job, double* out) noexcept nogil
cdef bint confirm(Job* job, const Rules* rules, double* out) noexcept nogil
cdef int finish(Job* job, const Rules* rules, double* out) except -1 nogil
