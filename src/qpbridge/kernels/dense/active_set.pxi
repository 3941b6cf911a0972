"""A dual active-set method for dense, strictly convex problems.

The dual of the least-distance problem (see working_set.pxi) is a non-negative least-squares problem
in the multipliers. The method works on that dual as Lawson and Hanson's does: free the multiplier
of the most violated constraint, and step back whenever another would turn negative.
"""

from libc.math cimport INFINITY, fabs, isfinite

# From this size of G on, a scan of all rows costs so much that its candidates are kept for several
# iterations (multiple pricing).
cdef size_t CANDIDATES_FROM = 40_000
# With a deadline, the clock is read this many times as often as Ctrl-C is polled.
cdef int CLOCK_POLLS = 100


cdef inline void price_rows(
    Solver* s, int first, int count, const double* values, const double* lower,
    const double* upper, int most, double length,
) noexcept nogil:
    """Keep the `most` farthest constraints, numbered 2i at a lower bound and 2i + 1 at an upper."""
    cdef const Matrix* M
    cdef int k, i, row, place
    cdef bint above
    cdef double distance
    for k in range(count):
        if lower[k] <= values[k] <= upper[k] or s.state[first + k] != FREE:
            continue
        i = row = first + k
        above = values[k] > upper[k]
        if s.row_norm[i] < 0.0:
            M = locate(s.c, &row)
            s.row_norm[i] = 1.0 if M == NULL else row_length(M, row)
        distance = (values[k] - upper[k] if above else lower[k] - values[k]) / s.row_norm[i]
        if s.listed == most and not distance > s.distances[most - 1]:
            continue
        # The row's terms are at most its norm times that of x, so most cases need no exact test.
        if (
            distance * (1.0 - s.threshold) > 2.0 * s.threshold * length and s.threshold < 1.0
            or is_violated(s, i, 1.0 if above else -1.0)
        ):
            place = min(s.listed, most - 1)
            s.listed = place + 1
            while place and distance > s.distances[place - 1]:
                s.candidates[place] = s.candidates[place - 1]
                s.distances[place] = s.distances[place - 1]
                place -= 1
            s.candidates[place], s.distances[place] = 2 * i + above, distance


cdef inline double row_length(const Matrix* M, int i) noexcept nogil:
    if M.starts == NULL:
        return linear.norm(dense_row(M, i), M.cols)
    return linear.norm(M.values + M.starts[i], M.starts[i + 1] - M.starts[i])


cdef int best_candidate(Solver* s) noexcept nogil:
    """Re-evaluate the last scan's candidates. Return the worst if still violated enough, or -1."""
    cdef int k, i, best = -1
    cdef double terms, side, distance, farthest = 0.5 * s.distances[s.listed - 1]
    for k in range(s.listed):
        i, side = s.candidates[k] >> 1, 1.0 if s.candidates[k] & 1 else -1.0
        if s.state[i] == FREE:
            distance = side * excess(s, i, side, &terms) / s.row_norm[i]
            if distance > farthest and distance * s.row_norm[i] > s.threshold * terms:
                best, farthest = s.candidates[k], distance
    return best


cdef int most_violated(Solver* s, double* side) noexcept nogil:
    """Return a constraint that x is far from, or -1 if it satisfies all."""
    cdef const Constraints* c = s.c
    cdef int i, p = c.A.rows, m = c.G.rows
    cdef int most = CANDIDATES if <size_t> m * c.n >= CANDIDATES_FROM else 1
    cdef int best = best_candidate(s) if s.listed > 1 and 2 * s.taken < s.listed else -1
    cdef double terms, length
    if best < 0:
        s.listed, s.taken, length = 0, 0, linear.norm(s.x, c.n)
        for i in range(p):
            s.values[i] = c.b[i] if s.state[m + i] != FREE else row_dot(&c.A, i, s.x, &terms)
        price_rows(s, m, p, s.values, c.b, c.b, most, length)
        multiply(&c.G, s.x, s.values)
        price_rows(s, 0, m, s.values, c.h_lower, c.h, most, length)
        price_rows(s, p + m, c.n, s.x, c.lb, c.ub, most, length)
        if s.listed == 0:
            return -1
        best = s.candidates[0]
    s.taken += 1
    side[0] = 1.0 if best & 1 else -1.0
    return best >> 1


