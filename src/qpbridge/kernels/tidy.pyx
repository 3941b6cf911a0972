"""The nearest point whose bounds and signs hold exactly."""

from libc.math cimport isfinite, sqrt

from qpbridge.kernels.answer cimport Answer, Cones, view_answer, view_cones
from qpbridge.kernels.views cimport Constraints, data, new_vector, view_constraints


cdef inline double on_its_side(double multiplier, double lower, double upper) noexcept nogil:
    return multiplier if isfinite(upper if multiplier > 0.0 else lower) else 0.0


def tidy(problem, point):
    """Return copies of a point's parts: x inside its bounds, and multipliers of the right sign."""
    cdef Constraints c
    cdef Cones k
    cdef Answer a
    view_constraints(problem, &c)
    view_cones(problem.cones, &k)
    view_answer(point, &c, &k, &a)
    x, z_box, z = new_vector(c.n), new_vector(c.n), new_vector(c.G.rows)
    z_cone = point.z_cone.copy()
    cdef int i, head = 0
    for i in range(c.n):
        data(x)[i] = c.ub[i] if a.x[i] > c.ub[i] else c.lb[i] if a.x[i] < c.lb[i] else a.x[i]
        data(z_box)[i] = on_its_side(a.z_box[i], c.lb[i], c.ub[i])
    for i in range(c.G.rows):
        data(z)[i] = on_its_side(a.z[i], c.h_lower[i], c.h[i])
    cdef double squares
    cdef int j
    for i in range(k.count):
        squares = 0.0
        for j in range(head + 1, head + k.sizes[i]):
            squares += a.z_cone[j] * a.z_cone[j]
        data(z_cone)[head] = max(a.z_cone[head], sqrt(squares))
        head += k.sizes[i]
    return x, point.y.copy(), z, z_box, z_cone
