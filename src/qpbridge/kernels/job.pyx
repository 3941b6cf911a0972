"""One small, dense problem from data to checked answer, without Python in between.

An LSQ is solved through its Gram matrix, and then corrected and checked against C itself. A
singular P is solved by proximal steps. Another backend's answer is refined by the same method, from
the constraints that it has active.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dsyrk

from qpbridge.kernels cimport (
    active_set, activity, closed_form, curvature, farkas, linear, optimality, pivoting, working_set,
)
from qpbridge.kernels.answer cimport Answer, Cost
from qpbridge.kernels.compensated cimport accumulate, exact_row_dot
from qpbridge.kernels.views cimport iterations_per_slice, row_add, row_dot
from qpbridge.kernels.working_set cimport RUNNING, SOLVED, Verdict, count_constraints

# From this many variables on, a few factorisations cost less than adding bounds one by one.
cdef int PIVOTING_FROM = 30
# With pivots of the Gram matrix above this, a fit has lost three digits at most.
cdef double WELL_CONDITIONED = 1e-3
# With smaller ones, its rank is in doubt.
cdef double FULL_RANK = 1e-7
cdef int MOST_CORRECTIONS = 8
# The weight of a proximal step, relative to the problem's own curvature.
cdef double PROXIMAL = 1e-6
cdef int MOST_PROXIMAL_STEPS = 6
# A slope along a flat direction can hide above this share of its terms, as in verify/faces.py.
cdef double LEAST_SLOPE = 64 * DBL_EPSILON
# A narrower contradiction is left to the general check, which knows the problem's units.
cdef double CLEAR_CONTRADICTION = 1e-7
# A repeated solve skips its last correction if the check shows no more error than this.
cdef double HASTY = 2e-14
# Entries below this share of the largest are zeros with rounding in them.
cdef double NOISE = 16 * DBL_EPSILON
# A transposed copy of a narrow C pays while both stay in the cache.
cdef int NARROW_ROWS = 4096
# A factorisation that has been updated this often is started afresh.
cdef int MOST_UPDATES = 2000
# As in verify/projection.py.
cdef double UNDERFLOWS = 1e-280
cdef double PROJECTION_ROUNDING = 32 * DBL_EPSILON


cdef struct Scratch:
    double* q
    double* gradient
    double* terms
    double* spare
    double* centre
    double* guess
    double* r
    double* low
    double* measuring
    double* solving
    double* pivoting


cdef inline bint pivots(const Job* job) noexcept nogil:
    return job.c.n >= PIVOTING_FROM and job.c.G.rows + job.c.A.rows == 0 and not job.singular


cdef Scratch divide(const Job* job, double* work) noexcept nogil:
    cdef size_t n = job.c.n, m = job.objective.rows
    cdef Scratch s
    s.q, s.gradient, s.terms, s.spare = work, work + n, work + 2 * n, work + 3 * n
    s.centre, s.guess = work + 4 * n, work + 5 * n
    s.r = s.guess + count_constraints(&job.c)
    s.low = s.r + m
    s.measuring = s.low + m
    s.solving = s.measuring + optimality.measure_work(&job.c)
    s.pivoting = s.solving + working_set.solver_work(&job.c)
    return s


cdef size_t work_size(const Job* job) noexcept nogil:
    cdef size_t size = 5 * <size_t> job.c.n + 2 * <size_t> job.objective.rows + count_constraints(&job.c)
    size += optimality.measure_work(&job.c) + working_set.solver_work(&job.c)
    return size + pivots(job) * pivoting.pivoting_work(job.c.n)


cdef inline bint is_narrow(const Job* job) noexcept nogil:
    cdef int m = job.objective.rows, n = job.c.n
    return job.is_fit and n <= linear.SMALL_ORDER and 4 * n <= m <= NARROW_ROWS


cdef inline void fit_transposed_times(const Job* job, const double* y, double* out) noexcept nogil:
    if job.columns != NULL:
        linear.times(job.columns, job.c.n, job.objective.rows, y, out)
    else:
        memset(out, 0, job.c.n * sizeof(double))
        linear.add_transposed_times(job.objective.values, job.objective.rows, job.c.n, 1.0, y, out)


cdef size_t factor_size(const Job* job) noexcept nogil:
    cdef size_t n = job.c.n, copies = 1 + (job.is_fit or job.singular)
    return n * (copies * n + 1 + is_narrow(job) * job.objective.rows)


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


cdef void regularise(const Job* job, double* hessian, double* shift) noexcept nogil:
    """Add to P a share of its diagonal, or of the curvature that would balance q."""
    cdef size_t j, n = job.c.n
    cdef double least = 0.0, largest = 0.0
    memset(hessian, 0, n * n * sizeof(double))
    for j in range(n):
        row_add(&job.objective, j, 1.0, hessian + j * n)
        least, largest = max(least, fabs(job.vector[j])), max(largest, hessian[j * n + j])
    least = least / mean_bound(&job.c) or largest or 1.0
    for j in range(n):
        shift[j] = PROXIMAL * max(hessian[j * n + j], least)
        hessian[j * n + j] += shift[j]


cdef void factor(Job* job, double* storage) noexcept nogil:
    cdef int i, j, n = job.c.n, m = job.objective.rows
    cdef double one = 1.0, zero = 0.0
    cdef double* gram = storage + <size_t> n * n
    cdef double* columns
    job.hessian, job.R, job.warm = job.objective.values, storage, False
    if job.is_fit:
        dsyrk(b"L", b"N", &n, &m, &one, <double*> job.objective.values, &n, &zero, gram, &n)
        for i in range(n):
            for j in range(i):
                gram[<size_t> i * n + j] = gram[<size_t> j * n + i]
        job.hessian = gram
    if is_narrow(job):
        job.columns = columns = gram + n * n
        for i in range(m):
            for j in range(n):
                columns[j * m + i] = job.objective.values[i * n + j]
    if job.singular:
        job.hessian, job.shift = gram, gram + <size_t> n * n
        regularise(job, gram, gram + <size_t> n * n)
    cdef curvature.Factorisation found = curvature.cholesky(job.hessian, n, storage, job.work)
    job.pivot, job.condition = found.pivot, job.condition if job.singular else found.condition
    job.usable = found.pivot >= FULL_RANK * job.is_fit and found.condition * 32 * DBL_EPSILON < 1.0
    for j in range(n):
        job.usable &= job.hessian[<size_t> j * n + j] >= UNDERFLOWS


cdef int iterate(Job* job, const Rules* rules) except -1 nogil:
    """Run the active-set method, with a look at Ctrl-C every few milliseconds."""
    cdef long long last = job.solver.iterations + rules.max_iter
    cdef long long stride = iterations_per_slice(<double> job.c.n * count_constraints(&job.c))
    cdef Verdict verdict
    while True:
        verdict = active_set.run(&job.solver, min(job.solver.iterations + stride, last))
        if verdict != RUNNING or job.solver.iterations >= last:
            return verdict
        with gil:
            PyErr_CheckSignals()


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
    if not (exact or job.singular) and correct(job, pivoted, x, s) and passes(job, rules, pivoted, True, q, x, s):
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


cdef inline Answer parts(const Job* job, const double* x) noexcept nogil:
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
        optimality.exact_quadratic_cost(&job.objective, q, x, 0.0, &cost, s.spare)
    else:
        optimality.quadratic_cost(&job.objective, q, x, &cost)
    cdef Answer answer = parts(job, x)
    cdef optimality.Errors e = optimality.measure(
        &job.c, NULL, &answer, &cost, NULL, rules.tol, s.measuring
    )
    job.errors, job.value = e, cost.value
    job.error = max(e.feasibility, e.stationarity, e.complementarity, e.gap)
    if not (job.error <= rules.tol and isfinite(cost.value)):
        return False
    if max(e.primal, e.dual, e.duality_gap) > rules.abs_tol:
        return False
    if e.miss > rules.caller_tol or (job.singular and job.error > LEAST_SLOPE):
        return False
    return not job.is_fit or projects_to_nothing(job, answer.z_box, rules.caller_tol, s)


cdef Ending refutes(Job* job, double* out, const Scratch* s) noexcept nogil:
    """Write the working set's certificate in place of the multipliers, and check it."""
    cdef int j, n = job.c.n, count = count_constraints(&job.c)
    cdef double* z_box = out + n
    cdef double size = mean_bound(&job.c)
    memset(z_box, 0, count * sizeof(double))
    working_set.finish(&job.solver, working_set.INFEASIBLE, z_box + n + job.c.G.rows, z_box + n, z_box)
    for j in range(n):
        size = max(size, fabs(out[j]) * (not job.singular))
    for j in range(n):
        s.spare[j] = size
    cdef Answer claim = parts(job, out)
    cdef farkas.Farkas found = farkas.measure(&job.c, NULL, &claim, s.spare, LEAST_SLOPE, z_box, s.measuring)
    if not (found.error <= LEAST_SLOPE and found.gain > CLEAR_CONTRADICTION * found.size):
        return UNCERTIFIED
    for j in range(count):
        z_box[j] /= found.gain
    return INFEASIBLE


