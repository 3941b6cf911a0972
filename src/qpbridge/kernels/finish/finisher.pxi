"""The one loop from a point to the exact minimiser: solve a face, change it, and ask the judge.

On the way from the last point to a face's minimiser, constraints get violated and multipliers
change sign. Correcting all of them at once is fast. But a face that leaves a flat direction open,
or is overdetermined, has a minimiser far away, where nearly everything is wrong. So only the first
such events are acted on, and the point moves only as far as the first. Active cones take Newton
steps on a face that stays the same.
"""

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy

# Near a kink Newton's method converges slowly. Once the error is below this share of `tol`, it goes
# on only while each step reduces the error by the same factor.
cdef double ENOUGH = 0.1
# Faces that bring no progress before the finisher stops.
cdef int MOST_IDLE_FACES = 3
# A backward-stable answer to a fit has 12 digits up to this condition number of C'C.
cdef double WELL_CONDITIONED = 1e4
# A correction, or the judge, reads the data this many times, in part in twice the precision.
cdef double CORRECTION_PASSES = 4.0


@cython.final
@cython.auto_pickle(False)
cdef class Options:
    """How to finish a point.

    `with_floors` uses them for the first guess of the face. `refine_fits` refines a fit however
    well conditioned it is. `warm` says that the point answers an earlier problem, so that many
    cones may have to change their contact.
    """

    def __init__(
        self, Mode mode, *, bint with_floors=False, bint refine_fits=False, bint warm=False
    ):
        self.mode, self.refine_fits, self.warm = mode, refine_fits, warm
        self.with_floors = with_floors or mode == THOROUGH


cdef double pass_cost(const Data* p) noexcept nogil:
    """Return the operations of one pass over a problem. Dense rows take vector instructions."""
    cdef const Matrix* blocks[4]
    cdef double total = 20.0 + 2.0 * answer_size(p)
    cdef int k
    blocks[:] = [&p.objective, &p.c.G, &p.c.A, &p.cones.M]
    for k in range(4):
        if blocks[k].starts == NULL:
            total += 0.25 * blocks[k].rows * blocks[k].cols
        else:
            total += blocks[k].starts[blocks[k].rows]
    return total


cdef double shortfall(Judge judge) noexcept nogil:
    """Rank the last answer. At rounding level, a move in the last digits can close its gap."""
    cdef const Findings* f = &judge.findings
    cdef double gap = f.errors.duality_gap if f.error > ROUNDING_LEVEL else 0.0
    return excess_of(f.error, judge.tol, max(f.errors.primal, f.errors.dual, gap), judge.abs_tol)


cdef inline bint has_one_answer(Finisher f) noexcept nogil:
    """Say whether the cost determines the variables that it has."""
    return f.judge.definite or f.judge.independent


cdef bint needs_refinement(Finisher f) noexcept nogil:
    """Say whether refinement can still add digits to an answer at rounding level."""
    if f.options.mode == JUDGE_ONLY:
        return False
    if f.judge.p.is_fit:
        return has_one_answer(f) and (f.options.refine_fits or f.judge.condition > WELL_CONDITIONED)
    return f.judge.p.cones.count > 0  # on a cone, a gap of 1e-12 leaves x only six digits


cdef int judge_start(Finisher f, Origin origin) except -1 nogil:
    cdef const Findings* found = &f.judge.findings
    cdef bint thorough = f.options.mode == THOROUGH
    f.findings.level, f.refined, f.lowest_findings.value = FAILS, False, INFINITY
    f.progress, f.steps = Progress(INFINITY, INFINITY, 0.0, 0, 0, False), 0
    f.judge.tidy(f.best)
    if origin == ON_ITS_FACE and (needs_refinement(f) or f.judge.loses_digits(f.best)):
        return CHOOSE_FACE  # it is refined whatever the judge would say
    f.judge.judge(f.best, origin == CONVERGED, thorough)
    f.findings, f.raw, f.progress.excess = found[0], found.errors, shortfall(f.judge)
    if found.level == CONFIRMED and (origin == CONVERGED or not (needs_refinement(f) or thorough)):
        return FINISHED
    # Steps would only move such a fit along its null space. It needs its projection.
    if found.is_rounded and found.projection < 0.0 and not (has_one_answer(f) or thorough):
        return STALLED
    if f.options.mode == JUDGE_ONLY or (origin != ON_ITS_FACE and f.work.is_late()):
        return OUT_OF_WORK
    return CHOOSE_FACE


