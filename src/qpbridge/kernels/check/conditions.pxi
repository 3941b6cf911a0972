"""The optimality conditions, for dense or sparse data."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.stdlib cimport qsort
from libc.string cimport memset

# Terms that cancel each other count for at most this many times the terms that do not. Without a
# cap, huge multipliers on two opposite rows would let any error pass.
cdef double CANCELLATION = 1e3

# An error is divided by its terms, or by this many times the terms that remain when the origin is
# moved to the answer, whichever is less. Slacks of a hundredth of their terms are ordinary.
cdef double OFFSET = 100.0

# An all-zero row may violate its bound by this share of the typical bound: a few dozen rounding
# errors, which is what assembling an MPC problem leaves there.
cdef double ZERO_ROW_SHARE = 1e-14

# Rounding in the gap's terms, 4 eps, as a share of the default tolerance.
cdef double GAP_ROUNDING = 1e-7


cdef struct Totals:
    Errors errors
    double* normal_sum  # G'z + A'y - M'z_cone
    double* terms  # the same in magnitudes
    double* slack_terms  # the same, each constraint weighted by its relative slack
    double signed_products  # sum of multiplier times slack
    double products  # sum of |multiplier| |slack|
    double cancelling  # sum of |multiplier| times the constraint's terms
    double margin  # of all-zero rows; negative until it is needed
    const LocalScale* local  # NULL to leave the origin where it is
    double* extents  # each |x|, reduced to its local scale
    double* inverse_cap  # 1 over an upper bound on each variable's floor, or NULL


cdef inline void keep_worst(double* worst, double value) noexcept nogil:
    if not value <= worst[0]:
        worst[0] = value if value == value else INFINITY


cdef inline double worst_of(const Errors* e) noexcept nogil:
    return max(e.feasibility, e.stationarity, e.complementarity, e.gap)


cdef inline double relative(double error, double size, double share) noexcept nogil:
    """Divide an error by `size`, and its part beyond rounding by `share` of it. Take the larger."""
    return max(ratio(error, size), ratio(beyond_rounding(error, size), share * size))


cdef inline double effective(double share) noexcept nogil:
    """Return the factor on a size whose local scale is `share` of it. See OFFSET."""
    return min(1.0, OFFSET * share)


cdef inline double share_of_rows(
    const Totals* t, const Matrix* M, int first, int last, const double* x, double floor
) noexcept nogil:
    """Return the share of some rows' terms that remains at the local scale."""
    if t.local == NULL:
        return 1.0
    cdef double terms, net = effective(t.local.typical) * floor, whole = floor
    cdef int i
    for i in range(first, last):
        row_dot(M, i, t.extents, &terms)
        net += terms
        row_dot(M, i, x, &terms)
        whole += terms
    return net / whole if whole > 0.0 else 1.0


cdef inline size_t append_bound(double bound, double* bounds, size_t count) noexcept nogil:
    bounds[count] = fabs(bound)
    return count + (bound != 0.0 and isfinite(bound))


