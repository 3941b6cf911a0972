cimport cython

from qpbridge.kernels.sparse_lu cimport SparseLU
from qpbridge.kernels.views cimport Constraints, Matrix


cdef inline double times_row(const Matrix* K, int i, const double* u) noexcept nogil:
    cdef double even = 0.0, odd = 0.0
    cdef Py_ssize_t k, first = K.starts[i], last = K.starts[i + 1]
    for k in range(first, last - 1, 2):
        even += K.values[k] * u[K.columns[k]]
        odd += K.values[k + 1] * u[K.columns[k + 1]]
    return even + odd + (K.values[last - 1] * u[K.columns[last - 1]] if (last - first) & 1 else 0.0)


@cython.final
cdef class FaceSystem:
    # The unknowns are x, z_box, z, y and a fit's residuals, and each has a row of K.
    cdef int n
    cdef int constraints_end  # where the residuals begin
    cdef int order
    cdef const double* scale  # an unknown in the caller's units, over that here
    cdef Matrix K
    cdef double shift  # on the diagonal of P, once a face has had a flat direction
    cdef char* active
    cdef double work  # entries touched, which the caller may reset
    cdef int updates  # of the border, since the last factorisation
    cdef bint dropped  # whether the last `refresh` found constraints that depend on others
    cdef bint stale  # whether `active` has changed in a way that needs new factors

    cdef SparseLU factors
    cdef char* factored
    # The constraints whose state differs from that in the factors.
    cdef int count, most
    cdef int* border
    cdef int* place  # of each constraint in the border, or -1
    cdef double* inverse  # of the Schur complement
    # Columns of the border, which stay after their constraint has left it.
    cdef double* columns
    cdef int slots, next_slot
    cdef int* slot  # of each constraint, or -1
    cdef int* owner  # of each slot, or -1
    cdef double* right
    cdef double* small
    cdef object owners, entries, cache, first_sizes
    cdef int first_entries

    cdef int assemble(self, const Constraints* c, const Matrix* objective) except -1
    cdef bint suits_analysis(self)
    cdef bint refresh(self) noexcept nogil
    cdef void switch(self, int i) noexcept nogil
    cdef bint append(self, int i) noexcept nogil
    cdef bint remove(self, int i) noexcept nogil
    cdef const double* column(self, int i) noexcept nogil
    cdef double condition_of(self, int i, const double* u) noexcept nogil
    cdef void onto_face(self, const double* right, double* u) noexcept nogil
    cdef void solve(self, const double* right, double* u) noexcept nogil
    cdef void respond(self, int i, double* u) noexcept nogil
    cdef void residual(
        self, const double* right, const double* u, bint exact, double* out
    ) noexcept nogil
    cdef double curvature(self, const double* u) noexcept nogil
