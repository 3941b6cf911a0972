# What the kernels of the check are given.

from libc.float cimport DBL_EPSILON
from libc.string cimport memset

from qpbridge.kernels.views cimport Constraints, Matrix, view_integers, view_matrix, view_vector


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


cdef inline int view_cones(object cones, Cones* out) except -1:
    view_matrix(cones.matrix, &out.M)
    out.count = len(cones.sizes)
    out.sizes = view_integers(cones.sizes, out.count)
    out.offset = view_vector(cones.offset, out.M.rows)
    return 0


cdef inline int view_answer(
    object point, const Constraints* c, const Cones* k, Answer* out
) except -1:
    out.x = view_vector(point.x, c.n)
    out.y = view_vector(point.y, c.A.rows)
    out.z = view_vector(point.z, c.G.rows)
    out.z_box = view_vector(point.z_box, c.n)
    out.z_cone = view_vector(point.z_cone, k.M.rows)
    return 0


cdef inline int view_cost(object cost, int n, Cost* out) except -1:
    out.size, out.hessian = cost.size, NULL
    out.gradient = <double*> view_vector(cost.gradient, n)
    out.terms = <double*> view_vector(cost.terms, n)
    return 0


cdef inline int view_floors(
    object floors, const Constraints* c, const Cones* k, Floors* out
) except -1:
    memset(out, 0, sizeof(Floors))
    if floors is not None:
        out.x = view_vector(floors.x, c.n)
        out.G = view_vector(floors.G, c.G.rows)
        out.A = view_vector(floors.A, c.A.rows)
        out.cones = view_vector(floors.cones, k.count)
        out.gradient = view_vector(floors.gradient, c.n)
        out.cost = floors.cost
    return 0


cdef inline double floor_at(const double* floor, int i) noexcept nogil:
    return 0.0 if floor == NULL else floor[i]


cdef inline double ratio(double error, double size) noexcept nogil:
    return 0.0 if error == 0.0 else error / size


cdef inline double beyond_rounding(double error, double size) noexcept nogil:
    """Take off what rounding explains: in x, in data that was itself computed, and in the sum."""
    return max(error - 8.0 * DBL_EPSILON * size, 0.0)
