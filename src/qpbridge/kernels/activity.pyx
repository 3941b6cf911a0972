"""Which constraints an answer says are active, and how that changes along a step."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdlib cimport free

from qpbridge.kernels.answer cimport view_answer, view_cones, view_cost, view_floors
from qpbridge.kernels.views cimport (
    Matrix, allocate, data, integers, new_integers, new_vector, row_add_abs, row_dot, row_is_zero,
    row_peak, view_constraints, view_integers, view_vector,
)

# A constraint off the face joins it when violated by more than this share of its terms.
VIOLATED = 16 * DBL_EPSILON
cdef double violated = VIOLATED

# Events up to this many times as far along a step as the first are acted on together.
cdef double TOGETHER = 3.0


cdef inline double side_of(
    double multiplier, double pull, double value, double size, double lower, double upper,
    double least,
) noexcept nogil:
    if lower == upper or multiplier == 0.0 or pull == 0.0:
        return lower == upper and pull > 0.0
    cdef double side = 1.0 if multiplier > 0.0 else -1.0
    cdef double limit = upper if multiplier > 0.0 else lower
    cdef double slack = side * (limit - value)
    slack = slack / (size + fabs(limit)) if slack != 0.0 else 0.0
    return side if fabs(multiplier) * pull > max(slack, least) and fabs(limit) < INFINITY else 0.0


cdef bint is_flat(const Cones* cones, int head) noexcept nogil:
    """Say whether a cone's right side is zero, which makes it an equality."""
    return cones.offset[head] == 0.0 and row_is_zero(&cones.M, head)


cdef void guess_face(
    const Constraints* c,
    const Cones* cones,
    const Answer* answer,
    const Cost* cost,
    const Floors* floors,
    double least,
    const Face* out,
    double* work,
) noexcept nogil:
    """A constraint is active where its relative multiplier exceeds its slack's share and `least`.

    Without `floors`, the mean sizes stand in for them. `work` has 2n entries.
    """
    cdef int i, j, k, first, last = 0, n = c.n
    cdef double* per_force = work
    cdef double* sizes = work + n
    cdef double value, size, terms, mean_x = 0.0, mean_force = 0.0
    for j in range(n):
        per_force[j] = cost.terms[j] + fabs(answer.z_box[j])
    for i in range(c.G.rows):
        if answer.z[i] != 0.0:
            row_add_abs(&c.G, i, fabs(answer.z[i]), per_force)
    for i in range(c.A.rows):
        row_add_abs(&c.A, i, fabs(answer.y[i]), per_force)
    for i in range(0 if cones == NULL else cones.M.rows):
        row_add_abs(&cones.M, i, fabs(answer.z_cone[i]), per_force)
    for j in range(n):
        mean_x, mean_force = mean_x + fabs(answer.x[j]) / n, mean_force + per_force[j] / n
    for j in range(n):
        size = per_force[j] + (mean_force if floors == NULL else floors.gradient[j])
        per_force[j] = 1.0 / size if size > 1e-300 else 1.0
        sizes[j] = fabs(answer.x[j]) + (mean_x if floors == NULL else floors.x[j])
        out.box[j] = side_of(
            answer.z_box[j], per_force[j], answer.x[j], sizes[j], c.lb[j], c.ub[j], least
        )
    for i in range(c.G.rows):
        out.G[i] = 0.0
        if answer.z[i] != 0.0 or c.h_lower[i] == c.h[i]:
            value = row_dot(&c.G, i, answer.x, &size)
            if floors == NULL:
                row_dot(&c.G, i, sizes, &size)
            else:
                size += floors.G[i]
            out.G[i] = side_of(
                answer.z[i], row_peak(&c.G, i, per_force), value, size, c.h_lower[i], c.h[i], least
            )
    for i in range(c.A.rows):
        out.A[i] = not row_is_zero(&c.A, i)

    cdef double head, tail, z_tail, pull, tau
    for k in range(0 if cones == NULL else cones.count):
        first, last = last, last + cones.sizes[k]
        head = tail = z_tail = pull = 0.0
        size, tau = 0.0 if floors == NULL else floors.cones[k], answer.z_cone[first]
        for i in range(first, last):
            value = row_dot(&cones.M, i, answer.x, &terms) + cones.offset[i]
            if floors == NULL:
                row_dot(&cones.M, i, sizes, &terms)
            size = max(size, terms + fabs(cones.offset[i]))
            pull = max(pull, row_peak(&cones.M, i, per_force))
            if i == first:
                head = value
            else:
                tail, z_tail = tail + value * value, z_tail + answer.z_cone[i] * answer.z_cone[i]
        tail, z_tail, pull = sqrt(tail), sqrt(z_tail), 4.0 * pull * size
        # In the cone's two eigendirections, s pairs with z crosswise.
        out.contacts[k] = INSIDE
        if (tau + z_tail) * pull > max(head - tail, least * size):
            out.contacts[k] = SURFACE
        if (tau - z_tail) * pull > max(head + tail, least * size) or is_flat(cones, first):
            out.contacts[k] = APEX


