cimport cython

from qpbridge.kernels.face_system cimport FaceSystem
from qpbridge.kernels.views cimport Constraints


@cython.final
cdef class SparseActiveSet:
    cdef FaceSystem system
    cdef int n, end, order  # the constraints are the unknowns from n to end
    # All of these are in the system's units.
    cdef double* lower
    cdef double* upper
    cdef double* right  # the bound of each active constraint
    cdef double* u  # the unknowns, or a certificate of infeasibility
    cdef double* step
    cdef double* left
    cdef double* normal
    cdef signed char* side  # of each active constraint
    cdef signed char* start  # the sides to begin with, and 0 for an inactive constraint
    cdef signed char* before  # the same, before a step that may be taken back
    cdef char* implied
    cdef double size  # the largest unknown
    cdef double least_datum
    cdef double floor  # what rounding is relative to, where an equation's own terms vanish
    cdef long long iterations, most_iterations
    cdef double allowance, deadline, next_look
    cdef double tol
    cdef bint laboured  # whether the last refinement needed residuals in twice the precision
    cdef object owners

    cdef void take(self, const Constraints* c, const double* vector) noexcept nogil
    cdef int run(self) except -1 nogil
    cdef void remember(self) noexcept nogil
    cdef void set_side(self, int i, int side) noexcept nogil
    cdef void move_to(self, const signed char* sides) noexcept nogil
    cdef int may_go_on(self) except -1 nogil
    cdef bint minimise(self) noexcept nogil
    cdef void measure(self) noexcept nogil
    cdef double correct(self, const double* right, double* u, bint exact) noexcept nogil
    cdef bint refine(self) noexcept nogil
    cdef int release(self, double noise) noexcept nogil
    cdef int violation(self, int i, bint refined, double* by) noexcept nogil
    cdef int enter(self, int i, int side, double violation) except -1 nogil
    cdef bint take_all(self, bint refined) noexcept nogil
    cdef void refute(self, int i, int side) noexcept nogil
