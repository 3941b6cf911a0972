from qpbridge.kernels.working_set cimport Solver, Verdict


cdef Verdict run(Solver* s, long long until) noexcept nogil
