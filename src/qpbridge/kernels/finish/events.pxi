"""How the active set changes along a step, and the steps on a face that has no minimiser."""

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

# An event is a constraint that becomes violated, or a multiplier that changes sign. Events up to
# this many times as far along a step as the first change the active set together.
cdef double EVENT_WINDOW = 10.0
# A step along an unbounded direction is this many times as long as the point, so that it reaches
# any blocking constraint.
cdef double LONG_STEP = 1e6


cdef struct Event:
    double time  # how far along the step, or inf for never
    int state  # the side or contact after it
    bint violated


cdef inline double crossing(double before, double after) noexcept nogil:
    """Return where a margin that goes from `before` to a negative `after` passes zero."""
    return before / (before - after) if before > 0.0 else 0.0


cdef inline Event linear_event(
    const Constraints* c, int k, int side, const double* start, const double* end, double after
) noexcept nogil:
    """`after` is the constraint's value at the end."""
    cdef double terms, lower = bound_of(c, k, -1.0), upper = bound_of(c, k, 1.0)
    cdef double z0 = side * start[c.n + k], z1 = side * end[c.n + k]
    if side != 0:
        return Event(crossing(z0, z1) if z1 < 0.0 and lower != upper else INFINITY, 0, False)
    if not lower <= after <= upper:
        after = value_at(c, k, end, &terms)
        side = (after > upper + VIOLATED * terms) - (after < lower - VIOLATED * terms)
    if side == 0 or is_zero_row(c, k):
        return Event(INFINITY, 0, False)
    cdef double bound = bound_of(c, k, side), before = value_at(c, k, start, &terms)
    return Event(crossing(side * (bound - before), side * (bound - after)), side, True)


cdef void cone_margins(
    const Cones* cones, int first, int last, const Answer* a, double* out
) noexcept nogil:
    """Write the margins that must stay positive: one inside, two on the surface, one at the apex.

    Those on the surface are τ and the head of s. The fifth entry is their rounding error.
    """
    cdef double value, terms, head = 0.0, tail = 0.0, z_tail = 0.0, rounding = 0.0
    cdef int i
    for i in range(first, last):
        value = row_dot(&cones.M, i, a.x, &terms) + cones.offset[i]
        rounding += VIOLATED * (terms + fabs(cones.offset[i]))
        if i == first:
            head = value
        else:
            tail, z_tail = tail + value * value, z_tail + a.z_cone[i] * a.z_cone[i]
    out[0], out[1], out[2] = head - sqrt(tail) + rounding, a.z_cone[first], head + rounding
    out[3], out[4] = a.z_cone[first] - sqrt(z_tail) * (1.0 - VIOLATED), rounding


cdef Event cone_event(
    const Cones* cones, int first, int last, int contact, const Answer* start, const Answer* end
) noexcept nogil:
    cdef int[4] states = [INSIDE, SURFACE, SURFACE, APEX]
    cdef int[4] results = [SURFACE, INSIDE, APEX, SURFACE if last - first > 1 else INSIDE]
    cdef double[5] old, new
    cdef Event event = Event(INFINITY, contact, False)
    cdef int k
    if not has_zero_head(cones, first):
        cone_margins(cones, first, last, start, old)
        cone_margins(cones, first, last, end, new)
        for k in range(4):
            if states[k] == contact and new[k] < 0.0 and crossing(old[k], new[k]) < event.time:
                event = Event(crossing(old[k], new[k]), results[k], k == 0)
        # Other constraints may keep a cone from its apex, and its multiplier does not show that.
        if contact == APEX and event.time == INFINITY and new[2] > max(old[2] / 4, 1e3 * new[4]):
            event = Event(0.0, results[3], False)
    return event


cdef void find_noise(const Cost* cost, int n, double* out) noexcept nogil:
    """Write the reciprocal size of the terms that cancel in each component of the gradient."""
    cdef double mean = 0.0
    cdef int j
    for j in range(n):
        out[j] = max(cost.terms[j] - fabs(cost.gradient[j]), 0.0)
        mean += out[j] / n
    for j in range(n):
        out[j] = 1.0 / (out[j] + mean + UNDERFLOWS)


cdef bint drop_noise(
    const Constraints* c, const signed char* face, const double* per_term, double share, double* w
) noexcept nogil:
    """Zero the multipliers of the wrong sign that are within `share` of the cancelling terms.

    All multipliers of an exact fit are such rounding errors, and would make the faces cycle. Say
    whether there were any: in an ill-conditioned fit they may be real, and the face wrong.
    """
    cdef const Matrix* M
    cdef int i, k
    cdef bint dropped = False
    for k in range(count_constraints(c)):
        if face[k] * w[k] < 0.0 and not is_equality(c, k):
            i = k
            M = locate(c, &i)
            if fabs(w[k]) * (per_term[i] if M == NULL else row_peak(M, i, per_term)) <= share:
                w[k], dropped = 0.0, True
    return dropped


