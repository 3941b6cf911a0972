cdef struct Basis:
    # The thin factorisation QT of a set of columns that changes one column at a time.
    int length  # of a column
    int capacity
    int count
    double* Q  # orthonormal columns, column-major
    double* T  # upper triangular, column-major with `capacity` rows
    double* scratch


cdef size_t basis_work(int length, int capacity) noexcept nogil
cdef void basis_start(Basis* B, int length, int capacity, double* work) noexcept nogil
cdef void coordinates(const Basis* B, const double* vector, double* out) noexcept nogil
cdef void subtract(const Basis* B, const double* weights, double* vector) noexcept nogil
cdef double split(const Basis* B, double* vector, double* inside) noexcept nogil
cdef void solve_triangle(const Basis* B, double* vector, bint transposed) noexcept nogil
cdef void append(Basis* B, const double* outside, double norm, const double* inside) noexcept nogil
cdef void remove(Basis* B, int position) noexcept nogil
