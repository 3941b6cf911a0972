"""The minimiser on one face, by iterative refinement with residuals in twice the precision.

That removes a factor's rounding and its regularisation. Where the solution is not unique, it stays
near the start.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

cdef int MOST_CORRECTIONS = 20
# A solution may be this many times larger than the start, and still count as near it.
cdef double GROWTH = 100.0
# One solve with regularised factors is right to about this share.
cdef double ROUGH_STEP = 1e-7


cdef inline Py_ssize_t first_residual(const Equations* e) noexcept nogil:
    """Return where r begins among the unknowns."""
    return <Py_ssize_t> e.c.n + count_constraints(e.c) + e.N.rows


cdef void find_residuals(
    const Equations* e, const signed char* held, double* u, bint first, double* gradient,
    double* right, double* low,
) noexcept nogil:
    """Write the gradient and the right side of a correction. The `first` time, r is found too."""
    cdef const Constraints* c = e.c
    cdef int i, n = c.n, rows = count_rows(c)
    cdef double* w = u + n
    cdef double* r = u + first_residual(e)
    cdef double* misfit = right + first_residual(e)
    for i in range(e.B.rows):
        misfit[i], low[i] = -e.d[i], 0.0
    accumulate(&e.B, u, False, misfit, low)
    for i in range(e.B.rows):
        r[i] = misfit[i] + low[i] if first else r[i]
        add_term(misfit + i, low + i, -r[i], 0.0)
        misfit[i] = -(misfit[i] + low[i])
    for i in range(n):
        gradient[i], low[i] = 0.0 if e.q == NULL else e.q[i], 0.0
    accumulate(&e.P, u, False, gradient, low)
    accumulate(&e.B, r, True, gradient, low)
    accumulate(&c.G, w, True, gradient, low)
    accumulate(&c.A, w + c.G.rows, True, gradient, low)
    accumulate(&e.N, w + rows + n, True, gradient, low)
    for i in range(n):
        gradient[i] += low[i]
        right[i] = 0.0 if held[rows + i] else -(gradient[i] + w[rows + i])
        right[n + rows + i] = 0.0
    for i in range(rows):
        right[n + i] = -exact_excess(c, i, u, held[i]) if held[i] else 0.0
    for i in range(e.N.rows):
        right[2 * n + rows + i] = e.t_low[i] - exact_row_dot(&e.N, i, u, -e.t[i])


cdef void find_terms(
    const Equations* e, const signed char* held, const double* u, double* out
) noexcept nogil:
    """Write the terms of the gradient, and then those of the constraints."""
    cdef const Constraints* c = e.c
    cdef int i, n = c.n, cones = n + count_constraints(c)
    cdef double size
    memset(out, 0, first_residual(e) * sizeof(double))
    for i in range(e.P.rows):
        row_dot(&e.P, i, u, &size)
        out[i] = size + fabs(e.q[i])
    for i in range(e.B.rows):
        row_dot(&e.B, i, u, &size)
        row_add_abs(&e.B, i, size + fabs(u[first_residual(e) + i]), out)
    for i in range(count_rows(c)):
        if held[i]:
            add_normal_abs(c, i, fabs(u[n + i]), out)
            value_at(c, i, u, &size)
            out[n + i] = size + fabs(bound_of(c, i, held[i]))
    for i in range(e.N.rows):
        row_add_abs(&e.N, i, fabs(u[cones + i]), out)
        row_dot(&e.N, i, u, &size)
        out[cones + i] = size + fabs(e.t[i])


cdef void find_units(const Equations* e, Factor factor, double* out) noexcept nogil:
    """Write the reciprocal of each unknown's unit, or 0 for one that a correction leaves alone."""
    cdef int i, n = e.c.n, rows = count_rows(e.c)
    for i in range(n):
        out[i], out[n + rows + i] = 0.0 if factor.held[rows + i] else 1.0 / factor.scale[i], 0.0
    for i in range(rows):
        out[n + i] = 1.0 / factor.scale[n + i] if factor.held[i] else 0.0
    for i in range(2 * n + rows, first_residual(e)):
        out[i] = 1.0 / factor.scale[i]


cdef inline double scaled_size(
    const double* values, const double* per_unit, Py_ssize_t count
) noexcept nogil:
    cdef double result = 0.0, total = 0.0
    cdef Py_ssize_t i
    for i in range(count):
        if per_unit[i] != 0.0:
            result, total = max(result, fabs(values[i]) * per_unit[i]), total + fabs(values[i])
    return result if total == total else INFINITY


