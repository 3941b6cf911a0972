"""A dual active-set method for dense, strictly convex problems.

The dual of the least-distance problem (see working_set.pyx) is a non-negative least-squares problem
in the multipliers. The method works on that dual as Lawson and Hanson's does: free the multiplier
of the most violated constraint, and step back whenever another would turn negative.
"""

from time import perf_counter

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, isfinite
from libc.stdlib cimport free
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport daxpy, dgemv, dnrm2

from qpbridge.kernels cimport closed_form
from qpbridge.kernels.cycles cimport has_cycled
from qpbridge.kernels.views cimport (
    Constraints, Matrix, allocate, data, dense_row, iterations_per_slice, new_vector, row_dot,
    view_constraints, view_vector,
)
from qpbridge.kernels.working_set cimport (
    BROKEN, FREE, IMPLIED, INFEASIBLE, RUNNING, SOLVED, WORKING, admit, contradicts,
    count_constraints, excess, expand, finish, is_equality, is_violated, limit_of, load_column,
    locate, release, settle, solve_factor, solver_work, start,
)

cdef int ONE = 1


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
            if is_violated(s, i, direction):
                best, side[0], farthest = i, direction, violation / s.row_norm[i]
    return best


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
            if has_cycled(&s.watch):
                s.threshold *= 10.0


def solve(constraints, R, d, q, guess, long max_iter, double deadline, bint closed=False):
    """Return the verdict, the iterations, x, y, z and z_box. RUNNING means a limit was reached.

    `guess` has one sign for each row of A, row of G and variable. `deadline` is on the clock of
    `time.perf_counter`. `closed` tries the closed forms in place of iterating.
    """
    cdef Constraints c
    cdef Solver s
    cdef Verdict verdict = RUNNING
    view_constraints(constraints, &c)
    if c.G.starts != NULL or c.A.starts != NULL:
        raise TypeError("the active-set kernel needs dense constraints")
    cdef const double* factor = view_vector(R, <Py_ssize_t> c.n * c.n)
    cdef const double* target = view_vector(d, c.n)
    cdef const double* linear = view_vector(q, c.n)
    cdef const double* signs = NULL if guess is None else view_vector(guess, count_constraints(&c))
    x, y, z, z_box = new_vector(c.n), new_vector(c.A.rows), new_vector(c.G.rows), new_vector(c.n)
    cdef double* point = data(x)
    cdef long stride = iterations_per_slice(<double> c.n * count_constraints(&c))
    cdef double* work = allocate(solver_work(&c))
    try:
        with nogil:
            start(&s, &c, factor, target, linear, signs, point, work)
        while True:
            with nogil:
                if closed:
                    verdict = closed_form.run(&s)
                else:
                    verdict = run(&s, min(s.iterations + stride, max_iter))
            PyErr_CheckSignals()
            if verdict != RUNNING or s.iterations >= max_iter or perf_counter() >= deadline:
                break
        finish(&s, verdict, data(y), data(z), data(z_box))
    finally:
        free(work)
    return verdict, s.iterations, x, y, z, z_box
