cdef struct Factorisation:
    double pivot  # the smallest, relative to its diagonal entry; 0 where Cholesky fails
    double condition  # an estimate, with the matrix scaled to a unit diagonal


cdef Factorisation cholesky(
    const double* P, int n, double* R, double* y, double* root
) noexcept nogil
