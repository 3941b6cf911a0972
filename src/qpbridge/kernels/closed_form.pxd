from qpbridge.kernels.views cimport Constraints
from qpbridge.kernels.working_set cimport Solver, Verdict


cdef bint applies(const Constraints* c) noexcept nogil
cdef Verdict run(Solver* s) noexcept nogil
