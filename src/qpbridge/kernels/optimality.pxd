from qpbridge.kernels.answer cimport Answer, Cones, Cost, Floors
from qpbridge.kernels.views cimport Constraints, Matrix


cdef struct Errors:
    # Relative to their terms.
    double feasibility
    double stationarity
    double complementarity
    double gap
    # Absolute.
    double primal
    double dual
    double duality_gap
    double miss  # the largest violation beyond rounding
    double excess_products  # the sum of |multiplier| times the slack beyond rounding
    # The share of a typical variable's size that is left with the origin at the answer.
    double local_scale


cdef double zero_row_margin(const Constraints* c, double enough, double* work) noexcept nogil
cdef size_t measure_work(const Constraints* c) noexcept nogil
cdef Errors measure(
    const Constraints* c,
    const Cones* cones,
    const Answer* answer,
    const Cost* cost,
    const Floors* floors,
    double enough,
    double* work,
) noexcept nogil