cdef double zero_row_margin(const Constraints* c, double enough, double* work) noexcept nogil:
    """Return by how much an all-zero row may violate its bound, or `enough` if that is less.

    The typical bound is the median.
    """
    cdef size_t k, count = 0, smaller = 0
    cdef int i
    for i in range(c.G.rows):
        if not row_is_zero(&c.G, i):
            count = append_bound(c.h[i], work, append_bound(c.h_lower[i], work, count))
    for i in range(c.A.rows):
        if not row_is_zero(&c.A, i):
            count = append_bound(c.b[i], work, count)
    for i in range(c.n):
        count = append_bound(c.ub[i], work, append_bound(c.lb[i], work, count))
    if count == 0:
        return ZERO_ROW_SHARE
    for k in range(count):
        smaller += ZERO_ROW_SHARE * work[k] < enough
    if smaller <= (count - 1) // 2:
        return enough
    qsort(work, count, sizeof(double), ascending)
    return ZERO_ROW_SHARE * work[(count - 1) // 2]


cdef inline double add_multiplier(
    Totals* t, double multiplier, double value, double lower, double upper, double size,
    double share,
) noexcept nogil:
    """Account for the multiplier of lower <= value <= upper, and return the relative slack."""
    cdef double bound = upper if multiplier > 0.0 else lower
    cdef double slack = fabs(bound - value)
    if not isfinite(bound):  # the wrong sign
        t.errors.complementarity = INFINITY
        keep_worst(&t.errors.dual, fabs(multiplier))
        return 0.0
    size += fabs(bound)
    t.signed_products += multiplier * (bound - value)
    t.products += fabs(multiplier) * slack
    t.errors.excess_products += fabs(multiplier) * beyond_rounding(slack, size)
    t.cancelling += fabs(multiplier) * size
    return relative(slack, size, share)


cdef void check_rows(
    Totals* t,
    const Constraints* c,
    const Matrix* M,
    const double* lower,
    const double* upper,
    const double* x,
    const double* multipliers,
    const double* floors,
    const Scratch* work,
) noexcept nogil:
    cdef double value, size, violation, bound, slack, share
    cdef int i
    cdef double* values = work.values
    multiply(M, x, values)
    for i in range(M.rows):
        if multipliers[i] == 0.0 and lower[i] <= values[i] <= upper[i]:
            continue  # most rows, which have no error that needs their terms
        value = row_dot(M, i, x, &size)
        share = share_of_rows(t, M, i, i + 1, x, floor_at(floors, i))
        if not (lower[i] <= value <= upper[i]):
            bound = lower[i] if value < lower[i] else upper[i]
            violation = fabs(value - bound)
            keep_worst(&t.errors.primal, violation)
            if size == 0.0 and row_is_zero(M, i):
                if violation > t.margin and t.errors.feasibility < INFINITY:
                    t.margin = zero_row_margin(c, violation, work.limits)
                if violation > t.margin:
                    t.errors.feasibility = INFINITY
            else:
                keep_worst(
                    &t.errors.feasibility,
                    relative(violation, size + fabs(bound) + floor_at(floors, i), share),
                )
        if lower[i] > upper[i]:
            t.errors.feasibility = INFINITY
        if multipliers[i] != 0.0:
            size += floor_at(floors, i)
            slack = add_multiplier(t, multipliers[i], value, lower[i], upper[i], size, share)
            bound = fabs(upper[i] if multipliers[i] > 0.0 else lower[i])
            if t.inverse_cap != NULL and bound >= SMALL_BOUND:
                row_raise(M, i, 1.0 / (size + bound), t.inverse_cap)
            row_add(M, i, multipliers[i], t.normal_sum)
            row_add_abs(M, i, fabs(multipliers[i]), t.terms)
            row_add_abs(M, i, fabs(multipliers[i]) * slack, t.slack_terms)


cdef void check_cones(
    Totals* t, const Cones* cones, const double* x, const double* z, const double* floors
) noexcept nogil:
    cdef double s, terms, head, tail, head_terms, tail_terms, z_tail, inner, size, slack, share
    cdef int k, i, first, last = 0
    for k in range(cones.count):
        first, last = last, last + cones.sizes[k]
        head = head_terms = tail = tail_terms = z_tail = inner = 0.0
        for i in range(first, last):
            s = row_dot(&cones.M, i, x, &terms) + cones.offset[i]
            terms += fabs(cones.offset[i])
            inner += s * z[i]
            if i == first:
                head, head_terms = s, terms
            else:
                tail += s * s
                tail_terms += terms * terms
                z_tail += z[i] * z[i]
        size = head_terms + sqrt(tail_terms) + floor_at(floors, k)
        share = share_of_rows(t, &cones.M, first, last, x, floor_at(floors, k))
        if not sqrt(tail) <= head:
            keep_worst(&t.errors.primal, sqrt(tail) - head)
            keep_worst(&t.errors.feasibility, relative(sqrt(tail) - head, size, share))
        if not sqrt(z_tail) <= z[first]:
            keep_worst(&t.errors.dual, sqrt(z_tail) - z[first])
            keep_worst(&t.errors.complementarity, (sqrt(z_tail) - z[first]) / fabs(z[first]))
        t.signed_products += inner
        t.products += fabs(inner)
        t.errors.excess_products += beyond_rounding(fabs(inner), fabs(z[first]) * size)
        t.cancelling += fabs(z[first]) * size
        slack = relative(fabs(inner), fabs(z[first]) * size, share)
        for i in range(first, last):
            row_add(&cones.M, i, -z[i], t.normal_sum)
            # A cone's multiplier is one vector, so each entry is known to the size of the whole.
            row_add_abs(&cones.M, i, fabs(z[first]), t.terms)
            row_add_abs(&cones.M, i, fabs(z[i]) * slack, t.slack_terms)


cdef double largest_floor(const Totals* t, const Constraints* c, int j, double x) noexcept nogil:
    """Bound a variable's floor from above, by its bounds and active rows, without the fit."""
    cdef double bound = min(fabs(c.lb[j]), fabs(c.ub[j]))
    bound = bound if bound >= SMALL_BOUND else max(fabs(c.lb[j]), fabs(c.ub[j]))
    return min(fabs(x) + bound if bound >= SMALL_BOUND else INFINITY, 1.0 / t.inverse_cap[j])


cdef void check_variables(
    Totals* t, const Constraints* c, const Answer* answer, const Cost* cost, const Floors* floors
) noexcept nogil:
    """Account for the bounds, then for stationarity and the gap."""
    cdef double x, z_box, residual, own, cap, size, slack, share, slope, cancelled, net, capped
    cdef double cost_size = cost.size + floors.cost, gap = 0.0, largest = 0.0, least = INFINITY
    cdef double local_cost = floors.cost * effective(t.local.typical ** 2 if t.local else 1.0)
    cdef int j, n = c.n
    for j in range(n):
        x, z_box = answer.x[j], answer.z_box[j]
        share = 1.0 if t.local == NULL else t.local.shares[j]
        if not (c.lb[j] <= x <= c.ub[j] and isfinite(x)):
            t.errors.feasibility = INFINITY
            keep_worst(&t.errors.primal, c.lb[j] - x if x < c.lb[j] else x - c.ub[j])
        size = fabs(x) + floor_at(floors.x, j)
        if z_box != 0.0:
            slack = add_multiplier(t, z_box, x, c.lb[j], c.ub[j], size, effective(share))
            t.slack_terms[j] += fabs(z_box) * slack
        residual = cost.gradient[j] + t.normal_sum[j] + z_box
        gap += x * residual  # with the products this is the duality gap, less its cancellation
        residual = fabs(residual)
        keep_worst(&t.errors.dual, residual)
        own = cost.terms[j] + fabs(z_box) + floor_at(floors.gradient, j)
        cap = CANCELLATION * own
        if t.terms[j] > cap:  # then add the gradient at which x[j] would matter to the cost
            if floors.x != NULL:
                cap += CANCELLATION * cost_size / size
            elif cost.hessian != NULL:
                cap += CANCELLATION * sqrt(cost_size * cost.hessian[<size_t> j * n + j])
            else:
                cap += CANCELLATION * cost_size / (size + largest_floor(t, c, j, x))
        if t.terms[j] > cap:  # the gradient may have been lost in their rounding
            residual += DBL_EPSILON * t.terms[j]
        capped = min(t.terms[j], cap)

        # The terms of the gradient that cancel are those that moving the origin removes.
        slope = fabs(cost.gradient[j])
        cancelled = beyond_rounding(cost.terms[j] - slope, cost.terms[j])
        net = own
        if cancelled > 0.0 and effective(share) < 1.0:
            net = (
                slope + fabs(z_box) + effective(share) * (cancelled + floor_at(floors.gradient, j))
            )
        local_cost += size * (effective(share) * slope + effective(share * share) * cancelled)

        # Where multipliers cancel, as those of a heavy penalty do, we likewise allow for their
        # rounding error only.
        cap = CANCELLATION * own if floors.fitted and t.local != NULL else INFINITY
        size = own + capped
        share = ratio(net + min(capped, cap), size)
        keep_worst(&t.errors.stationarity, relative(residual, size, share))
        size = own + t.terms[j]
        share = ratio(net + min(t.terms[j], cap), size)
        keep_worst(&t.errors.complementarity, relative(t.slack_terms[j], size, share))
        if z_box == 0.0:
            slope = 0.0 if cost.slope == NULL else fabs(cost.slope[j])
            net = cost.terms[j] - slope + max(floor_at(floors.gradient, j) - slope, 0.0)
            largest, least = max(largest, size), min(least, net or slope or INFINITY)
        t.cancelling += fabs(x) * cost.terms[j]

    t.errors.spread = max(largest / least, 1.0)
    keep_worst(&t.errors.duality_gap, fabs(gap + t.signed_products))
    size = cost_size + min(GAP_ROUNDING * t.cancelling, CANCELLATION * cost_size)
    keep_worst(&t.errors.gap, ratio(t.errors.duality_gap, size))
    keep_worst(&t.errors.gap, ratio(t.products, size))
    if t.local != NULL:
        keep_worst(&t.errors.gap, ratio(t.errors.excess_products, local_cost))
    if not isfinite(size):
        t.errors.gap = INFINITY


cdef Errors evaluate_kkt(
    const Constraints* c,
    const Cones* cones,
    const Answer* answer,
    const Cost* cost,
    const Floors* floors,
    const LocalScale* local,
    const Scratch* work,
) noexcept nogil:
    """Return the errors. The first two vectors of `work` get `normal_sum` and its terms."""
    cdef Totals t
    cdef int j, n = c.n
    memset(&t, 0, sizeof(Totals))
    clear_vectors(work.vectors, 3, n)
    t.normal_sum, t.terms = work.vectors[0], work.vectors[1]
    t.slack_terms, t.extents = work.vectors[2], work.vectors[3]
    t.margin, t.local = -1.0, local
    t.errors.local_scale = 1.0 if local == NULL else local.typical
    for j in range(0 if local == NULL else n):
        t.extents[j] = effective(local.shares[j]) * fabs(answer.x[j])
    if floors.x == NULL and cost.hessian == NULL:
        t.inverse_cap = <double*> memset(work.vectors[4], 0, n * sizeof(double))
    check_rows(&t, c, &c.G, c.h_lower, c.h, answer.x, answer.z, floors.G, work)
    check_rows(&t, c, &c.A, c.b, c.b, answer.x, answer.y, floors.A, work)
    check_cones(&t, cones, answer.x, answer.z_cone, floors.cones)
    check_variables(&t, c, answer, cost, floors)
    return t.errors


cdef Errors measure(
    const Constraints* c,
    const Cones* cones,
    const Answer* answer,
    const Cost* cost,
    const Floors* floors,
    double enough,
    const Answer* near,
    const Scratch* work,
) noexcept nogil:
    """Measure an answer at the local scale of `near`. `floors` may be NULL, which is strictest.

    Moving the origin can only raise an error, and not one that is only rounding. So that second
    pass is skipped if the error is above `enough`, or is only rounding. The product of a small
    slack and a small multiplier can be as small as rounding though neither is, so those are tested
    separately.
    """
    cdef Floors no_floors
    cdef LocalScale local
    if floors == NULL:
        memset(&no_floors, 0, sizeof(Floors))
        floors = &no_floors
    cdef Errors e = evaluate_kkt(c, cones, answer, cost, floors, NULL, work)
    cdef double worst = worst_of(&e)
    e.unshifted = worst
    if not worst < enough or beyond_rounding(worst, 1.0) == e.excess_products == 0.0:
        return e
    local.shares = work.vectors[5]
    find_local_scale(c, cones, near, cost, floors, work.vectors[1], &local, &work.vectors[2])
    e = evaluate_kkt(c, cones, answer, cost, floors, &local, work)
    e.unshifted = worst
    return e


cdef int find_contradiction(const Constraints* c, double* work) noexcept nogil:
    """Return a constraint whose bounds cross, else a violated all-zero row, else -1."""
    cdef double lower, upper, margin = -1.0
    cdef int k
    for k in range(count_constraints(c)):
        lower, upper = bound_of(c, k, -1.0), bound_of(c, k, 1.0)
        if lower > upper or lower == INFINITY or upper == -INFINITY:
            return k
    for k in range(count_rows(c)):
        lower = max(bound_of(c, k, -1.0), -bound_of(c, k, 1.0))
        if lower > max(margin, 0.0) and is_zero_row(c, k):
            margin = zero_row_margin(c, lower, work)
            if lower > margin:
                return k
    return -1
