cimport cython

from qpbridge.kernels.views cimport Matrix


cdef struct Triangle:
    # By columns, one for each step, without the diagonal. Rows have their numbers in the matrix.
    int* starts
    int* rows
    double* values
    size_t room


@cython.final
cdef class SparseLU:
    cdef int order
    cdef int steps  # the columns that got a pivot
    cdef size_t most_entries
    cdef double dependent
    cdef double work  # of the last factorisation, in entries touched
    cdef Triangle L, U
    cdef const int* sequence
    cdef int* priority  # each row's place in the sequence
    cdef int* pivot_row
    cdef int* pivot_column
    cdef double* reciprocal
    cdef int* step_of  # each row, or -1
    cdef int* searched  # where the search of each column of L may end, or -1 until it is pruned
    cdef int* seen
    cdef int* stack
    cdef int* resume
    cdef int* reached
    cdef int* open_rows
    cdef double* column
    cdef object owners

    cdef int factor(self, const Matrix* K, char* chosen, double shift, int shifted) noexcept nogil
    cdef int search(self, int row, int stamp, int* top, int count) noexcept nogil
    cdef int eliminate(self, int j, int top, int count) noexcept nogil
    cdef void prune(self, int top, int pivot) noexcept nogil
    cdef void solve(self, double* right, double* out) noexcept nogil
    cdef double entries(self) noexcept nogil