cdef double share_of_terms(
    const double* residual, const double* per_unit, const double* partner, const double* terms,
    const double* given, Py_ssize_t count,
) noexcept nogil:
    """Return a residual as a share of its terms. `partner` is what multiplies it in the gap."""
    cdef double worst = 0.0, product = 0.0, squares = 0.0, start = 0.0, size = 0.0
    cdef Py_ssize_t i
    for i in range(count):
        if per_unit[i] != 0.0:
            worst = max(worst, fabs(residual[i]) / per_unit[i])
            size, start = max(size, terms[i] / per_unit[i]), max(start, given[i] / per_unit[i])
            product += residual[i] * partner[i]
            squares += (terms[i] * partner[i]) * (terms[i] * partner[i])
    # Where there is no solution the steps diverge, and must not be measured by their own size.
    size = min(size, GROWTH * start if start else INFINITY)
    # Rounding cancels in the duality gap. A residual that adds up there is not rounding.
    worst = max(worst / (size or 1.0), fabs(product) / (sqrt(squares) or 1.0))
    return worst if worst == worst and product == product else INFINITY


cdef void add_forces(const Equations* e, const double* step, double* gradient) noexcept nogil:
    """Add the change that a step makes to the gradient of the variables that are at a bound."""
    cdef int i, n = e.c.n, rows = count_rows(e.c)
    cdef double terms
    for i in range(e.P.rows):
        if e.face[rows + i]:
            gradient[i] += row_dot(&e.P, i, step, &terms)
    for i in range(rows):
        if step[n + i] != 0.0:
            add_normal(e.c, i, step[n + i], gradient)
    if e.N.rows:
        add_transposed(&e.N, step + 2 * n + rows, gradient)
    if e.B.rows:
        add_transposed(&e.B, step + first_residual(e), gradient)


cdef int correct(
    const Equations* e, Factor factor, const double* start, bint scrub, Solved* out,
    const CorrectionWork* work,
) except -1 nogil:
    """Correct the unknowns from `start` until they stop changing.

    `scrub` zeroes the entries that are below the remaining error. With no floors, an equation whose
    terms should all vanish passes the check only if they do so exactly.
    """
    cdef const signed char* held = factor.held
    cdef Py_ssize_t i, n = e.c.n, rows = count_rows(e.c), end = first_residual(e)
    cdef Py_ssize_t unknowns = end + e.B.rows
    cdef double* u = <double*> memcpy(out.u, start, end * sizeof(double))
    cdef double* right = work.right
    cdef double* step = work.step
    cdef double* per_unit = work.per_unit
    cdef double* lost = <double*> memset(work.lost, 0, n * sizeof(double))
    cdef double* given = work.given
    cdef double* found = work.found
    cdef double moved = INFINITY, moved_w, size = 0.0, size_w, before, previous = INFINITY
    cdef double left = factor.contraction
    cdef bint converged = False, done = False, at_bounds = False
    cdef int count
    find_units(e, factor, per_unit)
    for i in range(n):
        at_bounds |= held[rows + i] != 0
    for count in range(MOST_CORRECTIONS + 1):
        find_residuals(e, held, u, count == 0, out.gradient, right, work.low)
        if count == 0:
            memcpy(given, u, unknowns * sizeof(double))
        if done or count == MOST_CORRECTIONS:
            break
        factor.solve(e, right, step)
        for i in range(end):
            step[i] = step[i] if per_unit[i] != 0.0 else 0.0
        memcpy(out.correction, step, n * sizeof(double))
        moved = scaled_size(step, per_unit, n)
        moved_w = scaled_size(step + n, per_unit + n, end - n)
        if not max(moved, moved_w) < 1.5 * previous:
            break
        for i in range(n):
            before, u[i] = u[i], u[i] + step[i]
            lost[i] = step[i] - (u[i] - before)
        linear.add_scaled(1.0, step + n, u + n, unknowns - n)
        size, size_w = scaled_size(u, per_unit, n), scaled_size(u + n, per_unit + n, end - n)
        converged = left * moved <= 4.0 * DBL_EPSILON * size
        converged &= left * moved_w <= 4.0 * DBL_EPSILON * (size_w + (size if left < 1.0 else 0.0))
        for i in range(end if converged and scrub else 0):
            if 0.0 < fabs(u[i]) * per_unit[i] <= min(
                left * max(moved if i < n else moved_w, (left < 1.0) * max(moved, moved_w)),
                VIOLATED * max(size, size_w),
            ):
                u[i] = 0.0
        if converged and left < 1.0:  # the residual is known to be rounding now
            break
        done, previous = converged or max(moved, moved_w) > 0.8 * previous, max(moved, moved_w)

    out.corrections = count + 1
    if converged and left < 1.0:
        out.error, out.moving = 0.0, False
        if at_bounds:
            add_forces(e, step, out.gradient)
    else:
        find_terms(e, held, given, found)
        memcpy(given, found, end * sizeof(double))
        find_terms(e, held, u, found)
        out.error = max(
            share_of_terms(right, per_unit, u, found, given, n),
            share_of_terms(right + n, per_unit + n, u + n, found + n, given + n, end - n),
        )
        out.moving = not left * moved <= VIOLATED * size
        for i in range(e.P.rows):  # the multipliers belong to the unrounded x
            out.gradient[i] += row_dot(&e.P, i, lost, &before)
    for i in range(n):
        if held[rows + i]:
            u[n + rows + i] = -out.gradient[i]
    return 0


