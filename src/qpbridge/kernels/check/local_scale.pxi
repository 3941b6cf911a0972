"""Each variable's local scale: its size once the origin is moved to the answer.

With times near 1.7e9 that are seconds apart, |x| says nothing of the problem's scale. What does is
how far a variable can move before something changes, which is the least of:

- the slack of an inactive constraint, or the radius of an active cone, over its coefficient;
- the bound of an active row, over its coefficient, as the 6 in t₁ − t₀ >= 6;
- the distance over which its curvature balances the multipliers of the active constraints.

Each is taken as a share of |x|, so units do not matter. Distances that are only rounding error are
ignored.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport exp, fabs, isfinite, log, sqrt


cdef struct LocalScale:
    double* shares  # of each variable's size, in (0, 1]
    double typical  # their geometric mean, which none exceeds


cdef struct Distances:
    double* inverse_size  # the reciprocal of the size of each component of stationarity
    double* inverse_distance  # the reciprocal of each variable's distance
    double* active_terms  # the terms of stationarity that come from active constraints
    bint has_scale  # whether any distance was found that does not depend on the origin


cdef inline bint record_distance(
    Distances* s, const Matrix* M, int i, double distance, double size
) noexcept nogil:
    if not (isfinite(distance) and beyond_rounding(distance, size) > 0.0):
        return False
    if distance <= min(ROUNDING_LEVEL * size, SMALL_BOUND):  # an error of the answer
        return False
    row_raise(M, i, 1.0 / distance, s.inverse_distance)
    return True


cdef void constraint_distances(
    Distances* s,
    const Matrix* M,
    int i,
    const double* x,
    double lower,
    double upper,
    double multiplier,
    const Floors* floors,
    int k,
) noexcept nogil:
    """A side is active where it is violated, or its relative multiplier exceeds its slack.

    `k` is the number of the constraint among all.
    """
    cdef double terms, bound, slack, size, weight, floor = floor_at(floors.G, k)
    cdef double value = row_dot(M, i, x, &terms)
    cdef int side
    if terms == 0.0 and multiplier == 0.0:
        return
    for side in range(-1, 2, 2):
        bound = upper if side > 0 else lower
        slack, size = side * (bound - value), terms + fabs(bound) + floor
        weight = (
            side * multiplier * row_peak(M, i, s.inverse_size) if side * multiplier > 0.0 else 0.0
        )
        if lower != upper and slack > weight * size:
            s.has_scale |= record_distance(s, M, i, slack, size)
        elif isfinite(bound):
            if floors.real == NULL or floors.real[2 * <Py_ssize_t> k + (side > 0)]:
                record_distance(s, M, i, fabs(bound), size)
            if weight > 0.0:
                row_add_abs(M, i, fabs(multiplier), s.active_terms)


cdef void cone_distances(
    Distances* s, const Cones* cones, const double* x, const double* z, const double* floors
) noexcept nogil:
    """The slack's smaller spectral value pairs with the multiplier's larger, and vice versa."""
    cdef double value, terms, head, tail, z_tail, size, weight, distance
    cdef int k, i, first, last = 0
    cdef bint inside
    for k in range(cones.count):
        first, last = last, last + cones.sizes[k]
        head = tail = z_tail = weight = 0.0
        size = floor_at(floors, k)
        for i in range(first, last):
            value = row_dot(&cones.M, i, x, &terms) + cones.offset[i]
            size += terms + fabs(cones.offset[i])
            weight = max(weight, row_peak(&cones.M, i, s.inverse_size))
            if i == first:
                head = value
            else:
                tail += value * value
                z_tail += z[i] * z[i]
        tail, z_tail = sqrt(tail), sqrt(z_tail)
        inside = head - tail > (z[first] + z_tail) * weight * size
        distance = head - tail if inside else head + tail
        for i in range(first, last):
            if distance > (z[first] - z_tail) * weight * size:
                s.has_scale |= record_distance(s, &cones.M, i, distance, size)
            if not inside:
                row_add_abs(&cones.M, i, fabs(z[first]), s.active_terms)


cdef void find_local_scale(
    const Constraints* c,
    const Cones* cones,
    const Answer* answer,
    const Cost* cost,
    const Floors* floors,
    const double* dual_terms,
    LocalScale* out,
    double* const* work,
) noexcept nogil:
    """`dual_terms` holds |G|'|z| + |A|'|y| and the same of the cones. `work` has 3 vectors."""
    cdef int i, j, counted = 0, n = c.n
    cdef const double* x = answer.x
    cdef Distances s = Distances(work[0], work[1], work[2], False)
    cdef double size, cancelled, balanced, inverse_distance, logarithms = 0.0, largest = 1.0
    cdef bint curved
    clear_vectors(work, 3, n)
    for j in range(n):
        size = cost.terms[j] + dual_terms[j] + fabs(answer.z_box[j]) + floor_at(floors.gradient, j)
        s.inverse_size[j] = 1.0 / size if size > 0.0 else 0.0

    for i in range(c.G.rows):
        constraint_distances(&s, &c.G, i, x, c.h_lower[i], c.h[i], answer.z[i], floors, i)
    for i in range(c.A.rows):
        constraint_distances(&s, &c.A, i, x, c.b[i], c.b[i], answer.y[i], floors, c.G.rows + i)
    cdef double one = 1.0
    cdef int[2] starts = [0, 1]
    cdef Matrix bound = Matrix(1, n, &one, &j, &starts[0])  # row j of the identity
    for j in range(n):
        constraint_distances(
            &s, &bound, 0, x, c.lb[j], c.ub[j], answer.z_box[j], floors, count_rows(c) + j
        )
    cone_distances(&s, cones, x, answer.z_cone, floors.cones)

    for j in range(n):
        inverse_distance = s.inverse_distance[j] * fabs(x[j])
        cancelled = beyond_rounding(cost.terms[j] - fabs(cost.gradient[j]), cost.terms[j])
        # With no active constraint the gradient is only error. Multipliers may also cancel.
        balanced = min(s.active_terms[j], fabs(cost.gradient[j]))
        curved = cost.slope == NULL or cost.terms[j] > fabs(cost.slope[j])
        if curved and beyond_rounding(balanced, cost.terms[j]) > 0.0:
            inverse_distance, s.has_scale = max(inverse_distance, cancelled / balanced), True
        out.shares[j] = max(1.0 / max(inverse_distance, 1.0), DBL_EPSILON)
        if inverse_distance > 0.0:
            logarithms, counted = logarithms + log(out.shares[j]), counted + 1
        largest = max(largest, fabs(x[j]))
    out.typical = exp(logarithms / max(counted, 1))
    if not s.has_scale:  # the problem has no such distance, so the scale is 1 in the caller's units
        out.typical = max(min(out.typical, 1.0 / largest), DBL_EPSILON)
    for j in range(n):
        out.shares[j] = min(out.shares[j], out.typical)
