from qpbridge.kernels.views cimport Constraints, Matrix


cdef struct Cones:
    Matrix M
    const double* offset
    const int* sizes
    int count


cdef struct Answer:
    const double* x
    const double* y
    const double* z
    const double* z_box
    const double* z_cone


cdef struct Cost:
    # The objective at x.
    double value
    double size  # of its parts, each summed first
    double* gradient
    double* terms  # of each component of the gradient
    const double* hessian  # dense and definite, or NULL


cdef struct Floors:
    # What an error is compared with where its own terms vanish.
    const double* x
    const double* G
    const double* A
    const double* cones
    const double* gradient
    double cost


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


cdef void quadratic_cost(
    const Matrix* P, const double* q, const double* x, Cost* out
) noexcept nogil
cdef double zero_row_margin(const Constraints* c, double* work) noexcept nogil
cdef size_t measure_work(const Constraints* c) noexcept nogil
cdef Errors measure(
    const Constraints* c,
    const Cones* cones,
    const Answer* answer,
    const Cost* cost,
    const Floors* floors,
    double* work,
) noexcept nogil
