"""A dual active-set method for dense, strictly convex problems.

    minimise ½‖Rx − d‖² + q'x   subject to   h_lower <= Gx <= h,  Ax = b,  lb <= x <= ub

In w = Rx − d + R⁻ᵀq this is a least-distance problem, whose dual is a non-negative least-squares
problem in the multipliers. The method works on that dual as Lawson and Hanson's does: free the
multiplier of the most violated constraint, and step back whenever another would turn negative.
A constraint's column R⁻ᵀa is formed only when it enters, and the QR factorisation of the columns
is updated. Violations and corrections are computed on the original rows, so accuracy does not
depend on how far away the unconstrained minimiser lies.
"""

from time import perf_counter

from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite
from libc.stdlib cimport free
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport daxpy, dgemv, dnrm2, dtrmv, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from qpbridge.kernels cimport basis
from qpbridge.kernels.views cimport (
    Matrix,
    allocate,
    data,
    dense_row,
    new_vector,
    row_add,
    row_dot,
    view_constraints,
    view_vector,
)

cdef int ONE = 1

# A violation counts from this share of its row's terms: above rounding, far below any tolerance.
cdef double FIRST_THRESHOLD = 1e-13
# A unit column is dependent when this little of it, per unit of its expansion, lies outside the
# working set. The same share marks an entry of the expansion as rounding.
cdef double DEPENDENT = 1e-13
# Dependent constraints contradict each other when their limits differ by this share. Less may be
# rounding in the data, and is left to the check.
cdef double CONTRADICTION = 1e-10
# Each correction gains about 16 − log10(cond R) digits.
cdef int MOST_CORRECTIONS = 4
# Multiply-adds between two looks at the clock and at Ctrl-C: some milliseconds.
cdef double SLICE = 2e7

cdef enum:
    FREE
    WORKING
    IMPLIED  # by the working set, or an all-zero row


cdef double cholesky(const double* P, int n, double* R) noexcept nogil:
    """Factor P = R'R. Return the smallest pivot relative to its diagonal entry, 0 on failure."""
    cdef int info
    cdef size_t j, diagonal
    cdef double smallest = 1.0
    memcpy(R, P, <size_t> n * n * sizeof(double))
    dpotrf(b"L", &n, R, &n, &info)
    if info != 0:
        return 0.0
    for j in range(<size_t> n):
        diagonal = j * n + j
        smallest = min(smallest, R[diagonal] * R[diagonal] / P[diagonal])
    return smallest


cdef inline void solve_factor(const Solver* s, double* vector, bint transposed) noexcept nogil:
    cdef int n = s.c.n
    cdef char* form = <char*> b"N" if transposed else <char*> b"T"  # BLAS reads R as R'
    dtrsv(b"L", form, b"N", &n, <double*> s.R, &n, vector, &ONE)


cdef inline const Matrix* locate(const Solver* s, int* i) noexcept nogil:
    """Turn a constraint's number into its row, or into its variable with NULL for a matrix."""
    if i[0] < s.c.A.rows:
        return &s.c.A
    i[0] -= s.c.A.rows
    if i[0] < s.c.G.rows:
        return &s.c.G
    i[0] -= s.c.G.rows
    return NULL


cdef inline double limit_of(const Solver* s, int i, double side) noexcept nogil:
    cdef const Matrix* M = locate(s, &i)
    if M == NULL:
        return s.c.ub[i] if side > 0.0 else s.c.lb[i]
    if M == &s.c.G:
        return s.c.h[i] if side > 0.0 else s.c.h_lower[i]
    return s.c.b[i]


cdef inline bint is_equality(const Solver* s, int i) noexcept nogil:
    return limit_of(s, i, 1.0) == limit_of(s, i, -1.0)


cdef inline double excess(const Solver* s, int i, double side, double* terms) noexcept nogil:
    """Return a'x − limit, and put the size of its terms in `terms`."""
    cdef double value, limit = limit_of(s, i, side)
    cdef const Matrix* M = locate(s, &i)
    if M == NULL:
        value = s.x[i]
        terms[0] = fabs(value)
    else:
        value = row_dot(M, i, s.x, terms)
    terms[0] += fabs(limit)
    return value - limit


cdef inline void add_normal(const Solver* s, int i, double weight, double* out) noexcept nogil:
    cdef const Matrix* M = locate(s, &i)
    if M == NULL:
        out[i] += weight
    else:
        row_add(M, i, weight, out)


cdef inline uint64_t hash_of(int i, double side) noexcept nogil:
    cdef uint64_t bits = (2 * <uint64_t> i + (side > 0.0) + 1) * 0x9E3779B97F4A7C15ULL
    bits = (bits ^ (bits >> 31)) * 0xD6E8FEB86659FD93ULL
    return bits ^ (bits >> 29)


