cdef struct Pivoting:
    int n
    const double* P
    const double* lb
    const double* ub
    int count  # of free variables
    int* free
    signed char* side  # -1 at the lower bound, 1 at the upper, 0 free
    double* R  # the factor of the free block
    double* step
    long iterations


cdef size_t pivoting_work(int n) noexcept nogil
cdef void start(
    Pivoting* p, int n, const double* P, const double* lb, const double* ub, double* work
) noexcept nogil
cdef bint solve(Pivoting* p, const double* q, double* x, double* gradient) noexcept nogil
cdef void correct(Pivoting* p, const double* gradient, double* x) noexcept nogil
cdef void finish(
    const Pivoting* p, const double* gradient, double* x, double* z_box
) noexcept nogil
