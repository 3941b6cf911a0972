"""The equations of a certificate of infeasibility, summed in twice the precision."""

from libc.math cimport INFINITY, fabs, sqrt


# The bounds must contradict each other, or the cost must fall, by this many times the error in the
# certificate's equations, or rounding. Their terms include the equilibrated units: constraints with
# zero bounds can cancel on a large scale, and rounding in that must not pass for a contradiction.
cdef double LEAST_MARGIN = 64.0
# An inexact certificate only rules out points of bounded size. That size must be this many times
# the one that the bounds themselves suggest.
cdef double EXCLUDED_RADIUS = 1e6
# Polishing (see verify/polish.py) reduces a true certificate's error to rounding. One whose error
# stays above this belongs to a nearby problem, such as one whose nearly parallel rows are parallel.
# Cones are polished only to first order.
cdef double POLISHED = 1e-13, POLISHED_CONES = 1e-10
# A contradiction of this share of its terms is accepted without fitting the units.
cdef double CLEAR_CONTRADICTION = 1e-7


cdef struct Farkas:
    double gain  # minus the multipliers times their bounds
    double size  # the terms of that sum, with those of the rows at the variables' sizes
    double error  # of the worst equation, relative to its terms


cdef struct Sum:
    double high
    double low
    double size


cdef inline void add(Sum* total, double multiplier, double lower, double upper) noexcept nogil:
    if multiplier != 0.0:
        add_product(&total.high, &total.low, multiplier, upper if multiplier > 0.0 else lower)
        total.size += fabs(multiplier * (upper if multiplier > 0.0 else lower))


cdef Farkas measure_farkas(
    const Data* p, const Answer* claim, const double* sizes, double negligible, double* z_box,
    const Scratch* work,
) noexcept nogil:
    """A bound's multiplier cancels its column's residual, unless that is a `negligible` share.

    The terms are taken at `sizes`, or where the bounds keep x further from zero, at those.
    A multiplier of the wrong sign makes the gain NaN.
    """
    cdef const Constraints* c = &p.c
    cdef const Cones* cones = &p.cones
    cdef int i, j, k, first, last = 0, n = c.n
    cdef double* normal_sum = work.vectors[0]
    cdef double* low = work.vectors[1]
    cdef double* terms = work.vectors[2]
    cdef double share, error = 0.0
    cdef Sum total = Sum(0.0, 0.0, 0.0)
    clear_vectors(work.vectors, 3, n)
    if cones.count:
        accumulate(&cones.M, claim.z_cone, True, normal_sum, low)
        for j in range(n):
            normal_sum[j], low[j] = -normal_sum[j], -low[j]
        for k in range(cones.count):
            first, last = last, last + cones.sizes[k]
            for i in range(first, last):
                row_add_abs(&cones.M, i, claim.z_cone[first], terms)
                add(&total, claim.z_cone[i], cones.offset[i], cones.offset[i])
    accumulate(&c.G, claim.z, True, normal_sum, low)
    accumulate(&c.A, claim.y, True, normal_sum, low)
    for i in range(c.G.rows):
        if claim.z[i] != 0.0:
            row_add_abs(&c.G, i, fabs(claim.z[i]), terms)
            add(&total, claim.z[i], c.h_lower[i], c.h[i])
    for i in range(c.A.rows):
        row_add_abs(&c.A, i, fabs(claim.y[i]), terms)
        add(&total, claim.y[i], c.b[i], c.b[i])
    for j in range(n):
        z_box[j] = -(normal_sum[j] + low[j])
        share = ratio(fabs(z_box[j]), terms[j])
        if not (share > negligible and fabs(c.ub[j] if z_box[j] > 0.0 else c.lb[j]) < INFINITY):
            z_box[j], error = 0.0, max(error, share) if share == share else INFINITY
        add(&total, z_box[j], c.lb[j], c.ub[j])
        total.size += terms[j] * max(sizes[j], c.lb[j], -c.ub[j])
    return Farkas(-(total.high + total.low), total.size, error)


cpdef bint is_convincing(
    double gain, double terms, double error, double tol, bint has_cones
) noexcept nogil:
    """Say whether what a certificate proves is large compared with the error in its equations."""
    cdef double polished = POLISHED_CONES if has_cones else POLISHED
    if not gain > LEAST_MARGIN * max(error, DBL_EPSILON) * terms:
        return False
    return error <= max(min(tol, polished, gain / terms / EXCLUDED_RADIUS), SUM_ROUNDING)


cdef int find_unresolved(
    const Cones* cones, const double* s, const double* terms, double error, signed char* out
) noexcept nogil:
    """Count nonzero entries too small to affect ‖tail‖ − head, in blocks on a cone's surface.

    That difference is of second order in a small entry. So a direction that leaves a parabola at an
    angle of 1e-7 misses the cone by only 1e-14, although the parabola has no such ray.
    """
    cdef int i, k, first = 0, size, count = 0
    cdef double rounding, resolution
    terms = s if terms == NULL else terms
    for k in range(cones.count):
        size = cones.sizes[k]
        rounding = fabs(terms[first]) + linear.norm(terms + first + 1, size - 1)
        rounding *= 100.0 * max(error, DBL_EPSILON)
        resolution = sqrt(rounding * fabs(s[first]))
        if s[first] - linear.norm(s + first + 1, size - 1) < rounding:
            for i in range(first, first + size):
                if 0.0 < fabs(s[i]) < resolution:
                    count += 1
                    if out != NULL:
                        out[i] = True
        first += size
    return count


def unresolved(cones, stacked, double error, terms=None):
    """Return a mask of the entries that `find_unresolved` counts."""
    cdef Cones k
    view_cones(cones, &k)
    mask = new_signs(k.M.rows)
    cdef const double* sizes = NULL if terms is None else view_vector(terms, k.M.rows)
    find_unresolved(&k, view_vector(stacked, k.M.rows), sizes, error, view_signs(mask, k.M.rows))
    return mask.view(bool)


cdef double mean_bound(const Constraints* c) noexcept nogil:
    """Return the mean size of the bounds, which stands in for that of x."""
    cdef double size, total = 0.0, count = 0.0
    cdef int k, side
    for k in range(count_constraints(c)):
        for side in range(2):
            size = fabs(bound_of(c, k, side))
            if 0.0 < size < INFINITY:
                total, count = total + size, count + 1.0
    return total / count if count else 1.0