cdef bint load_column(Solver* s, int i, double side) noexcept nogil:
    """Make constraint i the entering one. Return False for an all-zero row."""
    cdef int j, n = s.c.n
    memset(s.column, 0, n * sizeof(double))
    add_normal(s, i, 1.0, s.column)
    solve_factor(s, s.column, True)
    cdef double norm = dnrm2(&n, s.column, &ONE)
    if norm == 0.0:
        return False
    s.entering, s.entering_scale = i, side / norm
    for j in range(n):
        s.column[j] *= s.entering_scale
    return True


cdef double expand(Solver* s) noexcept nogil:
    """Expand the entering column in the working set. Return the norm of the rest, or 0."""
    cdef int k, count = s.basis.count
    cdef double size = 1.0
    memcpy(s.outside, s.column, s.c.n * sizeof(double))
    cdef double norm = basis.split(&s.basis, s.outside, s.inside)
    memcpy(s.expansion, s.inside, count * sizeof(double))
    basis.solve_triangle(&s.basis, s.expansion, False)
    for k in range(count):
        size = max(size, fabs(s.expansion[k]))
    if norm > DEPENDENT * size and count < s.basis.capacity:
        return norm
    for k in range(count):
        if fabs(s.expansion[k]) <= DEPENDENT * size:
            s.expansion[k] = 0.0
    return 0.0


cdef void admit(Solver* s, double norm, double weight) noexcept nogil:
    cdef int k = s.basis.count
    s.member[k], s.scale[k], s.weight[k] = s.entering, s.entering_scale, weight
    s.state[s.entering] = WORKING
    s.fingerprint ^= hash_of(s.entering, s.entering_scale)
    basis.append(&s.basis, s.outside, norm, s.inside)


cdef void release(Solver* s, int position) noexcept nogil:
    cdef int k
    s.state[s.member[position]] = FREE
    s.fingerprint ^= hash_of(s.member[position], s.scale[position])
    basis.remove(&s.basis, position)
    for k in range(position, s.basis.count):
        s.member[k], s.scale[k], s.weight[k] = s.member[k + 1], s.scale[k + 1], s.weight[k + 1]
    for k in range(s.total):
        if s.state[k] == IMPLIED:
            s.state[k] = FREE
    s.iterations += 1


cdef bint correct(Solver* s) noexcept nogil:
    """Take a Newton step to the minimiser on the working set. Say whether it was a small one."""
    cdef int j, k, n = s.c.n, count = s.basis.count
    cdef double terms
    cdef double* step = s.outside
    cdef double* fit = s.column
    memset(step, 0, n * sizeof(double))
    if s.q != NULL:
        memcpy(step, s.q, n * sizeof(double))
    for k in range(count):
        add_normal(s, s.member[k], s.weight[k] * s.scale[k], step)
        s.expansion[k] = s.scale[k] * excess(s, s.member[k], s.scale[k], &terms)
    solve_factor(s, step, True)
    memcpy(fit, s.x, n * sizeof(double))
    dtrmv(b"L", b"T", b"N", &n, <double*> s.R, &n, fit, &ONE)
    cdef double size = dnrm2(&n, fit, &ONE)
    for j in range(n):
        step[j] += fit[j] if s.d == NULL else fit[j] - s.d[j]
    cdef double error = dnrm2(&n, step, &ONE)

    basis.solve_triangle(&s.basis, s.expansion, True)
    basis.coordinates(&s.basis, step, s.inside)
    for k in range(count):
        error = max(error, fabs(s.expansion[k]))
        s.inside[k] -= s.expansion[k]
    basis.subtract(&s.basis, s.inside, step)
    basis.solve_triangle(&s.basis, s.inside, False)
    for k in range(count):
        s.weight[k] -= s.inside[k]
    solve_factor(s, step, False)
    for j in range(n):
        s.x[j] -= step[j]
    # With no constraints, the step is a plain solve, which is backward stable.
    return count == 0 or error <= 1e4 * DBL_EPSILON * size


cdef void settle(Solver* s) noexcept nogil:
    """Remove accumulated rounding, then release one member whose multiplier has the wrong sign."""
    cdef int k, worst = -1
    cdef double lowest = 0.0
    for k in range(MOST_CORRECTIONS):
        if correct(s):
            break
    for k in range(s.basis.count):
        if s.weight[k] < lowest and not is_equality(s, s.member[k]):
            worst, lowest = k, s.weight[k]
    s.settled = worst < 0
    if worst >= 0:
        release(s, worst)