def guess(problem, point, cost, floors, double least):
    """Return a side for each row of G, row of A and variable, and a contact for each cone."""
    cdef Constraints c
    cdef Cones k
    cdef Answer a
    cdef Cost f
    cdef Floors u
    view_constraints(problem, &c)
    view_cones(problem.cones, &k)
    view_answer(point, &c, &k, &a)
    view_cost(cost, c.n, &f)
    view_floors(floors, &c, &k, &u)
    sides, contacts = new_vector(c.G.rows + c.A.rows + c.n), new_integers(k.count)
    cdef double* side = data(sides)
    cdef Face face = Face(side, side + c.G.rows, side + c.G.rows + c.A.rows, integers(contacts))
    cdef double* work = allocate(2 * <size_t> c.n)
    guess_face(&c, &k, &a, &f, NULL if floors is None else &u, least, &face, work)
    free(work)
    return sides, contacts


cdef inline double crossing(double before, double after) noexcept nogil:
    """Return where a margin that goes from `before` to a negative `after` passes zero."""
    return before / (before - after) if before > 0.0 else 0.0


cdef struct Event:
    double time  # how far along the step, or inf for never
    double state  # the side or contact after it
    bint violated


cdef Event linear_event(
    const Matrix* M, int i, double lower, double upper, double side, const double* x0,
    const double* x1, double z0, double z1,
) noexcept nogil:
    cdef bint leaves = side * z1 < 0.0 and lower != upper
    if side != 0.0:
        return Event(crossing(side * z0, side * z1) if leaves else INFINITY, 0.0, False)
    cdef double terms, after = row_dot(M, i, x1, &terms)
    side = <double> (after > upper + violated * terms) - (after < lower - violated * terms)
    if side == 0.0 or row_is_zero(M, i):
        return Event(INFINITY, 0.0, False)
    cdef double limit = upper if side > 0.0 else lower
    return Event(
        crossing(side * (limit - row_dot(M, i, x0, &terms)), side * (limit - after)), side, True
    )


cdef void cone_margins(
    const Cones* cones, int first, int last, const Answer* a, double* out
) noexcept nogil:
    """What must stay positive: inside; for τ and for s on the surface; at the apex."""
    cdef double value, terms, head = 0.0, tail = 0.0, z_tail = 0.0, rounding = 0.0
    cdef int i
    for i in range(first, last):
        value = row_dot(&cones.M, i, a.x, &terms) + cones.offset[i]
        rounding += violated * (terms + fabs(cones.offset[i]))
        if i == first:
            head = value
        else:
            tail, z_tail = tail + value * value, z_tail + a.z_cone[i] * a.z_cone[i]
    out[0], out[1], out[2] = head - sqrt(tail) + rounding, a.z_cone[first], head + rounding
    out[3] = a.z_cone[first] - sqrt(z_tail) * (1.0 - violated)


cdef Event cone_event(
    const Cones* cones, int first, int last, int contact, const Answer* start, const Answer* end
) noexcept nogil:
    cdef int[4] states = [INSIDE, SURFACE, SURFACE, APEX]
    cdef int[4] results = [SURFACE, INSIDE, APEX, SURFACE if last - first > 1 else INSIDE]
    cdef double[4] old, new
    cdef Event event = Event(INFINITY, contact, False)
    cdef int k
    if not is_flat(cones, first):
        cone_margins(cones, first, last, start, old)
        cone_margins(cones, first, last, end, new)
        for k in range(4):
            if states[k] == contact and new[k] < 0.0 and crossing(old[k], new[k]) < event.time:
                event = Event(crossing(old[k], new[k]), results[k], k == 0)
    return event


def events(problem, start, end, sides, contacts):
    """Follow a step, on which constraints get violated and multipliers change sign.

    Return how far the first such event is (inf for none), whether the end is feasible, and the
    sides and contacts after the first few events.
    """
    cdef Constraints c
    cdef Cones k
    cdef Answer a, b
    view_constraints(problem, &c)
    view_cones(problem.cones, &k)
    view_answer(start, &c, &k, &a)
    view_answer(end, &c, &k, &b)
    cdef int i, j, first = 0, m = c.G.rows, rows = m + c.A.rows, count = rows + c.n
    sides, contacts = sides.copy(), contacts.copy()
    cdef double* side = <double*> view_vector(sides, count)
    cdef int* contact = <int*> view_integers(contacts, k.count)
    cdef Event* found = <Event*> allocate(3 * (<size_t> count + k.count))
    cdef double one = 1.0, earliest = INFINITY, reach = 1.0
    cdef int[2] starts = [0, 1]
    cdef Matrix bound = Matrix(1, c.n, &one, &j, &starts[0])  # row j of the identity
    cdef bint feasible = True
    for i in range(m):
        found[i] = linear_event(&c.G, i, c.h_lower[i], c.h[i], side[i], a.x, b.x, a.z[i], b.z[i])
    for i in range(c.A.rows):
        found[m + i] = linear_event(&c.A, i, c.b[i], c.b[i], side[m + i], a.x, b.x, 0.0, 0.0)
    for j in range(c.n):
        found[rows + j] = linear_event(
            &bound, 0, c.lb[j], c.ub[j], side[rows + j], a.x, b.x, a.z_box[j], b.z_box[j]
        )
    for i in range(k.count):
        found[count + i] = cone_event(&k, first, first + k.sizes[i], contact[i], &a, &b)
        first += k.sizes[i]
    for i in range(count + k.count):
        earliest, feasible = min(earliest, found[i].time), feasible and not found[i].violated
        reach = min(reach, found[i].time) if found[i].time > 0.0 else reach
    for i in range(count + k.count):
        if found[i].time <= TOGETHER * reach:
            if i < count:
                side[i] = found[i].state
            else:
                contact[i - count] = <int> found[i].state
    free(found)
    return earliest, feasible, sides, contacts
