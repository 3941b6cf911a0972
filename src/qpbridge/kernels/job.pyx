"""One dense, strictly convex problem from data to checked answer, without Python in between.

An LSQ is solved through its Gram matrix, and then corrected and checked against C itself.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, isfinite, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dsyrk

from qpbridge.kernels cimport active_set, closed_form, linear, optimality, pivoting, working_set
from qpbridge.kernels.answer cimport Answer, Cost
from qpbridge.kernels.compensated cimport accumulate, exact_row_dot
from qpbridge.kernels.views cimport iterations_per_slice, row_dot
from qpbridge.kernels.working_set cimport RUNNING, SOLVED, Verdict, count_constraints

# From this many variables on, a few factorisations cost less than adding bounds one by one.
cdef int PIVOTING_FROM = 30
# With pivots of the Gram matrix above this, a fit has lost three digits at most.
cdef double WELL_CONDITIONED = 1e-3
cdef int MOST_CORRECTIONS = 4
# A repeated solve skips its last correction if the check shows no more error than this.
cdef double HASTY = 2e-14
# Entries below this share of the largest are zeros with rounding in them.
cdef double NOISE = 16 * DBL_EPSILON
# A transposed copy of a narrow C pays while both stay in the cache.
cdef int NARROW_ROWS = 4096
# A factorisation that has been updated this often is started afresh.
cdef long MOST_UPDATES = 2000
# As in verify/projection.py.
cdef double UNDERFLOWS = 1e-280
cdef double PROJECTION_ROUNDING = 32 * DBL_EPSILON


cdef struct Scratch:
    double* q
    double* gradient
    double* terms
    double* spare
    double* r
    double* low
    double* measuring
    double* solving
    double* pivoting


cdef inline bint pivots(const Job* job) noexcept nogil:
    return job.c.n >= PIVOTING_FROM and job.c.G.rows + job.c.A.rows == 0


cdef Scratch divide(const Job* job, double* work) noexcept nogil:
    cdef size_t n = job.c.n, m = job.objective.rows
    cdef Scratch s
    s.q, s.gradient, s.terms, s.spare = work, work + n, work + 2 * n, work + 3 * n
    s.r = work + 4 * n
    s.low = s.r + m
    s.measuring = s.low + m
    s.solving = s.measuring + optimality.measure_work(&job.c)
    s.pivoting = s.solving + working_set.solver_work(&job.c)
    return s


cdef size_t work_size(const Job* job) noexcept nogil:
    cdef size_t size = 4 * <size_t> job.c.n + 2 * <size_t> job.objective.rows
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
    return <size_t> job.c.n * ((1 + job.is_fit) * job.c.n + is_narrow(job) * job.objective.rows)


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
    job.pivot = working_set.cholesky(job.hessian, n, storage)
    for j in range(n):
        if job.hessian[<size_t> j * n + j] < UNDERFLOWS:
            job.pivot = 0.0
    if job.pivot > 0.0:
        job.condition = working_set.condition(job.hessian, storage, n, job.work)


cdef int iterate(Job* job, const Rules* rules) except -1 nogil:
    """Run the active-set method, with a look at Ctrl-C every few milliseconds."""
    cdef long last = job.solver.iterations + rules.max_iter
    cdef long stride = iterations_per_slice(<double> job.c.n * count_constraints(&job.c))
    cdef Verdict verdict
    while True:
        verdict = active_set.run(&job.solver, min(job.solver.iterations + stride, last))
        if verdict != RUNNING or job.solver.iterations >= last:
            return verdict == SOLVED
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
    cdef double change, size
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
        if change <= 1e-24 * size:  # each step gains at least six digits, so this was the last
            return True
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
    if passes(job, rules, pivoted, exact, q, x, s):
        return True
    if not exact and correct(job, pivoted, x, s) and passes(job, rules, pivoted, True, q, x, s):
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
    cdef Cost cost = Cost(0.0, 0.0, s.gradient, s.terms, job.hessian)
    if job.is_fit:
        fit_gradient(job, x, exact, s)
        fit_cost(job, x, s, &cost)
    elif exact:
        optimality.exact_quadratic_cost(&job.objective, q, x, 0.0, &cost, s.spare)
    else:
        optimality.quadratic_cost(&job.objective, q, x, &cost)
    cdef Answer answer = Answer(x, y, z, z_box, NULL)
    cdef optimality.Errors e = optimality.measure(
        &job.c, NULL, &answer, &cost, NULL, rules.tol, s.measuring
    )
    job.errors, job.value = e, cost.value
    job.error = max(e.feasibility, e.stationarity, e.complementarity, e.gap)
    if not (job.error <= rules.tol and isfinite(cost.value)):
        return False
    if max(e.primal, e.dual, e.duality_gap) > rules.abs_tol:
        return False
    return not job.is_fit or projects_to_nothing(job, z_box, rules.caller_tol, s)


cdef int solve(Job* job, const Rules* rules, const double* guess, double* out) except -1 nogil:
    """Write x, z_box, z and y to `out`, and say whether they passed the check."""
    cdef int j, n = job.c.n
    cdef Scratch s = divide(job, job.work)
    cdef const double* q = s.q if job.is_fit else job.vector
    cdef bint warm = job.warm and guess == NULL, passed
    job.closed = rules.may_close and closed_form.applies(&job.c)
    job.warm = False
    if not (job.pivot >= rules.least_pivot and (job.closed or rules.may_iterate)):
        return False
    if job.is_fit:
        fit_transposed_times(job, job.vector, s.q)
        for j in range(n):
            s.q[j] = -s.q[j]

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
        passed = closed_form.run(&job.solver) == SOLVED
        passed = passed and certify(job, rules, False, q, out, &s)
    else:
        job.solver.hasty = warm
        if not iterate(job, rules):
            return False
        passed = certify(job, rules, False, q, out, &s)
        if warm and not (passed and job.error <= HASTY):
            job.solver.hasty = job.solver.settled = False
            passed = iterate(job, rules) and certify(job, rules, False, q, out, &s)
    job.iterations = 0 if job.closed else job.iterations + job.solver.iterations
    job.warm = passed and not pivots(job)
    return passed
