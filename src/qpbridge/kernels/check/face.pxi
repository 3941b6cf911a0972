"""Which constraints an answer has active."""

from libc.math cimport INFINITY, fabs, sqrt

# At a weakly active constraint, an interior-point method leaves a multiplier about as large as the
# slack. Such constraints are better left out, as they often depend on each other. So a multiplier
# below the first number must exceed its slack by the second.
cdef double SMALL_MULTIPLIER = 1e-4, MARGIN = 1e3


cdef inline signed char side_of(
    double multiplier, double weight, double value, double size, double lower, double upper,
    double least, double slack_tol,
) noexcept nogil:
    """`weight` makes the multiplier relative to the terms of stationarity that it enters."""
    cdef bint at_upper = upper - value <= slack_tol * (size + fabs(upper)) < INFINITY
    cdef bint at_lower = value - lower <= slack_tol * (size + fabs(lower)) < INFINITY
    if weight == 0.0:  # an all-zero row
        return 0
    if slack_tol > 0.0 and (lower == upper or (at_lower and at_upper)):
        return BOTH_SIDES
    if lower == upper:
        return 1
    cdef signed char side = 1 if multiplier > 0.0 else -1
    cdef double bound = upper if multiplier > 0.0 else lower
    cdef double slack = ratio(side * (bound - value), size + fabs(bound))
    if slack_tol == 0.0 and slack > ROUNDING_LEVEL:
        slack = max(slack, min(SMALL_MULTIPLIER, MARGIN * slack))
    if fabs(multiplier) * weight > max(slack, least) and fabs(bound) < INFINITY:
        return side
    return at_upper - at_lower if slack_tol > 0.0 else 0


cdef void find_face(
    const Data* p, const double* answer, const Cost* cost, const Floors* floors, double least,
    double slack_tol, signed char* face, const Scratch* work,
) noexcept nogil:
    """A constraint is active where its relative multiplier exceeds its relative slack and `least`.

    It is also active where that slack is within a positive `slack_tol`, which needs no multipliers.
    Without `floors`, the mean sizes stand in for them.
    """
    cdef const Constraints* c = &p.c
    cdef const Cones* cones = &p.cones
    cdef const Matrix* M
    cdef Answer a = parts_of(p, answer)
    cdef int i, j, k, first, last = 0, n = c.n, rows = count_rows(c)
    cdef double* inverse_size = work.vectors[0]
    cdef double* sizes = work.vectors[1]
    cdef double value, size, terms, mean_x = 0.0, mean_terms = 0.0, mean_net = 0.0
    for j in range(n):
        inverse_size[j] = cost.terms[j]
    for k in range(rows + n):
        if a.z[k] != 0.0:
            add_normal_abs(c, k, fabs(a.z[k]), inverse_size)
    for i in range(cones.M.rows):
        row_add_abs(&cones.M, i, fabs(a.z_cone[i]), inverse_size)
    for j in range(n):
        mean_x, mean_terms = mean_x + fabs(a.x[j]) / n, mean_terms + inverse_size[j] / n
        mean_net += (inverse_size[j] - cost.terms[j] + fabs(cost.gradient[j])) / n
    # In a fit that is nearly exact all multipliers are small. They are measured against the
    # geometric mean of their terms and of what remains of those after cancellation.
    cdef double net = sqrt(ratio(mean_net, mean_terms)) if p.is_fit and least == 0.0 else 1.0
    for j in range(n):
        size = inverse_size[j] + (mean_terms if floors == NULL else floors.gradient[j])
        inverse_size[j] = reciprocal(max(net, ROUNDING_LEVEL) * size)
        sizes[j] = fabs(a.x[j]) + (mean_x if floors == NULL else floors.x[j])
        face[rows + j] = side_of(
            a.z_box[j], inverse_size[j], a.x[j], sizes[j], c.lb[j], c.ub[j], least, slack_tol
        )
    for k in range(rows):
        i = k
        M = locate(c, &i)
        if slack_tol == 0.0 and (is_equality(c, k) or a.z[k] == 0.0):
            face[k] = is_equality(c, k) and not row_is_zero(M, i)
            continue
        value = row_dot(M, i, a.x, &size)
        if floors == NULL:
            row_dot(M, i, sizes, &size)
        else:
            size += floors.G[k]
        face[k] = side_of(
            a.z[k], row_peak(M, i, inverse_size), value, size, bound_of(c, k, -1.0),
            bound_of(c, k, 1.0), least, slack_tol,
        )

    cdef signed char* contacts = face + rows + n
    cdef double head, tail, z_tail, weight, tau, near
    for k in range(cones.count):
        first, last = last, last + cones.sizes[k]
        head = tail = z_tail = weight = 0.0
        size, tau = 0.0 if floors == NULL else floors.cones[k], a.z_cone[first]
        near = slack_tol * size
        for i in range(first, last):
            value = row_dot(&cones.M, i, a.x, &terms) + cones.offset[i]
            if floors == NULL:
                row_dot(&cones.M, i, sizes, &terms)
            size = max(size, terms + fabs(cones.offset[i]))
            near += slack_tol * (terms + fabs(cones.offset[i]))
            weight = max(weight, row_peak(&cones.M, i, inverse_size))
            if i == first:
                head = value
            else:
                tail, z_tail = tail + value * value, z_tail + a.z_cone[i] * a.z_cone[i]
        tail, z_tail, weight = sqrt(tail), sqrt(z_tail), 4.0 * weight * size
        # The smaller spectral value of s is complementary to the larger of z, and vice versa.
        contacts[k] = INSIDE
        if (tau + z_tail) * weight > max(head - tail, least * size):
            contacts[k] = SURFACE
        if slack_tol > 0.0 and head - tail <= near:
            contacts[k] = APEX if head + tail <= 100.0 * near else SURFACE
        if (tau - z_tail) * weight > max(head + tail, least * size) or has_zero_head(cones, first):
            contacts[k] = APEX


cdef void tidy_answer(const Data* p, double* answer) noexcept nogil:
    """Clip x to its bounds, zero multipliers of infinite bounds, and put z_cone in its cones."""
    cdef const Constraints* c = &p.c
    cdef double* w = answer + c.n
    cdef double* z = w + count_constraints(c)
    cdef double squares
    cdef int i, k
    for i in range(c.n):
        if answer[i] > c.ub[i]:
            answer[i] = c.ub[i]
        elif answer[i] < c.lb[i]:
            answer[i] = c.lb[i]
    for k in range(count_constraints(c)):
        if w[k] != 0.0 and not fabs(bound_of(c, k, w[k])) < INFINITY:
            w[k] = 0.0
    for k in range(p.cones.count):
        squares = 0.0
        for i in range(1, p.cones.sizes[k]):
            squares += z[i] * z[i]
        z[0] = max(z[0], sqrt(squares))
        z += p.cones.sizes[k]
