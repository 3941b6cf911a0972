"""A job's answer, corrected in twice the precision and checked against the data as given."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memcpy, memset

from qpbridge.kernels cimport farkas, linear, optimality, pivoting, working_set
from qpbridge.kernels.compensated cimport accumulate, exact_row_dot
from qpbridge.kernels.cost cimport exact_quadratic_cost, quadratic_cost
from qpbridge.kernels.job_state cimport INFEASIBLE, UNCERTIFIED
from qpbridge.kernels.views cimport Matrix, row_dot
from qpbridge.kernels.working_set cimport SOLVED, count_constraints

# With pivots of the Gram matrix above this, a fit has lost three digits at most.
cdef double WELL_CONDITIONED = 1e-3
cdef int MOST_CORRECTIONS = 8
# A slope along a flat direction can hide above this share of its terms, as in verify/faces.py.
cdef double LEAST_SLOPE = 64 * DBL_EPSILON
# A narrower contradiction is left to the general check, which knows the problem's units.
cdef double CLEAR_CONTRADICTION = 1e-7
# Entries below this share of the largest are zeros with rounding in them.
cdef double NOISE = 16 * DBL_EPSILON
cdef double PROJECTION_ROUNDING = 32 * DBL_EPSILON


cdef void fit_transposed_times(const Job* job, const double* y, double* out) noexcept nogil:
    if job.columns != NULL:
        linear.times(job.columns, job.c.n, job.objective.rows, y, out)
    else:
        memset(out, 0, job.c.n * sizeof(double))
        linear.add_transposed_times(job.objective.values, job.objective.rows, job.c.n, 1.0, y, out)


cdef inline void note_bound(double bound, double* total, double* count) noexcept nogil:
    if 0.0 < fabs(bound) < INFINITY:
        total[0], count[0] = total[0] + fabs(bound), count[0] + 1.0


cdef double mean_bound(const Constraints* c) noexcept nogil:
    """Return the mean size of the bounds, which stands in for that of x."""
    cdef double total = 0.0, count = 0.0
    cdef int i
    for i in range(c.G.rows):
        note_bound(c.h[i], &total, &count)
        note_bound(c.h_lower[i], &total, &count)
    for i in range(c.A.rows):
        note_bound(c.b[i], &total, &count)
    for i in range(c.n):
        note_bound(c.lb[i], &total, &count)
        note_bound(c.ub[i], &total, &count)
    return total / count if count else 1.0


cdef void fit_gradient(
    const Job* job, const double* x, bint exact, const Scratch* s
) noexcept nogil:
    """Compute r = Cx − d and C'r."""
    cdef int i, m = job.objective.rows, n = job.c.n
    cdef double* r = s.r
    cdef const double* d = job.vector
    for i in range(m):
        r[i] = -d[i]
    if not exact:
        if job.columns != NULL:
            linear.add_transposed_times(job.columns, n, m, 1.0, x, r)
        else:
            linear.times(job.objective.values, m, n, x, s.low)
            linear.add_scaled(1.0, s.low, r, m)
        fit_transposed_times(job, r, s.gradient)
        return
    memset(s.gradient, 0, n * sizeof(double))
    memset(s.low, 0, m * sizeof(double))
    accumulate(&job.objective, x, False, s.r, s.low)
    memset(s.spare, 0, n * sizeof(double))
    accumulate(&job.objective, s.r, True, s.gradient, s.spare)
    linear.add_transposed_times(job.objective.values, m, n, 1.0, s.low, s.spare)
    linear.add_scaled(1.0, s.spare, s.gradient, n)
    linear.add_scaled(1.0, s.low, s.r, m)


cdef bint loses_digits(const Job* job, const Rules* rules, const double* x) noexcept nogil:
    """Say whether rounding may have moved x by `tol`: of itself, or of 1 where x is larger.

    Far from the origin, the digits that matter are the last ones.
    """
    cdef double largest = 1.0
    cdef int j
    for j in range(job.c.n):
        largest = max(largest, fabs(x[j]))
    return DBL_EPSILON * job.condition * largest > rules.caller_tol