cdef int most_violated(Solver* s, double* side) noexcept nogil:
    """Return the constraint that x is farthest from, or -1."""
    cdef const Constraints* c = s.c
    cdef const Matrix* M
    cdef int i, row, n = c.n, rows = c.G.rows, best = -1
    cdef double one = 1.0, zero = 0.0, farthest = 0.0
    cdef double value, direction, violation, terms
    for i in range(c.A.rows):
        s.values[i] = c.b[i] if s.state[i] != FREE else row_dot(&c.A, i, s.x, &terms)
    if rows:
        dgemv(
            b"T", &n, &rows, &one, <double*> c.G.values, &n, s.x, &ONE,
            &zero, s.values + c.A.rows, &ONE,
        )
    memcpy(s.values + c.A.rows + rows, s.x, n * sizeof(double))
    for i in range(s.total):
        if s.state[i] != FREE:
            continue
        value = s.values[i]
        direction = 1.0 if value > limit_of(s, i, 1.0) else -1.0
        violation = direction * (value - limit_of(s, i, direction))
        if not violation > 0.0:
            continue
        if s.row_norm[i] < 0.0:
            row = i
            M = locate(s, &row)
            s.row_norm[i] = 1.0 if M == NULL else dnrm2(&n, <double*> dense_row(M, row), &ONE)
        if violation > farthest * s.row_norm[i]:
            if direction * excess(s, i, direction, &terms) > s.threshold * terms:
                best, side[0], farthest = i, direction, violation / s.row_norm[i]
    return best


cdef bint contradicts(const Solver* s) noexcept nogil:
    """Say whether the limits of a dependent entering constraint and the working set disagree."""
    cdef double term = s.entering_scale * limit_of(s, s.entering, s.entering_scale)
    cdef double total = term, size = fabs(term)
    cdef int k
    for k in range(s.basis.count):
        term = s.expansion[k] * s.scale[k] * limit_of(s, s.member[k], s.scale[k])
        total -= term
        size += fabs(term)
    return total < -CONTRADICTION * size


cdef Verdict enter(Solver* s, int i, double side) noexcept nogil:
    """Raise the multiplier of a violated constraint until it holds, releasing what blocks it."""
    cdef int k, blocking, n = s.c.n
    cdef double norm, step, full, terms, backwards, weight = 0.0
    if not load_column(s, i, side):
        s.state[i] = IMPLIED
        return RUNNING
    cdef double violation = s.entering_scale * excess(s, i, side, &terms)
    while True:
        norm = expand(s)
        if norm == 0.0 and weight == 0.0 and not contradicts(s):
            s.state[i] = IMPLIED
            return RUNNING
        full = INFINITY if norm == 0.0 else max(violation, 0.0) / (norm * norm)
        step, blocking = full, -1
        for k in range(s.basis.count):
            if s.expansion[k] > 0.0 and s.weight[k] < step * s.expansion[k]:
                if not is_equality(s, s.member[k]):
                    step, blocking = max(s.weight[k], 0.0) / s.expansion[k], k
        if not isfinite(step):
            return INFEASIBLE if norm == 0.0 else BROKEN
        s.settled = False
        weight += step
        for k in range(s.basis.count):
            s.weight[k] -= step * s.expansion[k]
        if blocking < 0:
            admit(s, norm, weight)
        if norm > 0.0:
            violation -= step * norm * norm
            backwards = -step
            solve_factor(s, s.outside, False)
            daxpy(&n, &backwards, s.outside, &ONE, s.x, &ONE)
        if blocking < 0:
            return RUNNING
        release(s, blocking)


cdef bint has_cycled(Solver* s) noexcept nogil:
    if s.fingerprint == s.remembered:
        return True
    s.since_remembered += 1
    if s.since_remembered == s.remember_for:
        s.remembered, s.since_remembered = s.fingerprint, 0
        s.remember_for *= 2
    return False


cdef inline int count_constraints(const Constraints* c) noexcept nogil:
    return c.A.rows + c.G.rows + c.n


cdef size_t solver_work(const Constraints* c) noexcept nogil:
    return basis.basis_work(c.n, c.n) + 7 * <size_t> c.n + 3 * <size_t> count_constraints(c)


