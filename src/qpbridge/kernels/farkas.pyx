"""The equations of a certificate of infeasibility, summed in twice the precision."""

from libc.math cimport INFINITY, fabs
from libc.stdlib cimport free
from libc.string cimport memset

from qpbridge.kernels.answer cimport ratio, view_answer, view_cones
from qpbridge.kernels.compensated cimport accumulate, add_product
from qpbridge.kernels.views cimport (
    allocate, data, new_vector, row_add_abs, view_constraints, view_vector,
)


cdef struct Sum:
    double high
    double low
    double size


cdef inline void add(Sum* total, double multiplier, double lower, double upper) noexcept nogil:
    if multiplier != 0.0:
        add_product(&total.high, &total.low, multiplier, upper if multiplier > 0.0 else lower)
        total.size += fabs(multiplier * (upper if multiplier > 0.0 else lower))


cdef Farkas measure(
    const Constraints* c,
    const Cones* cones,
    const Answer* claim,
    const double* sizes,
    double negligible,
    double* z_box,
    double* work,
) noexcept nogil:
    """A bound takes up what is left in its column, unless that share is `negligible`.

    The terms are taken at `sizes`, or where the bounds keep x further from zero, at those.
    `work` has 3n entries. A multiplier of the wrong sign makes the gain NaN.
    """
    cdef int i, j, k, first, last = 0, n = c.n
    cdef double* force = work
    cdef double* low = work + n
    cdef double* terms = work + 2 * n
    cdef double share, error = 0.0
    cdef Sum total = Sum(0.0, 0.0, 0.0)
    memset(work, 0, 3 * <size_t> n * sizeof(double))
    if cones != NULL:
        accumulate(&cones.M, claim.z_cone, True, force, low)
        for j in range(n):
            force[j], low[j] = -force[j], -low[j]
        for k in range(cones.count):
            first, last = last, last + cones.sizes[k]
            for i in range(first, last):
                row_add_abs(&cones.M, i, claim.z_cone[first], terms)
                add(&total, claim.z_cone[i], cones.offset[i], cones.offset[i])
    accumulate(&c.G, claim.z, True, force, low)
    accumulate(&c.A, claim.y, True, force, low)
    for i in range(c.G.rows):
        if claim.z[i] != 0.0:
            row_add_abs(&c.G, i, fabs(claim.z[i]), terms)
            add(&total, claim.z[i], c.h_lower[i], c.h[i])
    for i in range(c.A.rows):
        row_add_abs(&c.A, i, fabs(claim.y[i]), terms)
        add(&total, claim.y[i], c.b[i], c.b[i])
    for j in range(n):
        z_box[j] = -(force[j] + low[j])
        share = ratio(fabs(z_box[j]), terms[j])
        if not (share > negligible and fabs(c.ub[j] if z_box[j] > 0.0 else c.lb[j]) < INFINITY):
            z_box[j], error = 0.0, max(error, share) if share == share else INFINITY
        add(&total, z_box[j], c.lb[j], c.ub[j])
        total.size += terms[j] * max(sizes[j], c.lb[j], -c.ub[j])
    return Farkas(-(total.high + total.low), total.size, error)


def errors(problem, claim, sizes, double negligible):
    """Return z_box, and the gain, size and error of a claim's other multipliers."""
    cdef Constraints c
    cdef Cones k
    cdef Answer a
    view_constraints(problem, &c)
    view_cones(problem.cones, &k)
    view_answer(claim, &c, &k, &a)
    cdef const double* units = view_vector(sizes, c.n)
    z_box = new_vector(c.n)
    cdef double* work = allocate(3 * <size_t> c.n)
    cdef Farkas found = measure(&c, &k, &a, units, negligible, data(z_box), work)
    free(work)
    return z_box, found.gain, found.size, found.error
