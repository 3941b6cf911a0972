"""Errors that a point could hide by drifting along a flat direction.

Errors are relative to terms such as |g|'|x|. Along a direction that changes neither the cost nor
the constraints, those terms grow without end, and their rounding would hide any violation. So a
large variable counts at its size only if the data needs it there: the variable is then *justified*.

- Variables whose terms in one row, or one cone, are of like size belong to one group.
- A group is justified by a bound of that size which rules out the origin, by a row of P or C whose
  terms do not cancel, or by a linear cost that does not cancel.

The other large variables have drifted. The conditions that they dominate are evaluated again in
twice the precision, relative to the terms that are left without them. A smaller drift can hide
behind a larger one, so in those constraints a cost alone justifies no variable.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, isfinite


cdef inline int group_of(int* parent, int j) noexcept nogil:
    while parent[j] != j:
        parent[j] = parent[parent[j]]
        j = parent[j]
    return j


cdef inline void merge_groups(int* parent, int i, int j) noexcept nogil:
    """Number n stands for the justified group, and stays its root."""
    i, j = group_of(parent, i), group_of(parent, j)
    parent[min(i, j)] = max(i, j)


cdef double terms_of_rows(const Matrix* M, int first, int last, const double* x) noexcept nogil:
    cdef double terms, whole = 0.0
    cdef int i
    for i in range(first, last):
        row_dot(M, i, x, &terms)
        whole += terms
    return whole


cdef void group_rows(
    const Matrix* M, int first, int last, const double* x, double constant, int* parent
) noexcept nogil:
    """Group the variables with significant terms in some rows. Such a `constant` justifies them."""
    cdef double least, count = 0.0
    cdef int i, k, j, member = -1
    for i in range(first, last):
        count += row_count(M, i)
    least = ratio(terms_of_rows(M, first, last, x), CANCELLATION * count)
    if constant > least:
        member = M.cols
    for i in range(first, last):
        for k in range(first_of(M, i), last_of(M, i)):
            j = column_of(M, k)
            if fabs(value_of(M, i, k) * x[j]) > least:
                member = j if member < 0 else member
                merge_groups(parent, member, j)


cdef inline double distance_from_origin(const Constraints* c, int k) noexcept nogil:
    return max(bound_of(c, k, -1.0), -bound_of(c, k, 1.0))


cdef int remove_drift(
    const Data* p, const double* x, double* out, Workspace* space
) except -1 nogil:
    """Write x with zeros for the variables that have drifted, and say whether there are any.

    The next n entries of `out` have zeros also for those that only a cost justifies.
    """
    cdef const Constraints* c = &p.c
    cdef const Matrix* M
    cdef int i, j, k, n = c.n, last = 0
    cdef int* parent = take_integers(space, n + 1)
    cdef double* cost = <double*> take_zeros(space, (n + 1) * sizeof(double))
    cdef double* cost_terms = <double*> take_zeros(space, (n + 1) * sizeof(double))
    cdef double terms, outside, left, whole = 0.0
    cdef bint found = False
    parent[n] = n
    for j in range(n):
        outside = distance_from_origin(c, count_rows(c) + j)
        parent[j] = n if CANCELLATION * outside > fabs(x[j]) else j
    for k in range(count_rows(c)):
        if isfinite(distance_from_origin(c, k)):
            i = k
            M = locate(c, &i)
            group_rows(M, i, i + 1, x, distance_from_origin(c, k), parent)
    for k in range(p.cones.count):
        i, last = last, last + p.cones.sizes[k]
        outside = linear.norm(p.cones.offset + i + 1, last - i - 1) - p.cones.offset[i]
        group_rows(&p.cones.M, i, last, x, outside, parent)
    for i in range(p.objective.rows):
        group_rows(&p.objective, i, i + 1, x, fabs(row_dot(&p.objective, i, x, &terms)), parent)
    for j in range(0 if p.is_fit else n):
        cost[group_of(parent, j)] += p.vector[j] * x[j]
        cost_terms[group_of(parent, j)] += fabs(p.vector[j] * x[j])
        whole += p.vector[j] * x[j]
    for j in range(n):
        k, out[j], out[n + j] = group_of(parent, j), x[j], x[j]
        if k < n and fabs(x[j]) > CANCELLATION:
            out[n + j] = 0.0
            # Variables too small to join the group may carry what is missing from its sum.
            left = min(fabs(cost[k]), fabs(whole))
            if max(CANCELLATION * fabs(cost[k]), EXCLUDED_RADIUS * left) <= cost_terms[k]:
                out[j], found = 0.0, True
    return found


cdef struct Drift:
    const double* reduced  # x without the variables that have drifted
    const double* required  # and without those that only a cost justifies
    Cost at_x, at_reduced
    double* normal_sum
    double* normal_terms
    double* high  # the cones' rows at x, in twice the precision
    double* low


cdef double exact_cone_excess(const double* high, const double* low, int size) noexcept nogil:
    """Return ‖tail‖ − head."""
    cdef double squares = 0.0, error = 0.0, sign, tail = linear.norm(high + 1, size - 1)
    cdef int i
    if high[0] <= 0.0:
        return tail - high[0]
    for i in range(size):
        sign = 1.0 if i else -1.0
        add_product(&squares, &error, sign * high[i], high[i])
        error += 2.0 * sign * high[i] * low[i]
    return (squares + error) / (tail + high[0])


cdef void drift_errors(
    const Data* p, const Answer* a, const Drift* d, const double* units, Errors* out
) noexcept nogil:
    """`units` are the floors, and may be NULL. They come from the data alone, not from x."""
    cdef const Constraints* c = &p.c
    cdef int i, j, k, side, first, last = 0, count = count_constraints(c)
    cdef double terms, reduced, required, size, dual, excess, products = 0.0
    cdef double rounding = DBL_EPSILON * DBL_EPSILON  # from 1e32 on, it too hides a bound of 1
    cdef double unit_of_cost = floor_at(units, count_units(p) - 1)
    cdef double cost_size = d.at_reduced.size + unit_of_cost
    for k in range(count):
        value_at(c, k, a.x, &terms)
        value_at(c, k, d.reduced, &reduced)
        value_at(c, k, d.required, &required)
        for side in range(-1, 2, 2):
            size = fabs(bound_of(c, k, side)) + floor_at(units, k)
            if terms > OFFSET * (size + reduced):
                size += required
                excess = side * exact_excess(c, k, a.x, side)
                keep_worst(&out.primal, excess)
                keep_worst(&out.feasibility, ratio(excess + rounding * terms, OFFSET * size))
                dual = max(side * a.z[k], 0.0)
                products, cost_size = products + dual * fabs(excess), cost_size + dual * size
    for k in range(p.cones.count):
        first, last = last, last + p.cones.sizes[k]
        size, dual = floor_at(units, count + k), 0.0
        for i in range(first, last):
            size += fabs(p.cones.offset[i])
            dual += a.z_cone[i] * d.high[i]
        reduced = terms_of_rows(&p.cones.M, first, last, d.reduced)
        terms = terms_of_rows(&p.cones.M, first, last, a.x)
        if terms > OFFSET * (size + reduced):
            size += terms_of_rows(&p.cones.M, first, last, d.required)
            excess = exact_cone_excess(d.high + first, d.low + first, last - first)
            keep_worst(&out.primal, excess)
            keep_worst(&out.feasibility, ratio(excess + rounding * terms, OFFSET * size))
            # Along a ray of the cone, s'z grows with the multiplier's rounding error.
            products += max(fabs(excess) * a.z_cone[first], beyond_rounding(
                dual, a.z_cone[first] * d.high[first]
            ))
            cost_size += a.z_cone[first] * size
    keep_worst(&out.gap, ratio(products, OFFSET * cost_size))
    for j in range(c.n):
        size = d.at_reduced.terms[j] + d.normal_terms[j]
        size += 0.0 if units == NULL else unit_of_cost / units[count_rows(c) + j]
        if d.at_x.terms[j] > OFFSET * size:
            excess = fabs(d.at_x.gradient[j] + d.normal_sum[j])
            keep_worst(&out.stationarity, ratio(excess, OFFSET * size))


cdef int evaluate_drift(const Data* p, const Answer* a, Drift* d, Workspace* space) except -1 nogil:
    cdef const Cones* cones = &p.cones
    cdef size_t vector = p.c.n * sizeof(double), stacked = cones.M.rows * sizeof(double)
    cdef int i
    allocate_cost(p, space, &d.at_x)
    allocate_cost(p, space, &d.at_reduced)
    exact_cost(p, a.x, &d.at_x)
    exact_cost(p, d.reduced, &d.at_reduced)
    d.normal_sum = <double*> take_zeros(space, vector)
    d.normal_terms = <double*> take_zeros(space, vector)
    d.high, d.low = <double*> take_bytes(space, stacked), <double*> take_zeros(space, stacked)
    for i in range(count_constraints(&p.c)):
        if a.z[i] != 0.0:
            add_normal(&p.c, i, a.z[i], d.normal_sum)
            add_normal_abs(&p.c, i, fabs(a.z[i]), d.normal_terms)
    for i in range(cones.M.rows):
        row_add(&cones.M, i, -a.z_cone[i], d.normal_sum)
        row_add_abs(&cones.M, i, fabs(a.z_cone[i]), d.normal_terms)
        d.high[i] = cones.offset[i]
    if cones.count:
        accumulate(&cones.M, a.x, False, d.high, d.low)
    for i in range(cones.M.rows):
        normalise(d.high + i, d.low + i)
    return 0


cdef int account_for_drift(
    const Data* p, Units* u, const Answer* a, double tol, Errors* errors
) except -1 nogil:
    """Raise the errors of an answer that passes, if it does so only because it has drifted."""
    # Ratios alone cannot tell x = 1e17 and a bound of 1 from x = 1 and a bound that is rounding.
    if largest_of(a.x, p.c.n) <= CANCELLATION:
        return 0
    cdef Workspace space = empty_workspace()
    cdef Errors found = errors[0]
    cdef Drift d
    try:
        d.reduced = take_doubles(&space, 2 * p.c.n)
        d.required = d.reduced + p.c.n
        if not remove_drift(p, a.x, <double*> d.reduced, &space):
            return 0
        evaluate_drift(p, a, &d, &space)
        drift_errors(p, a, &d, NULL, &found)
        if worst_of(&found) > tol:  # only then are the units worth fitting
            found = errors[0]
            drift_errors(p, a, &d, equilibrate(p, u, NULL, True), &found)
        if worst_of(&found) > tol:
            errors[0] = found
    finally:
        free_workspace(&space)
    return 0
