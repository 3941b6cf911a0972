"""Goldfarb and Idnani's dual active-set method on sparse optimality conditions.

It starts from the last active set. Where that still holds, the work is one solve with the kept
factors and one correction. Otherwise it releases the constraints whose multipliers have the wrong
sign, and adds those that are violated, one by one. Unlike the dense one it needs no definite P: the
equalities supply the curvature, and failing that a proximal term.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs
from libc.string cimport memset

# Before refinement, less than this share of the largest unknown may be error. A constraint is
# dependent if the step in x is below this share of the whole step. Dependent bounds conflict if
# they differ by more than this share of their terms.
cdef double UNREFINED_ERROR = 1e-10
# After it, this share of an equation's own terms is rounding.
cdef double ROUNDING = 8 * DBL_EPSILON
# A first correction of this share of x shows a well-conditioned face, and is the only one.
cdef double ACCURATE = 1e-12
# Rounding could move a constraint in and out for ever, with a refinement each time.
cdef int MOST_REFINEMENTS = 6
# All violated constraints join at once this often at most, since such steps can cycle.
cdef int MOST_BLOCK_STEPS = 6
# Beyond its allowance, a run may do the work of this many factorisations and of this many solves.
cdef double FACTORISATIONS = 6.0
cdef double SOLVES = 60.0
# Work between polls of Ctrl-C, and of the clock if there is a deadline.
cdef double POLL_INTERVAL = 2e5


cdef void load_bounds(
    SparseActiveSet method, int first, int count, const double* lower, const double* upper,
    double sign,
) noexcept nogil:
    cdef const double* scale = method.system.scale + first
    cdef double least = method.least_datum
    cdef int i
    for i in range(count):
        method.lower[first + i] = sign * lower[i] * scale[i]
        method.upper[first + i] = sign * upper[i] * scale[i]
        least = min(least, fabs(lower[i]) * scale[i] if fabs(lower[i]) >= SMALL_BOUND else least)
        least = min(least, fabs(upper[i]) * scale[i] if fabs(upper[i]) >= SMALL_BOUND else least)
    method.least_datum = least


@cython.final
@cython.auto_pickle(False)
@cython.internal
cdef class SparseActiveSet:
    cdef FaceSystem system
    cdef int n, end, order  # the constraints are the unknowns from n to end
    # All of these are in the system's units.
    cdef double* lower
    cdef double* upper
    cdef double* right  # the bound of each active constraint
    cdef double* u  # the unknowns, or a certificate of infeasibility
    cdef double* step
    cdef double* residual
    cdef double* normal
    cdef signed char* side  # of each active constraint
    cdef signed char* start  # the sides to begin with, and 0 for an inactive constraint
    cdef signed char* previous_sides  # the same, before a step that may be undone
    cdef char* implied
    cdef double size  # the largest unknown
    cdef double least_datum
    cdef double floor  # what rounding is relative to, where an equation's own terms vanish
    cdef long long iterations, most_iterations
    cdef double allowance, deadline, next_poll
    cdef double tol
    cdef bint needed_extended_precision  # for the residuals of the last refinement
    cdef Workspace space

    def __cinit__(self, FaceSystem system not None):
        cdef size_t order = system.order
        self.system, self.n, self.end, self.order = system, system.n, system.constraints_end, order
        cdef Workspace* w = &self.space
        cdef size_t size = order * sizeof(double)
        self.lower, self.upper = <double*> take_zeros(w, size), <double*> take_zeros(w, size)
        self.right, self.u = <double*> take_zeros(w, size), <double*> take_zeros(w, size)
        self.step, self.residual = <double*> take_zeros(w, size), <double*> take_zeros(w, size)
        self.normal, self.implied = <double*> take_zeros(w, size), <char*> take_zeros(w, order)
        self.side = <signed char*> take_zeros(w, order)
        self.start = <signed char*> take_zeros(w, order)
        self.previous_sides = <signed char*> take_zeros(w, order)

    def __dealloc__(self):
        free_workspace(&self.space)

    cdef void take(self, const Data* p) noexcept nogil:
        """Load the problem's vectors, in the system's units."""
        cdef int n = self.n, m = p.c.G.rows, residuals = self.order - self.end
        self.least_datum = INFINITY
        load_bounds(self, 0, 0 if residuals else n, p.vector, p.vector, -1.0)
        load_bounds(self, n, m, p.c.h_lower, p.c.h, 1.0)
        load_bounds(self, n + m, p.c.A.rows, p.c.b, p.c.b, 1.0)
        load_bounds(self, self.end - n, n, p.c.lb, p.c.ub, 1.0)
        load_bounds(self, self.end, residuals, p.vector, p.vector, 1.0)

    cdef void save_start(self) noexcept nogil:
        """Make the present active set the start of later runs."""
        cdef int i
        for i in range(self.n, self.end):
            self.start[i] = self.side[i] * self.system.active[i]

    cdef void set_side(self, int i, int side) noexcept nogil:
        if (side != 0) != self.system.active[i]:
            self.system.switch(i)
            self.iterations += self.lower[i] != self.upper[i]
        self.side[i] = side

    cdef void move_to(self, const signed char* sides) noexcept nogil:
        """Make these sides active where their bounds are finite, along with all equalities."""
        cdef const int* starts = self.system.K.starts
        cdef int i, side
        for i in range(self.n, self.end):
            side = sides[i] or (self.lower[i] == self.upper[i] and self.system.stale)
            if side and not (
                fabs(self.upper[i] if side > 0 else self.lower[i]) < INFINITY
                and starts[i] < starts[i + 1]
            ):
                side = 0
            self.side[i] = side
        self.system.change_to(self.side + self.n)

    cdef int within_budget(self) except -1 nogil:
        cdef double work = self.system.work, factoring = self.system.factors.work
        if work >= self.next_poll:
            self.next_poll = work + POLL_INTERVAL
            if must_stop(self.deadline):
                self.save_start()  # or a cold start that takes too long would never finish
                return False
        work -= FACTORISATIONS * factoring + SOLVES * self.system.factors.entries()
        return work <= self.allowance and self.iterations <= self.most_iterations

    cdef bint minimise(self) noexcept nogil:
        """Find the minimiser on the active set, and say whether there is one."""
        cdef int i
        if self.system.stale and not self.system.refresh():
            return False
        for i in range(self.order):
            self.right[i] = self.lower[i] if self.side[i] < 0 else self.upper[i]
            if not self.system.active[i]:
                self.right[i] = 0.0
        self.system.solve_scaled(self.right, self.u)
        self.update_size()
        return self.size < INFINITY

    cdef void update_size(self) noexcept nogil:
        self.size = largest_of(self.u, self.order)
        self.floor = min(UNREFINED_ERROR * self.size, self.least_datum)

    cdef double refinement_step(self, const double* right, double* u, bint exact) noexcept nogil:
        """Take one step of iterative refinement, and return its largest entry."""
        self.system.residual(right, u, exact, self.residual)
        self.system.solve_scaled(self.residual, self.normal)
        linear.add_scaled_blas(1.0, self.normal, u, self.order)
        return largest_of(self.normal, self.order)

    cdef bint refine(self) noexcept nogil:
        """Correct the unknowns until they are known to be accurate, and say whether they are."""
        cdef const double* scale = self.system.scale
        cdef double change, previous, x_size, largest_x = 0.0
        cdef int i
        for i in range(self.order):
            self.right[i] = self.lower[i] if self.side[i] < 0 else self.upper[i]
        for i in range(self.n):
            largest_x = max(largest_x, fabs(self.u[i]) * scale[i])
        # Far from the origin the last digits matter, and along a flat direction rounding moves x.
        cdef bint exact = ACCURATE * largest_x > self.tol or self.system.shift != 0.0
        previous = self.size
        while True:
            change, self.needed_extended_precision = (
                self.refinement_step(self.right, self.u, exact), exact
            )
            self.update_size()
            if change <= (ROUNDING if exact else ACCURATE) * self.size:
                x_size = largest_of(self.u, self.n) + self.floor
                if largest_of(self.normal, self.n) <= (ROUNDING if exact else ACCURATE) * x_size:
                    return True
            if not change < CONTRACTION * previous:
                return False
            # A float64 residual leaves rounding error in the correction. The next step removes it.
            previous, exact = change if exact else previous, True

    cdef int release(self, double tolerance) noexcept nogil:
        """Release the worst multiplier of the wrong sign, or all if many. Return their count."""
        cdef int i, worst = -1, count = 0
        cdef double multiplier, lowest = -tolerance
        for i in range(self.n, self.end):
            multiplier = self.side[i] * self.u[i]
            if multiplier < -tolerance and self.lower[i] != self.upper[i]:
                count += 1
                if multiplier < lowest:
                    worst, lowest = i, multiplier
        if count >= MANY_CHANGES:
            self.system.stale = True
            for i in range(self.n, self.end):
                if self.side[i] * self.u[i] < -tolerance and self.lower[i] != self.upper[i]:
                    self.set_side(i, 0)
        elif count:
            multiplier, self.u[worst] = self.u[worst], 0.0
            self.set_side(worst, 0)
            if not self.system.stale:
                self.system.solve_for_normal(worst, self.step)
                linear.add_scaled_blas(multiplier, self.step, self.u, self.order)
        if count:
            memset(self.implied, 0, self.order)
        return count

    cdef inline int violation(self, int i, bint refined, double* amount) noexcept nogil:
        """Return the side on which an inactive constraint is violated, or 0."""
        cdef double terms, value
        cdef const int* starts = self.system.K.starts
        if self.system.active[i] or self.implied[i] or starts[i] == starts[i + 1]:
            return 0
        if i >= self.system.bounds_begin:
            value = self.u[i - self.system.bounds_begin]
        else:
            value = times_row(&self.system.K, i, self.u)
        if self.lower[i] <= value <= self.upper[i]:
            return 0
        cdef int side = 1 if value > self.upper[i] else -1
        amount[0] = value - self.upper[i] if side > 0 else self.lower[i] - value
        if not refined:
            return side * (amount[0] > self.floor)
        row_dot(&self.system.K, i, self.u, &terms)
        return side * (amount[0] > ROUNDING * (terms + self.floor))

    cdef int enter(self, int i, int side, double violation) except -1 nogil:
        """Raise a violated constraint's multiplier until it holds, releasing what blocks it."""
        cdef double* step = self.step
        cdef double* u = self.u
        cdef double tolerance, curvature, length, rate, terms, weight = 0.0
        cdef int j, blocking
        cdef bint dependent
        while True:
            if not self.within_budget() or (self.system.stale and not self.system.refresh()):
                return BROKEN
            self.system.solve_for_normal(i, step)
            tolerance = UNREFINED_ERROR * largest_of(step, self.order)
            dependent = largest_of(step, self.n) <= tolerance
            curvature = 0.0 if dependent else self.system.curvature(step)
            if dependent and weight == 0.0:
                terms = self.floor + fabs(self.upper[i] if side > 0 else self.lower[i])
                for j in range(self.n, self.end):
                    if self.system.active[j]:
                        terms += fabs(step[j] * (self.lower if self.side[j] < 0 else self.upper)[j])
                if violation <= UNREFINED_ERROR * terms:
                    self.implied[i] = True
                    return RUNNING
            length, blocking = INFINITY if dependent else max(violation, 0.0) / curvature, -1
            for j in range(self.n, self.end):
                rate = side * self.side[j] * step[j]
                if rate > tolerance and self.side[j] * u[j] < length * rate:
                    if self.lower[j] != self.upper[j]:
                        length, blocking = max(self.side[j] * u[j], 0.0) / rate, j
            if not 0.0 <= length < INFINITY:
                if dependent:
                    self.write_certificate(i, side)
                return INFEASIBLE if dependent else BROKEN
            linear.add_scaled_blas(-side * length, step, u, self.order)
            weight, violation = weight + length, violation - length * curvature
            self.system.work += 4.0 * self.order
            if blocking < 0:
                u[i] = side * weight
                self.set_side(i, side)
                return RUNNING
            u[blocking] = 0.0
            self.set_side(blocking, 0)
            memset(self.implied, 0, self.order)

    cdef void write_certificate(self, int i, int side) noexcept nogil:
        """Write the multipliers that cancel a dependent constraint, refined to full precision."""
        cdef int j
        memset(self.right, 0, self.order * sizeof(double))
        row_add(&self.system.K, i, 1.0, self.right)
        self.refinement_step(self.right, self.step, True)
        self.refinement_step(self.right, self.step, True)
        cdef double tolerance = (
            UNREFINED_ERROR * UNREFINED_ERROR * largest_of(self.step, self.order)
        )
        for j in range(self.order):
            self.u[j] = -side * self.step[j] if fabs(self.step[j]) > tolerance else 0.0
            if j < self.n or (self.side[j] * self.u[j] < 0.0 and self.lower[j] != self.upper[j]):
                self.u[j] = 0.0
        self.u[i] = side

    cdef bint add_violated(self, bint refined) noexcept nogil:
        """Make all violated constraints active, unless some of them depend on each other."""
        cdef int i, side
        cdef double amount
        self.system.stale = True
        for i in range(self.n, self.end):
            self.previous_sides[i] = self.side[i] * self.system.active[i]
            if (side := self.violation(i, refined, &amount)):
                self.side[i] = side
                self.system.switch(i)
        if self.system.refresh() and not self.system.dropped:
            return True
        self.system.stale = True
        self.move_to(self.previous_sides)
        return False

    cdef int run(self) except -1 nogil:
        """Go from `start` to an `Ending`. BROKEN also means that the work allowed is spent."""
        cdef int i, side, worst, worst_side, count, ending, refinements = 0, block_steps = 0
        cdef double amount = 0.0, most
        cdef bint refined = False, needs_solve = True, unshifted = False
        self.iterations, self.system.work = 0, 0.0
        self.next_poll = POLL_INTERVAL
        memset(self.implied, 0, self.order)
        self.system.stale |= (
            self.needed_extended_precision and self.system.updates >= REFACTOR_AFTER
        )
        self.move_to(self.start)
        while self.within_budget():
            if needs_solve or self.system.stale:
                if not self.minimise():
                    return BROKEN
                needs_solve = refined = False
            if self.release(ROUNDING * self.floor if refined else self.floor):
                refined = False
                continue
            worst, worst_side, most, count = -1, 0, 0.0, 0
            for i in range(self.n, self.end):
                side = self.violation(i, refined, &amount)
                count += side != 0
                if side and amount > most:
                    worst, worst_side, most = i, side, amount
            self.system.work += 2.0 * self.order + self.system.K.starts[self.end] // 8
            if min(count, self.iterations) >= MANY_CHANGES and block_steps < MOST_BLOCK_STEPS:
                block_steps = block_steps + 1 if self.add_violated(refined) else MOST_BLOCK_STEPS
                needs_solve = True
            elif count:
                ending = self.enter(worst, worst_side, most)
                if ending != RUNNING:
                    return ending
                refined &= self.implied[worst]
            elif refined:
                return SOLVED
            else:
                refined, refinements = self.refine(), refinements + 1
                if not refined and self.system.shift != 0.0 and not unshifted:
                    self.system.shift, unshifted = 0.0, True  # restored if this face is flat
                elif not refined and self.system.updates == 0:
                    return BROKEN
                if refinements > MOST_REFINEMENTS:
                    return BROKEN
                self.system.stale = not refined
        return BROKEN
