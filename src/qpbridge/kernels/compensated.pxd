from qpbridge.kernels.views cimport Matrix


cdef void accumulate(
    const Matrix* M, const double* x, bint transposed, double* high, double* low
) noexcept nogil
