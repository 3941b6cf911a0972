@cython.final
cdef class Work:
    cdef readonly double spent, left, allowance, time_limit, deadline
    cdef public double run, runs_left
    cdef bint has_factored

    cpdef void allow(self, double runs) noexcept nogil
    cpdef void charge(self, double operations) noexcept nogil
    cpdef bint is_late(self) except -1 nogil
    cdef int restart(self) except -1 nogil
