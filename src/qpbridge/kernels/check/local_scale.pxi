"""How much of each variable's size is left once the origin is moved to the answer.

With times near 1.7e9 that are seconds apart, |x| says nothing of the problem's scale. What does is
how far a variable can move before something changes, which is the least of:

- the slack of an inactive constraint, or the radius of an active cone, over its coefficient;
- the bound of an active row, over its coefficient, as the 6 in t₁ − t₀ >= 6;
- the distance over which its curvature balances the forces of the active constraints.

Each is taken as a share of |x|, so units do not matter. Whatever is only rounding does not count.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport exp, fabs, isfinite, log, sqrt


cdef struct LocalScale:
    double* shares  # of each variable's size, in (0, 1]
    double typical  # their geometric mean, which none exceeds


cdef struct Survey:
    double* per_force  # the reciprocal of the size of each component of stationarity
    double* steepest  # the reciprocal of each variable's distance
    double* forces  # of the active constraints, in magnitudes
    bint has_scale  # whether any distance was found that does not depend on the origin


cdef inline bint note_distance(
    Survey* s, const Matrix* M, int i, double distance, double size
) noexcept nogil:
    if not (isfinite(distance) and beyond_rounding(distance, size) > 0.0):
        return False
    row_raise(M, i, 1.0 / distance, s.steepest)
    return True


cdef void survey_constraint(
    Survey* s,
    const Matrix* M,
    int i,
    const double* x,
    double lower,
    double upper,
    double multiplier,
    double floor,
) noexcept nogil:
    """A side is active where it is violated, or its relative multiplier exceeds its slack."""
    cdef double terms, limit, slack, size, pull
    cdef double value = row_dot(M, i, x, &terms)
    cdef int side
    if terms == 0.0 and multiplier == 0.0:
        return
    for side in range(-1, 2, 2):
        limit = upper if side > 0 else lower
        slack, size = side * (limit - value), terms + fabs(limit) + floor
        pull = side * multiplier * row_peak(M, i, s.per_force) if side * multiplier > 0.0 else 0.0
        if lower != upper and slack > pull * size:
            s.has_scale |= note_distance(s, M, i, slack, size)
        elif isfinite(limit):
            note_distance(s, M, i, fabs(limit), size)
            if pull > 0.0:
                row_add_abs(M, i, fabs(multiplier), s.forces)


cdef void survey_cones(
    Survey* s, const Cones* cones, const double* x, const double* z, const double* floors
) noexcept nogil:
    """In a cone's two eigendirections, the slack pairs with the multiplier crosswise."""
    cdef double value, terms, head, tail, z_tail, size, pull, distance
    cdef int k, i, first, last = 0
    cdef bint inside
    for k in range(cones.count):
        first, last = last, last + cones.sizes[k]
        head = tail = z_tail = pull = 0.0
        size = floor_at(floors, k)
        for i in range(first, last):
            value = row_dot(&cones.M, i, x, &terms) + cones.offset[i]
            size += terms + fabs(cones.offset[i])
            pull = max(pull, row_peak(&cones.M, i, s.per_force))
            if i == first:
                head = value
            else:
                tail += value * value
                z_tail += z[i] * z[i]
        tail, z_tail = sqrt(tail), sqrt(z_tail)
        inside = head - tail > (z[first] + z_tail) * pull * size
        distance = head - tail if inside else head + tail
        for i in range(first, last):
            if distance > (z[first] - z_tail) * pull * size:
                s.has_scale |= note_distance(s, &cones.M, i, distance, size)
            if not inside:
                row_add_abs(&cones.M, i, fabs(z[first]), s.forces)


cdef void find_local_scale(
    const Constraints* c,
    const Cones* cones,
    const Answer* answer,
    const Cost* cost,
    const Floors* floors,
    const double* force_terms,
    LocalScale* out,
    double* const* work,
) noexcept nogil:
    """`force_terms` holds |G|'|z| + |A|'|y| and the same of the cones. `work` has 3 vectors."""
    cdef int i, j, counted = 0, n = c.n
    cdef const double* x = answer.x
    cdef Survey s = Survey(work[0], work[1], work[2], False)
    cdef double size, cancelled, balanced, steepest, logarithms = 0.0, largest = 1.0
    cdef bint curved
    clear_vectors(work, 3, n)
    for j in range(n):
        size = cost.terms[j] + force_terms[j] + fabs(answer.z_box[j]) + floor_at(floors.gradient, j)
        s.per_force[j] = 1.0 / size if size > 0.0 else 0.0

    for i in range(c.G.rows):
        survey_constraint(&s, &c.G, i, x, c.h_lower[i], c.h[i], answer.z[i], floor_at(floors.G, i))
    for i in range(c.A.rows):
        survey_constraint(&s, &c.A, i, x, c.b[i], c.b[i], answer.y[i], floor_at(floors.A, i))
    cdef double one = 1.0
    cdef int[2] starts = [0, 1]
    cdef Matrix bound = Matrix(1, n, &one, &j, &starts[0])  # row j of the identity
    for j in range(n):
        survey_constraint(
            &s, &bound, 0, x, c.lb[j], c.ub[j], answer.z_box[j], floor_at(floors.x, j)
        )
    survey_cones(&s, cones, x, answer.z_cone, floors.cones)

    for j in range(n):
        steepest = s.steepest[j] * fabs(x[j])
        cancelled = beyond_rounding(cost.terms[j] - fabs(cost.gradient[j]), cost.terms[j])
        # Without a force the gradient is only error, and forces may cancel each other.
        balanced = min(s.forces[j], fabs(cost.gradient[j]))
        curved = cost.slope == NULL or cost.terms[j] > fabs(cost.slope[j])
        if curved and beyond_rounding(balanced, cost.terms[j]) > 0.0:
            steepest, s.has_scale = max(steepest, cancelled / balanced), True
        out.shares[j] = max(1.0 / max(steepest, 1.0), DBL_EPSILON)
        if steepest > 0.0:
            logarithms, counted = logarithms + log(out.shares[j]), counted + 1
        largest = max(largest, fabs(x[j]))
    out.typical = exp(logarithms / max(counted, 1))
    if not s.has_scale:  # nothing at all is left, so the caller's unit has to serve
        out.typical = max(min(out.typical, 1.0 / largest), DBL_EPSILON)
    for j in range(n):
        out.shares[j] = min(out.shares[j], out.typical)