cdef int take_proximal_steps(
    Job* job, const Rules* rules, const double* guess, double* out, const Scratch* s
) except -1 nogil:
    """Go from the x in `out`. Corrections on the last step's working set are further steps."""
    cdef int j, step, verdict, n = job.c.n
    memcpy(s.centre, out, n * sizeof(double))
    for step in range(MOST_PROXIMAL_STEPS):
        for j in range(n):
            s.q[j] = job.vector[j] - job.shift[j] * s.centre[j]
        if step:
            working_set.resume(&job.solver, s.q, out, True)
        else:
            working_set.start(&job.solver, &job.c, job.R, NULL, s.q, guess, out, s.solving)
        verdict = iterate(job, rules)
        job.iterations = job.solver.iterations
        if verdict != SOLVED:
            return refutes(job, out, s) if verdict == working_set.INFEASIBLE else UNCERTIFIED
        memcpy(s.centre, out, n * sizeof(double))
        if certify(job, rules, False, job.vector, out, s):
            return OPTIMAL
    return UNCERTIFIED


cdef const double* linear_term(const Job* job, const Scratch* s) noexcept nogil:
    cdef int j
    if not job.is_fit:
        return job.vector
    fit_transposed_times(job, job.vector, s.q)
    for j in range(job.c.n):
        s.q[j] = -s.q[j]
    return s.q


