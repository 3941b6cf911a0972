"""The minimiser of a dense, strictly convex objective on a changing set of constraints.

    minimise ½‖Rx − d‖² + q'x   subject to   h_lower <= Gx <= h,  Ax = b,  lb <= x <= ub

In w = Rx − d + R⁻ᵀq this is a least-distance problem. A constraint's column R⁻ᵀa is formed only
when it joins the working set, and the QR factorisation of the columns is updated. Corrections are
computed on the original rows, so accuracy does not depend on how far away the unconstrained
minimiser lies. The active-set method and the closed forms differ only in how they choose the set.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, isfinite
from libc.string cimport memcpy, memset

# A violation counts from this share of its row's terms: above rounding, far below any tolerance.
cdef double INITIAL_THRESHOLD = 1e-13
# Dependent constraints contradict each other when their bounds differ by this share. Less may be
# rounding in the data, and is left to the check.
cdef double CONFLICT_SHARE = 1e-10
# Each step gains about 16 − log10(cond R) digits.
cdef int MOST_NEWTON_STEPS = 4
# Columns are kept for later solves if all of them fit in the cache.
cdef size_t MOST_CACHED = 10_000


cdef void solve_factor(const Solver* s, double* vector, bint transposed) noexcept nogil:
    cdef int other = (not transposed) * linear.SMALL_ORDER * linear.SMALL_ORDER
    if s.inverse == NULL:
        linear.solve_triangle(s.R, s.c.n, s.c.n, True, transposed, vector)
    else:
        linear.combine_rows(s.inverse + other, s.c.n, transposed, vector)


cdef bint load_column(Solver* s, int i, double side) noexcept nogil:
    """Make constraint i the entering one. Return False for an all-zero row."""
    cdef int j, n = s.c.n
    cdef double* cached = s.column if s.columns == NULL else s.columns + <size_t> i * (n + 1)
    cdef double norm = -1.0 if s.columns == NULL else cached[n]
    if norm < 0.0:
        memset(cached, 0, n * sizeof(double))
        add_normal(s.c, i, 1.0, cached)
        solve_factor(s, cached, True)
        norm = linear.norm(cached, n)
        if s.columns != NULL:
            cached[n] = norm
    cdef double scale = side / norm if norm > 0.0 else side
    s.entering, s.entering_scale = i, scale
    for j in range(n):
        s.column[j] = scale * cached[j]
    return norm > 0.0


cdef double expand_column(Solver* s) noexcept nogil:
    """Expand the entering column in the working set. Return the residual's norm, or 0."""
    cdef int k, count = s.basis.count
    cdef double size = 1.0
    memcpy(s.outside, s.column, s.c.n * sizeof(double))
    cdef double norm = basis_split(&s.basis, s.outside, s.inside)
    memcpy(s.expansion, s.inside, count * sizeof(double))
    basis_solve_triangle(&s.basis, s.expansion, False)
    for k in range(count):
        size = max(size, fabs(s.expansion[k]))
    # The test is relative to the largest coefficient. Coefficients below it are rounding error.
    if norm > DEPENDENT * size and count < s.basis.capacity:
        return norm
    for k in range(count):
        if fabs(s.expansion[k]) <= DEPENDENT * size:
            s.expansion[k] = 0.0
    return 0.0


cdef bint bounds_conflict(const Solver* s) noexcept nogil:
    """Say whether the bounds of a dependent entering constraint and the working set disagree."""
    cdef double term = s.entering_scale * bound_of(s.c, s.entering, s.entering_scale)
    cdef double total = term, size = fabs(term)
    cdef int k
    for k in range(s.basis.count):
        term = s.expansion[k] * s.scale[k] * bound_of(s.c, s.member[k], s.scale[k])
        total -= term
        size += fabs(term)
    # Bounds that should be zero often hold rounding error, which only x gives a scale for.
    return total < -CONFLICT_SHARE * size - 4.0 * DBL_EPSILON * s.Rx_norm


cdef void append_entering(Solver* s, double norm, double weight) noexcept nogil:
    cdef int k = s.basis.count
    s.member[k], s.scale[k], s.weight[k] = s.entering, s.entering_scale, weight
    s.state[s.entering] = WORKING
    toggle_member(&s.cycles, 2 * s.entering + (s.entering_scale > 0.0))
    basis_append(&s.basis, s.outside, norm, s.inside)