cdef bint correct(Job* job, bint pivoted, double* x, const Scratch* s) noexcept nogil:
    """Win back lost digits, from residuals in twice the precision. Say whether that converged."""
    cdef int j, count, n = job.c.n
    cdef double change, size, previous = INFINITY
    for count in range(MOST_CORRECTIONS):
        if job.is_fit:
            fit_gradient(job, x, True, s)
        else:
            for j in range(n):
                s.gradient[j] = exact_row_dot(&job.objective, j, x, job.vector[j])
        memcpy(s.spare, x, n * sizeof(double))
        if pivoted:
            pivoting.correct(&job.pivoting, s.gradient, x)
        else:
            working_set.correct(&job.solver, s.gradient)
        change = size = 0.0
        for j in range(n):
            change += job.hessian[<size_t> j * n + j] * (x[j] - s.spare[j]) * (x[j] - s.spare[j])
            size += job.hessian[<size_t> j * n + j] * x[j] * x[j]
        if change <= 1e-24 * size:  # each step gains at least two digits, so this was the last
            return True
        if change > 1e-4 * previous:
            break
        previous = change
    return False


cdef void fit_cost(
    const Job* job, const double* x, const Scratch* s, Cost* cost
) noexcept nogil:
    """Fill in a fit's cost from r. The Gram matrix gives smaller terms than C would: no looser."""
    cdef Matrix gram = Matrix(job.c.n, job.c.n, job.hessian, NULL, NULL)
    cdef double curved = 0.0
    cdef int j
    for j in range(job.c.n):
        curved += x[j] * row_dot(&gram, j, x, s.terms + j)
        s.terms[j] += fabs(s.q[j])
    cost.value = 0.5 * linear.dot(s.r, s.r, job.objective.rows)
    cost.size = fabs(curved) + fabs(linear.dot(s.q, x, job.c.n)) + cost.value


cdef bint projects_to_nothing(
    const Job* job, const double* z_box, double tol, const Scratch* s
) noexcept nogil:
    """Bound the projection of r by ‖R⁻ᵀ(stationarity error)‖. `measure` left the forces behind."""
    cdef int j, n = job.c.n, m = job.objective.rows
    for j in range(n):
        s.spare[j] = s.gradient[j] + s.measuring[j] + z_box[j]
    linear.solve_triangle(job.R, n, n, True, True, s.spare)
    cdef double beyond = linear.norm(s.spare, n) - tol * sqrt(2.0 * job.value)
    return beyond <= 0.0 or beyond <= PROJECTION_ROUNDING * linear.norm(job.vector, m)


cdef bint scrub(const Job* job, double* x) noexcept nogil:
    """Turn what is only rounding into exact zeros, and say whether there was any.

    With no floors, an equation whose terms should all vanish passes only if they do so exactly.
    """
    cdef const working_set.Solver* s = &job.solver
    cdef int j, k, n = job.c.n
    cdef double size = 0.0, heaviest = 0.0
    cdef bint found = False
    for j in range(n):
        size = max(size, job.hessian[<size_t> j * n + j] * x[j] * x[j])
    for j in range(n):
        if 0.0 < job.hessian[<size_t> j * n + j] * x[j] * x[j] <= NOISE * NOISE * size:
            x[j], found = 0.0, True
    for k in range(s.basis.count):
        heaviest = max(heaviest, fabs(s.weight[k]))
    for k in range(s.basis.count):
        if 0.0 < fabs(s.weight[k]) <= NOISE * heaviest:
            s.weight[k], found = 0.0, True
    return found


cdef bint certify(
    Job* job, const Rules* rules, bint pivoted, const double* q, double* x, const Scratch* s
) noexcept nogil:
    cdef bint exact = loses_digits(job, rules, x)
    if exact or (job.is_fit and (rules.exact or job.pivot < WELL_CONDITIONED)):
        if not correct(job, pivoted, x, s):
            return False
    elif job.singular:  # along a flat direction, rounding in q keeps x moving
        correct(job, False, x, s)
    if passes(job, rules, pivoted, exact, q, x, s):
        return True
    if not (exact or job.singular) and correct(job, pivoted, x, s):
        if passes(job, rules, pivoted, True, q, x, s):
            return True
    return not pivoted and scrub(job, x) and passes(job, rules, False, True, q, x, s)