cdef int choose_face(Finisher f, Factor factor, Origin origin) except -1 nogil:
    cdef const Data* p = &f.judge.p
    cdef int j
    f.allocate()
    if origin != ON_ITS_FACE:
        if f.options.with_floors and not f.judge.has_floors:
            f.judge.find_floors(f.best)
        f.judge.face_at(f.best, 0.0, 0.0, f.face)
    f.begin(f.best)
    f.screens = origin == ANY_POINT and f.options.mode == CHEAP
    if f.screens:
        find_noise(&f.judge.cost, p.c.n, f.per_term)
    if f.screens and factor.gram.rows:
        fit_transposed_times(p, &f.judge.shortcuts, p.vector, f.slope)
        for j in range(p.c.n):
            f.slope[j] = -f.slope[j]
    return SOLVE_NEXT_FACE


cdef inline bint is_solved(Finisher f) noexcept nogil:
    """Say whether the last face has a minimiser, and its equations hold at rounding level."""
    return f.solved.error <= ROUNDING_LEVEL and not (f.is_unbounded or f.screened_out)


cdef int solve_next_face(Finisher f, Factor factor) except -1 nogil:
    cdef bint thorough = f.options.mode == THOROUGH
    cdef double before = f.work.spent
    if not f.advance(factor, thorough, NULL):
        return STALLED if f.work.left > 0.0 else OUT_OF_WORK
    f.progress.face_cost, f.progress.excess_before = f.work.spent - before, f.progress.excess
    f.progress.idle += thorough or f.complete
    f.progress.unsolved += f.solved.error > ROUNDING_LEVEL
    cdef bint is_near = f.complete and f.solved.error <= f.judge.tol and not f.is_unbounded
    return JUDGE_MINIMISER if thorough or is_solved(f) or is_near else REVIEW_PROGRESS


cdef inline bint is_turning(Finisher f) noexcept nogil:
    """Say whether Newton's method has an error left, which a distant origin may hide in rounding.

    Where a cone is tangent to other constraints, it converges only linearly.
    """
    return f.normal_change > min(max(ENOUGH * f.change_before, ROUNDING_LEVEL), f.judge.tol)


cdef inline bint is_converging(Finisher f) noexcept nogil:
    """Say whether Newton's method makes progress that the judge's errors are too small to show."""
    cdef bint passes = f.judge.findings.is_rounded and f.judge.findings.level != FAILS
    return passes and is_turning(f) and f.normal_change <= 0.5 * f.change_before


cdef bint has_converged(Finisher f) noexcept nogil:
    """Say whether the cheapest factors' corrections have stopped moving x, on the right face."""
    if not (f.complete and is_solved(f)) or f.solved.moving or f.solved.refactored or f.dropped:
        return False
    return not is_turning(f)


cdef bint is_improvement(Finisher f, double excess) noexcept nogil:
    """Cheap finishing prefers the last feasible point, which is the better start for the rest."""
    if f.options.mode == CHEAP and f.feasible and not f.progress.newton_passed:
        return f.findings.level != CONFIRMED
    return excess < f.progress.excess


cdef int judge_minimiser(Finisher f) except -1 nogil:
    cdef const Findings* found = &f.judge.findings
    cdef size_t size = answer_size(&f.judge.p) * sizeof(double)
    cdef bint thorough = f.options.mode == THOROUGH
    memcpy(f.candidate, f.point, size)
    f.judge.tidy(f.candidate)
    # A first guess that needs correcting is seldom worth the fit of the floors.
    f.judge.judge(f.candidate, has_converged(f), f.options.with_floors or f.complete or f.steps > 1)
    f.work.charge(2.0 * CORRECTION_PASSES * pass_cost(&f.judge.p))
    cdef double excess = shortfall(f.judge)
    cdef bint finished = (f.complete and found.is_rounded) if thorough else found.level == CONFIRMED
    finished &= not (thorough and is_turning(f))
    cdef bint converges = is_converging(f)
    if thorough and found.errors.feasibility <= ROUNDING_LEVEL:
        if found.value < f.lowest_findings.value:
            memcpy(f.lowest, f.candidate, size)
            f.lowest_findings = found[0]
    cdef bint lacks_digits = f.complete and is_solved(f) and found.error > f.judge.tol
    lacks_digits &= not f.solved.refactored
    f.needs_exact_factor = thorough and lacks_digits and not (f.on_surface or f.needs_exact_factor)
    if finished or converges or is_improvement(f, excess):
        if converges or excess <= 0.5 * f.progress.excess:
            f.progress.idle = 0
        memcpy(f.best, f.candidate, size)
        f.findings, f.refined, f.progress.excess = found[0], True, excess
        if f.on_surface and f.complete and is_solved(f) and found.level != FAILS:
            f.progress.newton_passed = True
    return FINISHED if finished else REVIEW_PROGRESS


