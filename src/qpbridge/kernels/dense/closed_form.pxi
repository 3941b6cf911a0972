"""Equalities and at most two inequalities: try each of the four possible active sets."""

from libc.math cimport isfinite


cpdef enum:
    MOST_INEQUALITIES = 2


cdef inline int finite_sides(double lower, double upper) noexcept nogil:
    return 0 if lower == upper else (isfinite(lower) != 0) + (isfinite(upper) != 0)


cdef bint has_closed_form(const Constraints* c) noexcept nogil:
    cdef int i, count = 0
    for i in range(c.G.rows):
        count += finite_sides(c.h_lower[i], c.h[i])
        if count > MOST_INEQUALITIES:
            return False
    for i in range(c.n):
        count += finite_sides(c.lb[i], c.ub[i])
    return count <= MOST_INEQUALITIES


cdef bint proves_infeasible(Solver* s, int i, double side) noexcept nogil:
    """Say whether a violated constraint and the working set make a Farkas certificate."""
    cdef int k
    if not (load_column(s, i, side) and expand_column(s) == 0.0 and bounds_conflict(s)):
        return False
    for k in range(s.basis.count):
        if s.expansion[k] > 0.0 and not is_equality(s.c, s.member[k]):
            return False
    return True


cdef Ending try_closed_forms(Solver* s) noexcept nogil:
    """Finish a solver that has just started, and so holds the minimiser on the equalities."""
    cdef int[MOST_INEQUALITIES] index
    cdef double[MOST_INEQUALITIES] side
    cdef int i, k, subset, count = 0, equalities = s.basis.count
    cdef double direction
    cdef bint holds
    if not has_closed_form(s.c):
        return BROKEN
    if not s.is_corrected:
        minimise(s)
    for i in range(s.total):
        for k in range(2):
            direction = 1.0 - 2.0 * k
            if is_equality(s.c, i):
                if is_violated(s, i, direction) and proves_infeasible(s, i, direction):
                    return INFEASIBLE
            elif isfinite(bound_of(s.c, i, direction)):
                # An all-zero row is left to the check.
                if load_column(s, i, direction):
                    index[count], side[count] = i, direction
                    count += 1
    for subset in range(1 << count):
        holds = True
        for k in range(count):
            if subset >> k & 1:
                holds = holds and join(s, index[k], side[k])
        if holds and (subset == 0 or minimise(s) < 0):
            for k in range(count):
                if not subset >> k & 1 and is_violated(s, index[k], side[k]):
                    if proves_infeasible(s, index[k], side[k]):
                        return INFEASIBLE
                    # A dependent constraint whose bound is consistent is violated by rounding only.
                    holds = holds and expand_column(s) == 0.0 and not bounds_conflict(s)
            if holds:
                return SOLVED
        while s.basis.count > equalities:
            release(s, s.basis.count - 1)
    return BROKEN