cdef double follow(
    const Data* p, const double* start, const double* end, const signed char* face,
    signed char* after, bint* feasible, double* times,
) noexcept nogil:
    """Follow a step, on which constraints get violated and multipliers change sign.

    Return how far the first such event is, or inf. Write the face after the first few events.
    """
    cdef Answer a = parts_of(p, start), b = parts_of(p, end)
    cdef int k, first = 0, count = count_constraints(&p.c)
    cdef double earliest = INFINITY, first_time = 1.0
    cdef Event event
    cdef bint stalls
    all_values(&p.c, end, times)
    feasible[0] = True
    for k in range(face_size(p)):
        if k < count:
            event = linear_event(&p.c, k, face[k], start, end, times[k])
        else:
            event = cone_event(&p.cones, first, first + p.cones.sizes[k - count], face[k], &a, &b)
            first += p.cones.sizes[k - count]
        times[k], after[k] = event.time, event.state
        # Newton's method must still advance if a cone with a tiny multiplier joins and leaves.
        stalls = k >= count and event.time == 0.0 and not event.violated
        earliest = min(earliest, 1.0 if stalls else event.time)
        feasible[0] &= not event.violated
        first_time = min(first_time, event.time) if event.time > 0.0 else first_time
    for k in range(face_size(p)):
        after[k] = after[k] if times[k] <= EVENT_WINDOW * first_time else face[k]
    return earliest


cdef bint add_descent(const Equations* e, const Solved* solved, double* x) noexcept nogil:
    """Take a long descent step on a flat face, where regularised steps are short. Say if so."""
    cdef const double* step = solved.correction
    cdef int i, n = e.c.n
    cdef double terms = 0.0, fitted
    if not solved.moving or e.q == NULL:
        return False
    cdef double slope = -linear.dot(solved.gradient, step, n)
    for i in range(n):
        terms += fabs(e.q[i] * step[i])
        if e.face[count_rows(e.c) + i]:
            slope -= solved.u[n + count_rows(e.c) + i] * step[i]
    if not (linear.dot(e.q, step, n) < 0.0 and slope > SUM_ROUNDING * terms):
        return False
    cdef double curvature = curvature_along(&e.P, step, &terms)
    for i in range(e.B.rows):
        fitted = row_dot(&e.B, i, step, &terms)
        curvature += fitted * fitted
    cdef double length = LONG_STEP * max(largest_of(x, n), 1.0) / largest_of(step, n)
    linear.add_scaled(length if curvature * length <= slope else slope / curvature, step, x, n)
    return True


cdef int add_ascent(
    const Equations* e, Factor factor, double* answer, const CorrectionWork* work
) except -1 nogil:
    """Take a long dual ascent step if a face's dependent constraints conflict. Say if they do.

    A regularised factor makes this step by itself. Some multiplier then changes its sign.
    """
    cdef const Constraints* c = e.c
    cdef int k, n = c.n, rows = count_rows(c), count = count_constraints(c)
    cdef double residual, terms, size = 0.0, longest = 0.0
    cdef double* right = work.right
    cdef double* normal_sum = work.force
    cdef double* dual_step = work.per_constraint
    cdef bint found = False
    cdef double extent = 0.0
    for k in range(n):
        extent = max(extent, fabs(answer[k]) / factor.scale[k])
    for k in range(count):
        dual_step[k] = 0.0
        if e.face[k] and not factor.held[k]:
            residual = value_at(c, k, answer, &terms) - bound_of(c, k, e.face[k])
            if fabs(residual) > SUM_ROUNDING * (terms + extent / factor.scale[n + k]):
                dual_step[k], found = residual * factor.scale[n + k] * factor.scale[n + k], True
    if not found:
        return False
    memset(normal_sum, 0, n * sizeof(double))
    memset(right, 0, (first_residual(e) + e.B.rows) * sizeof(double))
    for k in range(count):
        if dual_step[k] != 0.0:
            add_normal(c, k, dual_step[k], normal_sum)
    for k in range(n):
        right[k] = 0.0 if factor.held[rows + k] else -normal_sum[k]
    factor.solve(e, right, work.step)
    for k in range(count):
        if factor.held[k]:
            dual_step[k] = work.step[n + k] if k < rows else -normal_sum[k - rows]
            if k < rows:
                add_normal(c, k, dual_step[k], normal_sum)
        if e.face[k]:
            size = max(size, fabs(answer[n + k]) / factor.scale[n + k])
            longest = max(longest, fabs(dual_step[k]) / factor.scale[n + k])
    for k in range(count):
        if fabs(dual_step[k]) > ROUNDING_LEVEL * longest * factor.scale[n + k]:
            answer[n + k] += LONG_STEP * (size / longest or 1.0) * dual_step[k]
    return True
