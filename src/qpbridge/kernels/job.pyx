"""One small, dense problem from data to checked answer, without Python in between.

An LSQ is solved through its Gram matrix, and then corrected and checked against C itself. A
singular P is solved by proximal steps. Another backend's answer is refined by the same method, from
the constraints that it has active.
"""

from time import perf_counter

from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dsyrk

from qpbridge.kernels cimport (
    active_set, activity, closed_form, curvature, linear, optimality, pivoting, working_set,
)
from qpbridge.kernels.answer cimport Answer, Cost
from qpbridge.kernels.certify cimport (
    certify, fit_transposed_times, is_optimal, loses_digits, mean_bound, parts, refutes,
)
from qpbridge.kernels.job_state cimport INFEASIBLE, OPTIMAL, UNCERTIFIED, Scratch
from qpbridge.kernels.views cimport iterations_per_slice, row_add
from qpbridge.kernels.working_set cimport RUNNING, SOLVED, Verdict, count_constraints

# From this many variables on, a few factorisations cost less than adding bounds one by one.
cdef int PIVOTING_FROM = 30
# With pivots of the Gram matrix below this, a fit's rank is in doubt.
cdef double FULL_RANK = 1e-7
# The weight of a proximal step, relative to the problem's own curvature.
cdef double PROXIMAL = 1e-6
cdef int MOST_PROXIMAL_STEPS = 6
# A repeated solve skips its last correction if the check shows no more error than this.
cdef double HASTY = 2e-14
# The largest condition number of a Hessian whose factor is inverted.
cdef double INVERTED_UP_TO = 1e6
# A transposed copy of a narrow C pays while both stay in the cache.
cdef int NARROW_ROWS = 4096
# A factorisation that has been updated this often is started afresh.
cdef int MOST_UPDATES = 2000
# With a deadline, the clock is read this many times as often as Ctrl-C is looked for.
cdef int LOOKS_AT_THE_CLOCK = 100
# Squares below this have lost digits to underflow.
cdef double UNDERFLOWS = 1e-280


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
    cdef size_t size = 5 * <size_t> job.c.n + 2 * <size_t> job.objective.rows
    size += count_constraints(&job.c)
    size += optimality.measure_work(&job.c) + working_set.solver_work(&job.c)
    return size + pivots(job) * pivoting.pivoting_work(job.c.n)


cdef inline bint is_narrow(const Job* job) noexcept nogil:
    cdef int m = job.objective.rows, n = job.c.n
    return job.is_fit and n <= linear.SMALL_ORDER and 4 * n <= m <= NARROW_ROWS


cdef size_t factor_size(const Job* job) noexcept nogil:
    cdef size_t n = job.c.n, copies = 1 + (job.is_fit or job.singular)
    return n * (copies * n + 1 + is_narrow(job) * job.objective.rows)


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
    job.hessian, job.R, job.inverse, job.warm = job.objective.values, storage, NULL, False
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


cdef size_t inverse_size() noexcept nogil:
    return 2 * linear.SMALL_ORDER * linear.SMALL_ORDER


cdef void invert(Job* job, double* storage) noexcept nogil:
    """Keep the inverse of a small factor that many solves will use, if it loses no digits."""
    cdef int i, j, n = job.c.n, stride = linear.SMALL_ORDER
    if not (job.usable and n <= stride and job.condition <= INVERTED_UP_TO):
        return
    memset(storage, 0, inverse_size() * sizeof(double))
    for i in range(n):
        storage[i * stride + i] = 1.0
        linear.solve_triangle(job.R, n, n, True, True, storage + i * stride)
        for j in range(n):
            storage[(stride + j) * stride + i] = storage[i * stride + j]
    job.inverse = storage


cdef int iterate(Job* job, const Rules* rules) except -1 nogil:
    """Run the active-set method, with looks at Ctrl-C and at the deadline on the way."""
    cdef long long last = job.solver.iterations + rules.max_iter
    cdef long long stride = iterations_per_slice(<double> job.c.n * count_constraints(&job.c))
    cdef Verdict verdict
    if job.deadline < INFINITY:
        stride = 1 + stride // LOOKS_AT_THE_CLOCK
    while True:
        verdict = active_set.run(&job.solver, min(job.solver.iterations + stride, last))
        if verdict != RUNNING or job.solver.iterations >= last:
            return verdict
        with gil:
            PyErr_CheckSignals()
            if perf_counter() >= job.deadline:
                return RUNNING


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


cdef void tidy(const Job* job, double* out) noexcept nogil:
    """Put x inside its bounds, and drop the multipliers of bounds that are infinite."""
    cdef int i, n = job.c.n
    cdef double* z = out + 2 * n
    for i in range(n):
        out[i] = min(max(out[i], job.c.lb[i]), job.c.ub[i])
        out[n + i] *= fabs(job.c.ub[i] if out[n + i] > 0.0 else job.c.lb[i]) < INFINITY
    for i in range(job.c.G.rows):
        z[i] *= fabs(job.c.h[i] if z[i] > 0.0 else job.c.h_lower[i]) < INFINITY


cdef bint confirm(Job* job, const Rules* rules, double* out) noexcept nogil:
    """Check the answer in `out`, and leave the solver with an empty working set."""
    cdef Scratch s = divide(job, job.work)
    if not (job.usable and is_optimal(job, rules, False, linear_term(job, &s), out, &s)):
        return False
    working_set.clear(&job.solver, &job.c, job.R, s.solving)
    return True


cdef int finish(Job* job, const Rules* rules, double* out) except -1 nogil:
    """Check the answer in `out`, and refine it unless it is at rounding level."""
    cdef int m = job.c.G.rows, p = job.c.A.rows
    cdef Scratch s = divide(job, job.work)
    if not job.usable:
        return UNCERTIFIED
    tidy(job, out)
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
        job.solver.inverse = job.inverse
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
