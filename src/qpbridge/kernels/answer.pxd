# What the kernels of the check are given.

from libc.float cimport DBL_EPSILON

from qpbridge.kernels.views cimport Matrix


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
    # What an error is compared with where its own terms vanish. Each array may be NULL.
    const double* x
    const double* G
    const double* A
    const double* cones
    const double* gradient
    double cost


cdef inline double floor_at(const double* floor, int i) noexcept nogil:
    return 0.0 if floor == NULL else floor[i]


cdef inline double ratio(double error, double size) noexcept nogil:
    return 0.0 if error == 0.0 else error / size


cdef inline double beyond_rounding(double error, double size) noexcept nogil:
    """Take off what rounding explains: in x, in data that was itself computed, and in the sum."""
    return max(error - 8.0 * DBL_EPSILON * size, 0.0)