cdef int solve_once(
    const Equations* e, Factor factor, const double* start, Solved* out, const CorrectionWork* work
) except -1 nogil:
    """Take one correction. It is `moving` if that is large beside what a factor gets wrong."""
    cdef Py_ssize_t i, n = e.c.n, rows = count_rows(e.c), end = first_residual(e)
    cdef double* u = <double*> memcpy(out.u, start, end * sizeof(double))
    cdef double* step = work.step
    find_residuals(e, factor.held, u, True, out.gradient, work.right, work.low)
    factor.solve(e, work.right, step)
    find_units(e, factor, work.per_unit)
    for i in range(end):
        step[i] = step[i] if work.per_unit[i] != 0.0 else 0.0
    linear.add_scaled(1.0, step, u, end + e.B.rows)
    add_forces(e, step, out.gradient)
    for i in range(n):
        u[n + rows + i] = -out.gradient[i] if factor.held[rows + i] else u[n + rows + i]
    cdef double moved = scaled_size(step, work.per_unit, end)
    out.error, out.moving = 0.0, ROUGH_STEP * scaled_size(u, work.per_unit, end) < moved < INFINITY
    return 0


cdef double curvature_along(const Matrix* P, const double* step, double* terms) noexcept nogil:
    """Return step'P step, summed in twice the precision, and its terms."""
    cdef double total = 0.0, size
    cdef int i
    terms[0] = 0.0
    for i in range(P.rows):
        row_dot(P, i, step, &size)
        total += exact_row_dot(P, i, step, 0.0) * step[i]
        terms[0] += size * fabs(step[i])
    return total


cdef int solve_face(
    const Equations* e, Factor factor, const double* start, bint thorough, bint exact,
    Solved* best, Solved* other, const CorrectionWork* work,
) except -1 nogil:
    """`correct`, and if `thorough` with more exact factors for as long as that stalls.

    With `exact` it takes those anyway. A regularised factor spreads the rounding of the large
    unknowns to the tiny ones, which only the judge notices.
    """
    cdef int i
    cdef double terms, curvature
    cdef bint curved = e.P.rows and (e.P.starts == NULL or e.P.starts[e.P.rows])
    correct(e, factor, start, not thorough, best, work)
    best.refactored = False
    while thorough and (exact or best.error > 2 * DBL_EPSILON or (best.moving and curved)):
        if not factor.refactor():
            break
        exact = False
        correct(e, factor, start, False, other, work)
        other.refactored, other.corrections = True, other.corrections + best.corrections
        best.corrections = other.corrections
        if not other.error < max(0.01 * best.error, DBL_EPSILON):
            continue
        if best.error <= 2 * DBL_EPSILON:  # then only real curvature may move x any further
            for i in range(e.c.n):
                work.step[i] = other.u[i] - best.u[i]
            curvature = curvature_along(&e.P, work.step, &terms)
            if terms and curvature <= DBL_EPSILON * terms:
                continue
        best[0], other[0] = other[0], best[0]
    return 0