cdef bint join(Solver* s, int i, double side) noexcept nogil:
    """Put a constraint in the working set, unless it depends on those that are there."""
    cdef double norm = expand_column(s) if load_column(s, i, side) else 0.0
    if norm > 0.0:
        append_entering(s, norm, 0.0)
    return norm > 0.0


cdef inline void reset_implied(Solver* s) noexcept nogil:
    cdef signed char* state = s.state
    cdef int k
    for k in range(s.total):
        state[k] = FREE if state[k] == IMPLIED else state[k]


cdef void release(Solver* s, int position) noexcept nogil:
    cdef int k
    s.state[s.member[position]] = FREE
    toggle_member(&s.cycles, 2 * s.member[position] + (s.scale[position] > 0.0))
    basis_remove(&s.basis, position)
    for k in range(position, s.basis.count):
        s.member[k], s.scale[k], s.weight[k] = s.member[k + 1], s.scale[k + 1], s.weight[k + 1]
    reset_implied(s)
    s.iterations += 1


cdef bint newton_step(Solver* s) noexcept nogil:
    """Step to the minimiser on the working set. Say whether the step was a small one."""
    cdef int j, k, n = s.c.n, count = s.basis.count
    cdef double terms
    cdef double* step = s.outside
    cdef double* fit = s.column
    memset(step, 0, n * sizeof(double))
    if s.q != NULL:
        memcpy(step, s.q, n * sizeof(double))
    for k in range(count):
        add_normal(s.c, s.member[k], s.weight[k] * s.scale[k], step)
        s.expansion[k] = s.scale[k] * excess(s, s.member[k], s.scale[k], &terms)
    solve_factor(s, step, True)
    memcpy(fit, s.x, n * sizeof(double))
    cdef double size = linear.norm(fit, n)
    if size > 0.0:
        linear.upper_times(s.R, n, fit)
        size = linear.norm(fit, n)
    for j in range(n):
        step[j] += fit[j] if s.d == NULL else fit[j] - s.d[j]
    cdef double error = linear.norm(step, n)

    basis_solve_triangle(&s.basis, s.expansion, True)
    basis_coordinates(&s.basis, step, s.inside)
    for k in range(count):
        error = max(error, fabs(s.expansion[k]))
        s.inside[k] -= s.expansion[k]
    basis_subtract(&s.basis, s.inside, step)
    basis_solve_triangle(&s.basis, s.inside, False)
    for k in range(count):
        s.weight[k] -= s.inside[k]
    s.Rx_norm = size or linear.norm(step, n)
    solve_factor(s, step, False)
    for j in range(n):
        s.x[j] -= step[j]
    # With no constraints, the step is a plain solve, which is backward stable.
    return count == 0 or error <= 1e4 * DBL_EPSILON * size


cdef int minimise(Solver* s) noexcept nogil:
    """Minimise on the working set. Return the most negative weight's index, or -1."""
    cdef int k, worst = -1
    cdef double lowest = 0.0
    for k in range(MOST_NEWTON_STEPS):
        if newton_step(s):
            break
    for k in range(s.basis.count):
        if s.weight[k] < lowest and not is_equality(s.c, s.member[k]):
            worst, lowest = k, s.weight[k]
    return worst


cdef void correct_x(Solver* s) noexcept nogil:
    """Remove accumulated rounding, and release members until every multiplier has its sign."""
    cdef int worst = minimise(s)
    while worst >= 0:
        release(s, worst)
        worst = minimise(s)
    s.is_corrected = True


cdef void initial_point(Solver* s) noexcept nogil:
    """Approach the minimiser on a first working set, releasing multipliers of the wrong sign."""
    cdef int j, k, n = s.c.n, count = -1
    cdef double* step = s.outside
    for j in range(n):
        step[j] = 0.0 if s.q == NULL else s.q[j]
    solve_factor(s, step, True)
    if s.d != NULL:
        linear.add_scaled(-1.0, s.d, step, n)
    while count != s.basis.count:  # this is `newton_step` from zero, as far as the multipliers
        count = s.basis.count
        for k in range(count):
            s.expansion[k] = s.scale[k] * bound_of(s.c, s.member[k], s.scale[k])
        basis_solve_triangle(&s.basis, s.expansion, True)
        basis_coordinates(&s.basis, step, s.inside)
        for k in range(count):
            s.inside[k] += s.expansion[k]
            s.weight[k] = -s.inside[k]
        basis_solve_triangle(&s.basis, s.weight, False)
        for k in reversed(range(count)):
            if s.weight[k] < 0.0 and not is_equality(s.c, s.member[k]):
                release(s, k)
    basis_subtract(&s.basis, s.inside, step)
    s.Rx_norm, s.is_corrected = linear.norm(step, n), count == 0
    solve_factor(s, step, False)
    for j in range(n):
        s.x[j] = 0.0 - step[j]