cdef void start(
    Solver* s,
    const Constraints* c,
    const double* R,
    const double* d,
    const double* q,
    const double* guess,
    double* x,
    double* work,
) noexcept nogil:
    """Begin with the equalities, and the constraints whose sign in `guess` names a limit."""
    cdef int i, n = c.n, total = count_constraints(c)
    cdef double norm
    memset(s, 0, sizeof(Solver))
    s.c, s.total, s.R, s.d, s.q, s.x = c, total, R, d, q, x
    s.threshold, s.remember_for, s.remembered = FIRST_THRESHOLD, 1, 1
    s.scale, s.weight, s.member = work, work + n, <int*> (work + 2 * n)
    s.column, s.outside = work + 3 * n, work + 4 * n
    s.inside, s.expansion = work + 5 * n, work + 6 * n
    work += 7 * <size_t> n
    s.row_norm, s.values, s.state = work, work + total, <signed char*> (work + 2 * <size_t> total)
    basis.basis_start(&s.basis, n, n, work + 3 * <size_t> total)
    memset(x, 0, n * sizeof(double))
    for i in range(total):
        s.state[i], s.row_norm[i] = FREE, -1.0
        if is_equality(s, i):
            if load_column(s, i, 1.0):
                norm = expand(s)
                if norm > 0.0:
                    admit(s, norm, 0.0)
    if guess != NULL:
        for i in range(total):
            if guess[i] != 0.0 and s.state[i] == FREE and isfinite(limit_of(s, i, guess[i])):
                if load_column(s, i, 1.0 if guess[i] > 0.0 else -1.0):
                    norm = expand(s)
                    if norm > 0.0:
                        admit(s, norm, 0.0)
    settle(s)
    while not s.settled:
        settle(s)


cdef Verdict run(Solver* s, long until) noexcept nogil:
    """Iterate until there is a verdict, or `until` iterations are done in all. Can be resumed."""
    cdef double side = 0.0
    cdef Verdict verdict
    cdef int i
    while True:
        i = most_violated(s, &side)
        if i < 0:
            if s.settled:
                return SOLVED
            while not s.settled:
                settle(s)
            continue
        if s.iterations >= until:
            return RUNNING
        verdict = enter(s, i, side)
        if verdict != RUNNING:
            return verdict
        if s.state[i] == WORKING:
            s.iterations += 1
            # The dual objective rises at each step, so only rounding can bring a working set
            # back. Each return raises the threshold, and at 1 no constraint counts as violated.
            if has_cycled(s):
                s.threshold *= 10.0


cdef void finish(Solver* s, Verdict verdict, double* y, double* z, double* z_box) noexcept nogil:
    """Put x inside its bounds. Write the multipliers, or the certificate, over zeros."""
    cdef int i, k, count = s.basis.count
    cdef double multiplier
    cdef const Matrix* M
    for k in range(count + (verdict == INFEASIBLE)):
        if k == count:
            i, multiplier = s.entering, s.entering_scale
        else:
            i = s.member[k]
            multiplier = s.scale[k] * (-s.expansion[k] if verdict == INFEASIBLE else s.weight[k])
        M = locate(s, &i)
        if M == &s.c.A:
            y[i] = multiplier
        elif M == &s.c.G:
            z[i] = multiplier
        else:
            z_box[i] = multiplier
            if k < count:
                s.x[i] = limit_of(s, s.member[k], s.scale[k])
    for i in range(s.c.n):
        s.x[i] = min(max(s.x[i], s.c.lb[i]), s.c.ub[i])


def factor(P):
    """Return R with R'R = P in its upper triangle, and the smallest relative pivot."""
    cdef int n = len(P)
    cdef const double* values = view_vector(P, <Py_ssize_t> n * n)
    R = new_vector(<Py_ssize_t> n * n)
    cdef double* out = data(R)
    cdef double pivot
    with nogil:
        pivot = cholesky(values, n, out)
    return R.reshape(n, n), pivot


def solve(constraints, R, d, q, guess, long max_iter, double deadline):
    """Return the verdict, the iterations, x, y, z and z_box. RUNNING means a limit was reached.

    `guess` has one sign for each row of A, row of G and variable. `deadline` is on the clock of
    `time.perf_counter`.
    """
    cdef Constraints c
    cdef Solver s
    cdef Verdict verdict = RUNNING
    view_constraints(constraints, &c)
    if c.G.starts != NULL or c.A.starts != NULL:
        raise TypeError("the active-set kernel needs dense constraints")
    cdef const double* factor = view_vector(R, <Py_ssize_t> c.n * c.n)
    cdef const double* target = NULL if d is None else view_vector(d, c.n)
    cdef const double* linear = NULL if q is None else view_vector(q, c.n)
    cdef const double* signs = NULL if guess is None else view_vector(guess, count_constraints(&c))
    x, y, z, z_box = new_vector(c.n), new_vector(c.A.rows), new_vector(c.G.rows), new_vector(c.n)
    cdef double* point = data(x)
    cdef long stride = 1 + <long> (SLICE / (<double> c.n * count_constraints(&c)))
    cdef double* work = allocate(solver_work(&c))
    try:
        with nogil:
            start(&s, &c, factor, target, linear, signs, point, work)
        while True:
            with nogil:
                verdict = run(&s, min(s.iterations + stride, max_iter))
            PyErr_CheckSignals()
            if verdict != RUNNING or s.iterations >= max_iter or perf_counter() >= deadline:
                break
        finish(&s, verdict, data(y), data(z), data(z_box))
    finally:
        free(work)
    return verdict, s.iterations, x, y, z, z_box