cdef int finish(Job* job, const Rules* rules, double* out) except -1 nogil:
    """Check the answer in `out`, and refine it unless it is at rounding level."""
    cdef int i, n = job.c.n, m = job.c.G.rows, p = job.c.A.rows
    cdef Scratch s = divide(job, job.work)
    cdef double* z = out + 2 * n
    if not job.usable:
        return UNCERTIFIED
    for i in range(n):
        out[i] = min(max(out[i], job.c.lb[i]), job.c.ub[i])
        out[n + i] *= fabs(job.c.ub[i] if out[n + i] > 0.0 else job.c.lb[i]) < INFINITY
    for i in range(m):
        z[i] *= fabs(job.c.h[i] if z[i] > 0.0 else job.c.h_lower[i]) < INFINITY
    cdef bint passed = is_optimal(job, rules, False, linear_term(job, &s), out, &s)
    job.raw = job.errors
    if passed and job.error * job.condition <= rules.caller_tol:
        if not (loses_digits(job, rules, out) or (job.is_fit and rules.exact)):
            return OPTIMAL
    cdef Answer answer = parts(job, out)
    cdef Cost cost = Cost(0.0, 0.0, s.gradient, s.terms, NULL)
    cdef activity.Face face = activity.Face(s.guess + p, s.guess, s.guess + p + m, NULL)
    activity.guess_face(&job.c, NULL, &answer, &cost, NULL, 0.0, &face, s.measuring)
    job.refined = True
    return solve(job, rules, s.guess, out)


cdef int solve(Job* job, const Rules* rules, const double* guess, double* out) except -1 nogil:
    """Write x, z_box, z and y to `out`, and return an `Ending`."""
    cdef int verdict, n = job.c.n
    cdef Scratch s = divide(job, job.work)
    cdef bint warm = job.warm and guess == NULL, passed
    job.closed = rules.may_close and not job.singular and closed_form.applies(&job.c)
    job.warm = False
    if not (job.usable and (job.closed or rules.may_iterate)):
        return UNCERTIFIED
    if job.singular:
        return take_proximal_steps(job, rules, guess, out, &s)
    cdef const double* q = linear_term(job, &s)

    if pivots(job) and not job.closed and guess == NULL:
        if not warm or job.forget:
            pivoting.start(&job.pivoting, n, job.hessian, job.c.lb, job.c.ub, s.pivoting)
        job.pivoting.lb, job.pivoting.ub = job.c.lb, job.c.ub
        if pivoting.solve(&job.pivoting, q, out, s.gradient):
            job.iterations = job.pivoting.iterations
            job.warm = job.iterations <= rules.max_iter and certify(job, rules, True, q, out, &s)
            return job.warm

    warm = warm and not pivots(job) and job.solver.iterations < MOST_UPDATES
    job.iterations = -job.solver.iterations if warm else 0
    if warm:
        working_set.resume(&job.solver, q, out, not (job.forget or job.closed))
    else:
        guess = NULL if job.closed else guess
        working_set.start(&job.solver, &job.c, job.R, NULL, q, guess, out, s.solving)
    if job.closed:
        verdict = closed_form.run(&job.solver)
    else:
        job.solver.hasty = warm
        verdict = iterate(job, rules)
    passed = verdict == SOLVED and certify(job, rules, False, q, out, &s)
    if warm and verdict == SOLVED and not (job.closed or (passed and job.error <= HASTY)):
        job.solver.hasty = job.solver.settled = False
        verdict = iterate(job, rules)
        passed = verdict == SOLVED and certify(job, rules, False, q, out, &s)
    job.iterations = 0 if job.closed else job.iterations + job.solver.iterations
    job.warm = passed and not pivots(job)
    return refutes(job, out, &s) if verdict == working_set.INFEASIBLE else passed