cdef bint has_stalled(Finisher f, Factor factor) noexcept nogil:
    cdef const Progress* p = &f.progress
    if p.newton_passed:
        if p.excess <= ENOUGH and p.excess > ENOUGH * p.excess_before and not is_converging(f):
            return True
        return p.idle >= MOST_IDLE_FACES and (f.complete or p.excess <= 1.0)
    if p.idle >= MOST_IDLE_FACES and not f.on_surface:
        if f.complete or f.findings.level == CONFIRMED:
            return True
    if f.options.mode == CHEAP and p.unsolved >= MOST_IDLE_FACES and factor.contraction >= 1.0:
        return True  # it takes more exact factors
    return f.stops_if_degenerate and factor.held != f.face and not f.complete


cdef int review_progress(Finisher f, Factor factor) except -1 nogil:
    if has_stalled(f, factor):
        return STALLED
    # Each cone near a kink takes about one face.
    cdef bint counts_cones = f.options.mode == CHEAP and not f.options.warm
    cdef double needed = cones_changing(f) * f.progress.face_cost if counts_cones else 0.0
    return OUT_OF_WORK if f.work.left <= needed or f.work.is_late() else SOLVE_NEXT_FACE


@cython.final
@cython.auto_pickle(False)
@cython.no_gc
cdef class Finisher:
    """Finishes answers to the problem of its judge."""

    def __cinit__(self, Judge judge not None):
        self.judge = judge

    def __dealloc__(self):
        free_workspace(&self.space)

    cdef int run(self, Factor factor, double* answer, Origin origin) except -1 nogil:
        """Replace an answer by the best one that `work` allows, and return its `Level`."""
        self.best = answer
        cdef int step = judge_start(self, origin)
        while step > FINISHED:
            if step == CHOOSE_FACE:
                step = choose_face(self, factor, origin)
            elif step == SOLVE_NEXT_FACE:
                step = solve_next_face(self, factor)
            elif step == JUDGE_MINIMISER:
                step = judge_minimiser(self)
            else:
                step = review_progress(self, factor)
        self.stop = FINISHED if self.progress.newton_passed else <Step> step
        if self.stop == FINISHED and self.findings.level != FAILS:
            self.findings.level = CONFIRMED
        if origin == ON_ITS_FACE:
            self.raw, self.refined = self.findings.errors, False
        return self.findings.level

    cdef void begin(self, const double* answer) noexcept nogil:
        """Start from an answer, on the face that has been written."""
        memcpy(self.start, answer, answer_size(&self.judge.p) * sizeof(double))
        self.steps, self.cycling, self.is_unbounded, self.complete = 0, False, False, False
        self.screens = self.needs_exact_factor = False
        self.normal_change = INFINITY

    cdef int advance(self, Factor factor, bint thorough, const double* push) except -1 nogil:
        """Go on to the next face, and find its minimiser. Return False if there is none.

        `push` displaces the x that the corrections start from.
        """
        cdef const Data* p = &self.judge.p
        cdef Equations* e = &self.equations
        cdef Py_ssize_t i, n = p.c.n, rows = count_rows(&p.c), cones = 2 * n + rows
        cdef signed char* contacts = self.face + rows + n
        cdef bint on_cones = False
        if self.steps and not self.complete:
            change_face(self)
        self.on_surface, self.change_before = False, self.normal_change
        for i in range(p.cones.count):
            on_cones |= contacts[i] != INSIDE
            self.on_surface |= contacts[i] == SURFACE
        if self.complete:
            if not (self.on_surface or self.needs_exact_factor):
                return False
            memcpy(self.start, self.point, answer_size(p) * sizeof(double))
        for i in range(rows + n):
            self.start[n + i] = self.start[n + i] if self.face[i] else 0.0

        cdef double* first = <double*> memcpy(self.end, self.start, cones * sizeof(double))
        state_equations(p, self.face, e)
        if on_cones:
            with gil:
                self.linearisation = linearise(
                    &p.cones, &p.cones.M, contacts, self.start, self.start + cones, e, first + cones
                )
        cdef bint loaded = factor.load(e)
        self.work.charge(factor.cost_of_load)
        if not loaded:
            return False
        for i in range(n):
            if factor.held[rows + i]:
                first[i] = bound_of(&p.c, rows + i, factor.held[rows + i])
            elif push != NULL:
                first[i] += push[i]
        # From a point that is already accurate, the error of a single solve would decide.
        cdef bint screens = self.screens and not self.complete and self.raw.gap > ROUGH_STEP
        screens &= not self.cycling  # which that error can cause
        if p.cones.count and self.steps:  # it may also have blocked a Newton step at once
            screens &= ROUGH_STEP < self.first_event <= 1.0
        self.screened_out = screens and self.screen(factor, first)
        self.work.charge(screens * CORRECTION_PASSES * pass_cost(p))
        if self.screened_out:
            self.feasible, self.steps = False, self.steps + 1
            return True
        solve_face(
            e, factor, first, thorough, self.needs_exact_factor, &self.solved, &self.other,
            &self.scratch,
        )
        self.work.charge((1 + self.solved.corrections * CORRECTION_PASSES) * pass_cost(p))
        if not self.solved.error < INFINITY:
            return False
        self.take_minimiser(VIOLATED)
        memcpy(self.end, self.point, answer_size(p) * sizeof(double))
        self.is_unbounded = add_descent(e, &self.solved, self.end)
        if factor.held != e.face and add_ascent(e, factor, self.end, &self.scratch):
            self.solved.error = max(self.solved.error, 1.0)
        self.first_event = follow(
            p, self.start, self.end, self.face, self.next_face, &self.feasible,
            self.scratch.per_constraint,
        )
        self.complete, self.steps = self.first_event == INFINITY, self.steps + 1
        return True

    cdef int screen(self, Factor factor, double* first) except -1 nogil:
        """Say whether one solve shows the face to be wrong. If not, the corrections go on from it.

        A fit needs only its Gram matrix for that.
        """
        cdef const Data* p = &self.judge.p
        cdef Equations rough = self.equations
        cdef double late = 1.0 - sqrt(ROUGH_STEP)
        cdef int k
        if factor.gram.rows:
            rough.P, rough.q, rough.B.rows = factor.gram, self.slope, 0
        solve_once(&rough, factor, first, &self.solved, &self.scratch)
        if self.solved.moving:
            self.take_minimiser(ROUNDING_LEVEL)
            self.first_event = follow(
                p, self.start, self.point, self.face, self.next_face, &self.feasible,
                self.scratch.per_constraint,
            )
            if self.first_event < late:
                for k in range(count_constraints(&p.c)):  # such a multiplier may well be 0
                    if self.face[k] and self.scratch.per_constraint[k] >= late:
                        self.next_face[k] = self.face[k]
                memcpy(self.end, self.point, answer_size(p) * sizeof(double))
                self.is_unbounded = False
                return True
        if largest_of(self.solved.u, first_residual(&rough)) < INFINITY:
            memcpy(first, self.solved.u, first_residual(&rough) * sizeof(double))
        return False

    cdef void take_minimiser(self, double noise) noexcept nogil:
        cdef const Data* p = &self.judge.p
        cdef Py_ssize_t count = count_constraints(&p.c), cones = p.c.n + count
        cdef Answer start = parts_of(p, self.start)
        cdef const double* u = self.solved.u
        memcpy(self.point, u, cones * sizeof(double))
        self.dropped = self.screens and drop_noise(
            &p.c, self.face, self.per_term, noise, self.point + p.c.n
        )
        self.normal_change = cone_multipliers(
            &p.cones, &self.equations.W, self.face + count, &start, u + cones,
            u + first_residual(&self.equations), self.point + cones,
        )

    cdef int allocate(self) except -1 nogil:
        cdef const Data* p = &self.judge.p
        if self.start != NULL:
            return 0
        cdef Workspace* w = &self.space
        cdef size_t n = p.c.n, size = answer_size(p), sides = face_size(p)
        cdef size_t order = size + (p.objective.rows if p.is_fit else p.cones.M.rows)
        self.point, self.end = take_doubles(w, size), take_doubles(w, size)
        self.candidate, self.lowest = take_doubles(w, size), take_doubles(w, size)
        self.face, self.next_face = take_signs(w, sides), take_signs(w, sides)
        self.slope, self.per_term = take_doubles(w, n), take_doubles(w, n)
        self.solved.u, self.other.u = take_doubles(w, order), take_doubles(w, order)
        self.solved.correction, self.other.correction = take_doubles(w, n), take_doubles(w, n)
        self.solved.gradient, self.other.gradient = take_doubles(w, n), take_doubles(w, n)
        self.scratch.right, self.scratch.step = take_doubles(w, order), take_doubles(w, order)
        self.scratch.per_unit, self.scratch.low = take_doubles(w, order), take_doubles(w, order)
        self.scratch.given, self.scratch.found = take_doubles(w, order), take_doubles(w, order)
        self.scratch.lost, self.scratch.force = take_doubles(w, n), take_doubles(w, n)
        self.scratch.per_constraint = take_doubles(w, sides)
        self.start = take_doubles(w, size)  # last, since it says that all are there
        return 0

    cdef Facts facts(self, Method method, long long iterations) noexcept nogil:
        cdef const Findings* f = &self.findings
        return Facts(
            <int> method, f.value, iterations, max(f.error, f.projection), f.errors.primal,
            f.errors.dual, f.errors.duality_gap,
        )

    cdef Assessment assessment(self, answer, Method method, long long iterations):
        cdef Assessment new = new_assessment(self.judge, &self.findings, answer)
        new.method, new.iterations, new.stop = method, iterations, self.stop
        new.raw, new.refined = (self.raw.primal, self.raw.dual, self.raw.duality_gap), self.refined
        return new

    # What follows is the same for Python.

    def finish(self, point, Factor factor not None, Options options not None, Work work not None):
        """Return the `Assessment` that `run` leads to, with what it met on the way."""
        cdef const Data* p = &self.judge.p
        cdef Py_ssize_t k, size = answer_size(p)
        answer = new_vector(size)
        cdef double* values = data(answer)
        self.options, self.work = options, work
        if not self.judge.copy_point(point, values):
            return self.judge.assess(point)
        with nogil:
            self.run(factor, values, ANY_POINT)
        cdef Assessment new = self.assessment(answer, BY_BACKEND, 0)
        if self.lowest_findings.value < INFINITY:
            lowest = vector_of(self.lowest, size)
            new.better = new_assessment(self.judge, &self.lowest_findings, lowest)
        if self.steps and not self.screened_out and self.findings.level != CONFIRMED:
            if self.is_unbounded and self.complete:
                new.ray = vector_of(self.solved.correction, p.c.n)
            if self.solved.error > SUM_ROUNDING:  # inconsistent rows make their multipliers diverge
                new.contradiction = vector_of(self.end, size)
                for k in range(size):
                    data(new.contradiction)[k] -= self.start[k]
        return new

    def start_from(self, point, face, Work work not None):
        """Begin on a face. `next_step` then goes from one face to the next."""
        cdef Py_ssize_t size = face_size(&self.judge.p)
        self.allocate()
        memcpy(self.face, view_signs(face, size), size)
        self.judge.copy_point(point, self.candidate)
        self.begin(self.candidate)
        self.work = work

    def next_step(self, Factor factor not None, push=None):
        """Return the minimiser on the next face, its last correction and its error, or None."""
        cdef const Data* p = &self.judge.p
        if self.start == NULL or self.work is None:
            raise ValueError("there is no face to start from")
        if not self.advance(factor, True, NULL if push is None else view_vector(push, p.c.n)):
            return None
        correction = vector_of(self.solved.correction, p.c.n)
        return vector_of(self.point, answer_size(p)), correction, self.solved.error