cdef Ending enter(Solver* s, int i, double side) noexcept nogil:
    """Raise the multiplier of a violated constraint until it holds, releasing what blocks it."""
    cdef int k, blocking, n = s.c.n
    cdef double norm, step, full_step, terms, weight = 0.0
    if not load_column(s, i, side):
        s.state[i] = IMPLIED
        return RUNNING
    cdef double violation = s.entering_scale * excess(s, i, side, &terms)
    if terms * fabs(s.entering_scale) <= s.threshold * s.Rx_norm:  # only rounding error
        s.state[i] = IMPLIED
        return RUNNING
    while True:
        norm = expand_column(s)
        if norm == 0.0 and weight == 0.0 and not bounds_conflict(s):
            s.state[i] = IMPLIED
            return RUNNING
        full_step = INFINITY if norm == 0.0 else max(violation, 0.0) / (norm * norm)
        step, blocking = full_step, -1
        for k in range(s.basis.count):
            if s.expansion[k] > 0.0 and s.weight[k] < step * s.expansion[k]:
                if not is_equality(s.c, s.member[k]):
                    step, blocking = max(s.weight[k], 0.0) / s.expansion[k], k
        if not isfinite(step):
            return INFEASIBLE if norm == 0.0 else BROKEN
        s.is_corrected = False
        weight += step
        for k in range(s.basis.count):
            s.weight[k] -= step * s.expansion[k]
        if blocking < 0:
            append_entering(s, norm, weight)
        if norm > 0.0:
            violation -= step * norm * norm
            solve_factor(s, s.outside, False)
            linear.add_scaled(-step, s.outside, s.x, n)
        if blocking < 0:
            return RUNNING
        release(s, blocking)


cdef Ending run_active_set(Solver* s, long long until) noexcept nogil:
    """Iterate to an `Ending`, or until `until` iterations are done in all. Can be resumed."""
    cdef double side = 0.0
    cdef Ending ending
    cdef int i
    while True:
        i = most_violated(s, &side)
        if i < 0:
            if s.is_corrected or s.skips_correction:
                return SOLVED
            correct_x(s)
            continue
        if s.iterations >= until:
            return RUNNING
        ending = enter(s, i, side)
        if ending != RUNNING:
            return ending
        if s.state[i] == WORKING:
            s.iterations += 1
            # The dual objective rises at each step, so only rounding can bring a working set
            # back. Each cycle raises the threshold, and at 1 no constraint counts as violated.
            if has_cycled(&s.cycles):
                s.threshold *= 10.0


cdef int iterate(Solver* s, long long max_iter, double deadline) except -1 nogil:
    """Run the method, polling Ctrl-C and the deadline between slices of iterations."""
    cdef long long last = s.iterations + max_iter
    cdef long long stride = iterations_per_slice(<double> s.c.n * s.total)
    cdef Ending ending
    if deadline < INFINITY:
        stride = 1 + stride // CLOCK_POLLS
    while True:
        ending = run_active_set(s, min(s.iterations + stride, last))
        if ending != RUNNING or s.iterations >= last:
            return ending
        if must_stop(deadline):
            return RUNNING


def solve_active_set(constraints, R, d, q, guess, long long max_iter, double deadline, bint closed):
    """Return the `Ending`, the iterations and the answer. RUNNING means a limit was reached.

    `guess` is a face to start from, or None. `deadline` is on the clock of `time.perf_counter`.
    `closed` tries the closed forms in place of iterating.
    """
    cdef Constraints c
    cdef Solver s
    cdef int ending
    view_constraints(constraints, &c)
    cdef const double* factor = view_vector(R, <Py_ssize_t> c.n * c.n)
    cdef const double* target = view_vector(d, c.n)
    cdef const double* slope = view_vector(q, c.n)
    cdef const signed char* face = NULL
    if guess is not None:
        face = view_signs(guess, count_constraints(&c))
    answer = new_vector(c.n + count_constraints(&c))
    cdef double* x = data(answer)
    cdef Workspace space = empty_workspace()
    try:
        allocate_solver(&s, &c, &space)
        with nogil:
            start_solver(&s, factor, target, slope, face, x)
            ending = try_closed_forms(&s) if closed else iterate(&s, max_iter, deadline)
            write_answer(&s, <Ending> ending, x + c.n)
    finally:
        free_workspace(&space)
    return ending, s.iterations, answer