cdef int allocate_solver(Solver* s, const Constraints* c, Workspace* w) except -1 nogil:
    cdef size_t n = c.n, total = count_constraints(c)
    s.c, s.total = c, total
    s.scale, s.weight, s.member = take_doubles(w, n), take_doubles(w, n), take_integers(w, n)
    s.column, s.outside = take_doubles(w, n), take_doubles(w, n)
    s.inside, s.expansion = take_doubles(w, n), take_doubles(w, n)
    s.row_norm, s.values = take_doubles(w, total), take_doubles(w, total)
    s.state = take_signs(w, total)
    allocate_basis(&s.basis, n, n, w)
    s.columns = take_doubles(w, (n + 1) * total) if (n + 1) * total <= MOST_CACHED else NULL
    return 0


cdef void clear_solver(Solver* s, const double* R) noexcept nogil:
    """Begin with an empty working set."""
    cdef int i, n = s.c.n
    s.R, s.inverse, s.d, s.q, s.x = R, NULL, NULL, NULL, NULL
    s.basis.count = s.listed = s.taken = s.entering = s.iterations = 0
    s.entering_scale = s.Rx_norm = 0.0
    s.is_corrected = s.skips_correction = False
    s.threshold, s.cycles = INITIAL_THRESHOLD, new_cycle_detector()
    for i in range(s.total if s.columns != NULL else 0):
        s.columns[<size_t> i * (n + 1) + n] = -1.0
    for i in range(s.total):
        s.state[i], s.row_norm[i] = FREE, -1.0


cdef void start_solver(
    Solver* s, const double* R, const double* d, const double* q, const signed char* guess,
    double* x,
) noexcept nogil:
    """Begin with the equalities, and the constraints whose sign in `guess` names a bound."""
    cdef int i
    clear_solver(s, R)
    s.d, s.q, s.x = d, q, x
    for i in range(s.total):
        if is_equality(s.c, i):
            join(s, i, 1.0)
    if guess != NULL:
        for i in range(s.total):
            if guess[i] != 0 and s.state[i] == FREE and isfinite(bound_of(s.c, i, guess[i])):
                join(s, i, 1.0 if guess[i] > 0 else -1.0)
    initial_point(s)


cdef void resume_solver(Solver* s, const double* q, double* x, bint keep) noexcept nogil:
    """Begin again after the vectors have changed: on the last working set, or its equalities."""
    cdef int k
    s.q, s.x, s.threshold, s.listed = q, x, INITIAL_THRESHOLD, 0
    s.cycles.saved_hash, s.cycles.since_saved, s.cycles.period = 1, 0, 1
    reset_implied(s)
    for k in reversed(range(s.basis.count)):
        if not (keep or is_equality(s.c, s.member[k])):
            release(s, k)
            s.iterations -= 1
        elif not isfinite(bound_of(s.c, s.member[k], s.scale[k])):
            release(s, k)
    initial_point(s)


cdef void write_answer(Solver* s, Ending ending, double* w) noexcept nogil:
    """Put x inside its bounds, and write the multipliers or the certificate."""
    cdef int i, k, rows = count_rows(s.c)
    memset(w, 0, s.total * sizeof(double))
    for k in range(s.basis.count):
        i = s.member[k]
        w[i] = s.scale[k] * (-s.expansion[k] if ending == INFEASIBLE else s.weight[k])
        if i >= rows:
            s.x[i - rows] = bound_of(s.c, i, s.scale[k])
    if ending == INFEASIBLE:
        w[s.entering] = s.entering_scale
    for i in range(s.c.n):
        s.x[i] = min(max(s.x[i], s.c.lb[i]), s.c.ub[i])
