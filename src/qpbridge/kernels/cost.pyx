"""The value and gradient of a quadratic cost, and the sizes of their terms."""

from libc.math cimport fabs

from qpbridge.kernels.compensated cimport accumulate, add_product
from qpbridge.kernels.views cimport data, new_vector, row_dot, view_matrix, view_vector


cdef void quadratic_cost(
    const Matrix* P, const double* q, const double* x, Cost* out
) noexcept nogil:
    cdef double Px, curved = 0.0, linear = 0.0, linear_terms = 0.0
    cdef int j
    for j in range(P.rows):
        Px = row_dot(P, j, x, out.terms + j)
        out.gradient[j] = Px + q[j]
        out.terms[j] += fabs(q[j])
        curved += Px * x[j]
        linear += q[j] * x[j]
        linear_terms += fabs(q[j] * x[j])
    out.value = 0.5 * curved + linear
    out.size = fabs(curved) + linear_terms


cdef void exact_quadratic_cost(
    const Matrix* P, const double* q, const double* x, double constant, Cost* out, double* low
) noexcept nogil:
    """The same with sums in twice the precision, for terms that cancel. `low` has n entries."""
    cdef double twice = 2.0 * constant, error = 0.0, curved = 0.0, linear_terms = 0.0
    cdef int j
    for j in range(P.rows):
        row_dot(P, j, x, out.terms + j)
        out.terms[j] += fabs(q[j])
        out.gradient[j], low[j] = q[j], 0.0
    accumulate(P, x, False, out.gradient, low)
    for j in range(P.rows):
        add_product(&twice, &error, x[j], out.gradient[j])
        add_product(&twice, &error, x[j], q[j])
        error += x[j] * low[j]
        out.gradient[j] += low[j]
        curved += (out.gradient[j] - q[j]) * x[j]
        linear_terms += fabs(q[j] * x[j])
    out.value = 0.5 * (twice + error)
    out.size = fabs(curved) + linear_terms


def quadratic(P, q, double constant, x):
    """Return the value, size, gradient and gradient terms of ½x'Px + q'x + constant."""
    cdef Matrix M
    cdef Cost cost
    view_matrix(P, &M)
    gradient, terms = new_vector(M.rows), new_vector(M.rows)
    cost.gradient, cost.terms = data(gradient), data(terms)
    view_vector(x, M.cols)
    low = new_vector(M.rows)
    exact_quadratic_cost(
        &M, view_vector(q, M.rows), view_vector(x, M.rows), constant, &cost, data(low)
    )
    return cost.value, cost.size, gradient, terms