cdef bint passes(
    Job* job,
    const Rules* rules,
    bint pivoted,
    bint exact,
    const double* q,
    double* x,
    const Scratch* s,
) noexcept nogil:
    """Complete the answer after x, and check it."""
    cdef double* z_box = x + job.c.n
    cdef double* z = z_box + job.c.n
    cdef double* y = z + job.c.G.rows
    memset(z_box, 0, count_constraints(&job.c) * sizeof(double))
    if pivoted:
        pivoting.finish(&job.pivoting, s.gradient, x, z_box)
    else:
        working_set.finish(&job.solver, SOLVED, y, z, z_box)
    return is_optimal(job, rules, exact, q, x, s)


cdef Answer parts(const Job* job, const double* x) noexcept nogil:
    cdef const double* z = x + 2 * job.c.n
    return Answer(x, z + job.c.G.rows, z, x + job.c.n, NULL)


cdef bint is_optimal(
    Job* job, const Rules* rules, bint exact, const double* q, const double* x, const Scratch* s
) noexcept nogil:
    cdef Cost cost = Cost(0.0, 0.0, s.gradient, s.terms, job.hessian)
    if job.singular:
        cost.hessian = NULL
    if job.is_fit:
        fit_gradient(job, x, exact, s)
        fit_cost(job, x, s, &cost)
    elif exact:
        exact_quadratic_cost(&job.objective, q, x, 0.0, &cost, s.spare)
    else:
        quadratic_cost(&job.objective, q, x, &cost)
    if not accepts(job, rules, x, &cost, NULL, s.measuring):
        return False
    if job.singular:
        return job.error <= LEAST_SLOPE
    return not job.is_fit or projects_to_nothing(job, x + job.c.n, rules.caller_tol, s)


cdef bint accepts(
    Job* job, const Rules* rules, const double* x, const Cost* cost, const Floors* floors,
    double* work,
) noexcept nogil:
    """Measure the answer that begins with x, record its errors, and say whether they pass."""
    cdef Answer answer = parts(job, x)
    cdef optimality.Errors e = optimality.measure(
        &job.c, NULL, &answer, cost, floors, rules.tol, work
    )
    job.errors, job.value = e, cost.value
    job.error = max(e.feasibility, e.stationarity, e.complementarity, e.gap)
    if not (job.error <= rules.tol and isfinite(cost.value)):
        return False
    return max(e.primal, e.dual, e.duality_gap) <= rules.abs_tol and e.miss <= rules.caller_tol


cdef Ending refutes(Job* job, double* out, const Scratch* s) noexcept nogil:
    """Write the working set's certificate in place of the multipliers, and check it."""
    cdef int j, n = job.c.n
    cdef double* z_box = out + n
    cdef double size = 0.0
    memset(z_box, 0, count_constraints(&job.c) * sizeof(double))
    working_set.finish(
        &job.solver, working_set.INFEASIBLE, z_box + n + job.c.G.rows, z_box + n, z_box
    )
    for j in range(n):
        size = max(size, fabs(out[j]) * (not job.singular))
    return proves_infeasible(job, out, size, s.spare, s.measuring)


cdef Ending proves_infeasible(
    const Job* job, double* out, double size, double* sizes, double* work
) noexcept nogil:
    """Check the multipliers in `out` as a certificate, and normalise them. x is about `size`."""
    cdef int j, n = job.c.n
    cdef double* z_box = out + n
    size = max(size, mean_bound(&job.c))
    for j in range(n):
        sizes[j] = size
    cdef Answer claim = parts(job, out)
    cdef farkas.Farkas found = farkas.measure(&job.c, NULL, &claim, sizes, LEAST_SLOPE, z_box, work)
    if not (found.error <= LEAST_SLOPE and found.gain > CLEAR_CONTRADICTION * found.size):
        return UNCERTIFIED
    for j in range(count_constraints(&job.c)):
        z_box[j] /= found.gain
    return INFEASIBLE
