# What the kernels of the check are given.
#
# An answer is one array: x, a multiplier for each constraint, and z_cone. A face is one array too:
# a side (which bound is active) for each constraint, and a `Contact` for each cone.

from libc.float cimport DBL_EPSILON
from libc.string cimport memset


cpdef enum Contact:
    # Where a point lies in a cone.
    INSIDE
    SURFACE
    APEX


cpdef enum:
    BOTH_SIDES = 2  # a side is otherwise 1 at the upper bound, -1 at the lower, or 0


cdef struct Cones:
    Matrix M
    const double* offset
    const int* sizes
    int count
    # As in `RotatedCones`, which alone sets them.
    const int* twins
    const int* signs


cdef struct Data:
    Constraints c
    Cones cones
    Matrix objective  # P, or C with the weights and the ridge folded in
    const double* vector  # q, or d
    double constant
    bint is_fit


cdef struct Answer:
    const double* x
    const double* z
    const double* y
    const double* z_box
    const double* z_cone


cdef struct Cost:
    # The objective at x.
    double value
    double size  # the sum of the magnitudes of its parts, such as x'Px
    double* gradient
    double* terms  # of each component of the gradient
    double* spare  # workspace of n entries
    const double* slope  # q, or NULL for a fit
    const double* hessian  # dense and definite, or NULL
    # Of a fit only.
    double* r  # Cx − d
    double* r_spare  # workspace, as long as r
    double r_terms  # the norm of |C||x| + |d|, or less


cdef struct Floors:
    # The least sizes that errors are divided by, as terms may vanish. The arrays may be NULL.
    const double* G  # also the start of the floors of all constraints
    const double* A
    const double* x
    const double* cones
    const double* gradient
    double cost
    bint fitted  # whether they come from the fitted units, or are only lower bounds on those
    const char* real  # two for each constraint: whether its bounds are more than rounded zeros


cdef inline Py_ssize_t answer_size(const Data* p) noexcept nogil:
    return <Py_ssize_t> p.c.n + count_constraints(&p.c) + p.cones.M.rows


cdef inline Py_ssize_t face_size(const Data* p) noexcept nogil:
    return <Py_ssize_t> count_constraints(&p.c) + p.cones.count


cdef inline Answer parts_of(const Data* p, const double* answer) noexcept nogil:
    cdef const double* z = answer + p.c.n
    return Answer(answer, z, z + p.c.G.rows, z + count_rows(&p.c), z + count_constraints(&p.c))


cdef inline int view_cones(object cones, Cones* out) except -1:
    view_matrix(cones.matrix, &out.M)
    out.count, out.twins = len(cones.sizes), NULL
    out.sizes = view_integers(cones.sizes, out.count)
    out.offset = view_vector(cones.offset, out.M.rows)
    return 0


cdef inline int side_of_entry(const Cones* cones, int k, int head, int entry) noexcept nogil:
    """Return 0 if an entry of a rotated cone's head belongs to u, and 1 if to v."""
    cdef const Matrix* M = &cones.M
    cdef int twin = cones.twins[k], other = entry - first_of(M, head) + first_of(M, twin)
    return value_of(M, head, entry) != cones.signs[k] * value_of(M, twin, other)


cdef inline double side_offset(const Cones* cones, int k, int head, int side) noexcept nogil:
    return cones.offset[head] + (1 - 2 * side) * cones.signs[k] * cones.offset[cones.twins[k]]


cdef inline void clear_vectors(double* const* vectors, int count, size_t length) noexcept nogil:
    cdef int k
    for k in range(count):
        memset(vectors[k], 0, length * sizeof(double))


cdef inline double floor_at(const double* floor, int i) noexcept nogil:
    return 0.0 if floor == NULL else floor[i]


cdef inline double ratio(double error, double size) noexcept nogil:
    return 0.0 if error == 0.0 else error / size


cdef inline double beyond_rounding(double error, double size) noexcept nogil:
    """Subtract the rounding error of x, of data that was itself computed, and of the sum."""
    return max(error - 8.0 * DBL_EPSILON * size, 0.0)


cdef inline bint has_zero_head(const Cones* cones, int head) noexcept nogil:
    """Say whether a cone's right side is zero, which makes it an equality."""
    return cones.offset[head] == 0.0 and row_is_zero(&cones.M, head)
