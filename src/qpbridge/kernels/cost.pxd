from qpbridge.kernels.answer cimport Cost
from qpbridge.kernels.views cimport Matrix


cdef void quadratic_cost(
    const Matrix* P, const double* q, const double* x, Cost* out
) noexcept nogil
cdef void exact_quadratic_cost(
    const Matrix* P, const double* q, const double* x, double constant, Cost* out, double* low
) noexcept nogil
