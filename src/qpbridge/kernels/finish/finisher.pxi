"""The one loop from a point to the exact minimiser: solve a face, change it, and ask the judge.

On the way from the last point to a face's minimiser, constraints get violated and multipliers
change sign. Correcting all of them at once is fast. But a face that leaves a flat direction open,
or is overdetermined, has a minimiser far away, where nearly everything is wrong. So only the first
such events are acted on, and the point moves only as far as the first. Active cones take Newton
steps on a face that stays the same.
"""

from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset

# Steps on a face that is right, beyond the budget: what Newton's method on cones needs.
cdef int NEWTON_STEPS = 12
# Near a kink it converges slowly. It stops at this share of `tol`, unless a step gains as much.
cdef double ENOUGH = 0.1
# Faces in a row without progress, once the answer passes or the face is right.
cdef int MOST_IDLE_FACES = 3
# A backward-stable answer to a fit has 12 digits up to this condition number of C'C.
cdef double WELL_CONDITIONED = 1e4


@cython.final
@cython.auto_pickle(False)
cdef class Budget:
    """How much work a point deserves. `Plan` describes the fields."""

    def __init__(
        self, int faces, *, int unsolved=1, int cone_changes=INT_MAX, bint thorough=False,
        bint with_floors=False, bint polish=False,
    ):
        self.plan = Plan(faces, unsolved, cone_changes, thorough, with_floors or thorough, polish)


cdef int is_past(double deadline) except -1 nogil:
    return deadline < INFINITY and must_stop(deadline)


cdef double shortfall(Judge judge) noexcept nogil:
    """Rank the last answer. At rounding level, a move in the last digits can close its gap."""
    cdef const Findings* f = &judge.findings
    cdef double gap = f.errors.duality_gap if f.error > ROUNDING_LEVEL else 0.0
    return excess_of(f.error, judge.tol, max(f.errors.primal, f.errors.dual, gap), judge.abs_tol)


@cython.final
@cython.auto_pickle(False)
@cython.no_gc
cdef class Finisher:
    """Finishes answers to the problem of its judge."""

    def __cinit__(self, Judge judge not None):
        self.judge, self.deadline, self.lowest_cost = judge, INFINITY, INFINITY

    def __dealloc__(self):
        free_workspace(&self.space)

    cdef int run(
        self, Factor factor, const Plan* plan, double* answer, bint on_face, bint converged
    ) except -1 nogil:
        """Replace an answer by the best one that the budget allows, and return its `Verdict`.

        An engine may say that it has written the `face` already, or that it has `converged` on it.
        A plan that is not thorough leaves the last feasible point in place of the best.
        """
        cdef const Data* p = &self.judge.p
        cdef const Findings* found = &self.judge.findings
        cdef bint wants_digits = plan.faces > 0 and p.is_fit and self.judge.definite and (
            plan.polish or self.judge.condition > WELL_CONDITIONED
        )
        # On a cone's surface, an error of 1e-12 in the gap leaves x only six digits.
        wants_digits |= plan.faces > 0 and p.cones.count > 0
        cdef double best = INFINITY, before, excess
        cdef bint exact
        cdef int j
        self.finished = self.refined = False
        self.findings.verdict, self.lowest_cost = FAILS, INFINITY
        self.judge.tidy(answer)
        if converged or not (on_face and (wants_digits or self.judge.loses_digits(answer))):
            self.judge.judge(answer, converged, plan.thorough)
            self.findings, self.raw, best = found[0], found.errors, shortfall(self.judge)
            if found.verdict == SETTLED and (converged or not (wants_digits or plan.thorough)):
                return SETTLED
            # Steps would only move such a fit along its null space. It needs its projection.
            if found.is_rounded and found.projection < 0.0 and not self.judge.definite:
                if not plan.thorough:
                    return FAILS
        if plan.faces == 0 or (not on_face and is_past(self.deadline)):
            return self.findings.verdict
        self.allocate()
        if not on_face:
            if plan.with_floors and not self.judge.has_floors:
                self.judge.find_floors(answer)
            self.judge.face_at(answer, 0.0, 0.0, self.face)
        self.begin(answer)
        self.screens = not (on_face or converged or plan.thorough)
        if self.screens:
            find_noise(&self.judge.cost, p.c.n, self.per_term)
        if self.screens and factor.gram.rows:
            fit_transposed_times(p, &self.judge.shortcuts, p.vector, self.slope)
            for j in range(p.c.n):
                self.slope[j] = -self.slope[j]

        cdef int faces = plan.faces, idle = 0
        cdef int most_steps = (2 * faces if self.screens else faces) + NEWTON_STEPS
        cdef bint newton_passed = False  # whether the best answer passes after a Newton step
        while faces > 0 and self.steps < most_steps:
            if not self.advance(factor, plan.thorough, NULL):
                break
            # Equations that have no solution on the face of an answer that passes may hide a slow
            # ray, a narrow contradiction or a wrong vertex.
            self.in_doubt |= self.steps == 1 and self.solved.error > SUM_ROUNDING
            exact = self.solved.error <= ROUNDING_LEVEL and not self.falls
            converged = self.complete and exact and not self.solved.moving
            converged &= not self.solved.sharpened
            # Far from the origin, what Newton's method has left would pass for rounding.
            converged &= not self.dropped and self.turn <= self.judge.tol
            if self.solved.error > ROUNDING_LEVEL:
                faces -= plan.unsolved
            elif not self.complete:
                faces -= self.steps & 1 if self.screened_out else 1  # screening costs half
            before = best
            if plan.thorough or self.complete:
                idle += 1
            if plan.thorough or (exact and not self.screened_out):
                memcpy(self.candidate, self.point, answer_size(p) * sizeof(double))
                self.judge.tidy(self.candidate)
                self.judge.judge(self.candidate, converged, True)
                excess = shortfall(self.judge)
                if plan.thorough:
                    if (
                        found.errors.feasibility <= ROUNDING_LEVEL
                        and found.value < self.lowest_cost
                    ):
                        memcpy(self.lowest, self.candidate, answer_size(p) * sizeof(double))
                        self.lowest_cost = found.value
                    self.in_doubt |= p.is_fit and found.is_rounded
                    self.finished = self.complete and found.is_rounded
                self.finished |= found.verdict == SETTLED and not (plan.thorough and self.in_doubt)
                if self.finished or (
                    excess < best if plan.thorough or newton_passed or not self.feasible
                    else self.findings.verdict != SETTLED
                ):
                    if excess <= 0.5 * best:
                        idle = 0
                    memcpy(answer, self.candidate, answer_size(p) * sizeof(double))
                    self.findings, self.refined, best = found[0], True, excess
                    if self.on_surface and self.complete and exact and found.verdict != FAILS:
                        newton_passed = True
            if self.finished or (newton_passed and best <= ENOUGH and best > ENOUGH * before):
                break
            if idle >= MOST_IDLE_FACES and (newton_passed or not self.on_surface):
                if self.complete or (best <= 1.0 and (newton_passed or not self.in_doubt)):
                    break
            if self.stops_if_degenerate and factor.held != self.face and not self.complete:
                break
            if cones_changing(self) > plan.cone_changes or is_past(self.deadline):
                break
        if newton_passed and not self.finished and self.findings.verdict != FAILS:
            self.findings.verdict, self.finished, self.complete = SETTLED, True, True
        if on_face:
            self.raw, self.refined = self.findings.errors, False
        return self.findings.verdict

    cdef void begin(self, const double* answer) noexcept nogil:
        """Start a walk from an answer, on the face that has been written."""
        memcpy(self.start, answer, answer_size(&self.judge.p) * sizeof(double))
        self.steps, self.cycling, self.falls, self.complete = 0, False, False, False
        self.screens = False

    cdef int advance(self, Factor factor, bint thorough, const double* push) except -1 nogil:
        """Go on to the next face, and find its minimiser. Return False if the walk is over.

        `push` displaces the x that the corrections start from.
        """
        cdef const Data* p = &self.judge.p
        cdef Equations* e = &self.equations
        cdef Py_ssize_t i, n = p.c.n, rows = count_rows(&p.c), cones = 2 * n + rows
        cdef signed char* contacts = self.face + rows + n
        cdef bint on_cones = False
        if self.steps and not self.complete:
            change_face(self)
        self.on_surface = False
        for i in range(p.cones.count):
            on_cones |= contacts[i] != INSIDE
            self.on_surface |= contacts[i] == SURFACE
        if self.complete:
            if not self.on_surface:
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
        if not factor.load(e):
            return False
        for i in range(n):
            if factor.held[rows + i]:
                first[i] = bound_of(&p.c, rows + i, factor.held[rows + i])
            elif push != NULL:
                first[i] += push[i]
        self.screened_out = self.screens and not self.complete and self.screen(factor, first)
        if self.screened_out:
            self.feasible, self.steps = False, self.steps + 1
            return True
        solve_face(e, factor, first, thorough, &self.solved, &self.other, &self.work)
        if not self.solved.error < INFINITY:
            return False
        self.take_minimiser(VIOLATED)
        memcpy(self.end, self.point, answer_size(p) * sizeof(double))
        self.falls = add_descent(e, &self.solved, self.end)
        if factor.held != e.face and add_ascent(e, factor, self.end, &self.work):
            self.solved.error = max(self.solved.error, 1.0)
        self.first_event = follow(
            p, self.start, self.end, self.face, self.next_face, &self.feasible,
            self.work.per_constraint,
        )
        self.complete, self.steps = self.first_event == INFINITY, self.steps + 1
        return True

    cdef int screen(self, Factor factor, double* first) except -1 nogil:
        """Say whether one solve shows the face to be wrong. If not, the corrections go on from it.

        A fit needs only its Gram matrix for that.
        """
        cdef const Data* p = &self.judge.p
        cdef Equations rough = self.equations
        if factor.gram.rows:
            rough.P, rough.q, rough.B.rows = factor.gram, self.slope, 0
        solve_once(&rough, factor, first, &self.solved, &self.work)
        if self.solved.moving:
            self.take_minimiser(ROUNDING_LEVEL)
            self.first_event = follow(
                p, self.start, self.point, self.face, self.next_face, &self.feasible,
                self.work.per_constraint,
            )
            if self.first_event < 1.0 - sqrt(ROUGH_STEP):
                memcpy(self.end, self.point, answer_size(p) * sizeof(double))
                self.falls = False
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
        self.turn = cone_multipliers(
            &p.cones, &self.equations.W, self.face + count, &start, u + cones,
            u + first_residual(&self.equations), self.point + cones,
        )

    cdef int allocate(self) except -1 nogil:
        cdef const Data* p = &self.judge.p
        if self.start != NULL:
            return 0
        cdef Workspace* w = &self.space
        cdef size_t n = p.c.n, size = answer_size(p), sides = face_size(p)
        cdef size_t unknowns = size + (p.objective.rows if p.is_fit else p.cones.M.rows)
        self.point, self.end = take_doubles(w, size), take_doubles(w, size)
        self.candidate, self.lowest = take_doubles(w, size), take_doubles(w, size)
        self.face, self.next_face = take_signs(w, sides), take_signs(w, sides)
        self.slope, self.per_term = take_doubles(w, n), take_doubles(w, n)
        self.solved.u, self.other.u = take_doubles(w, unknowns), take_doubles(w, unknowns)
        self.solved.correction, self.other.correction = take_doubles(w, n), take_doubles(w, n)
        self.solved.gradient, self.other.gradient = take_doubles(w, n), take_doubles(w, n)
        self.work.right, self.work.step = take_doubles(w, unknowns), take_doubles(w, unknowns)
        self.work.per_unit, self.work.low = take_doubles(w, unknowns), take_doubles(w, unknowns)
        self.work.given, self.work.found = take_doubles(w, unknowns), take_doubles(w, unknowns)
        self.work.lost, self.work.force = take_doubles(w, n), take_doubles(w, n)
        self.work.per_constraint = take_doubles(w, sides)
        self.start = take_doubles(w, size)  # last, since it says that all are there
        return 0

    cdef Facts facts(self, Method method, long long iterations) noexcept nogil:
        cdef const Findings* f = &self.findings
        return Facts(
            <int> method, f.value, iterations, max(f.error, f.projection), f.errors.primal,
            f.errors.dual, f.errors.duality_gap,
        )

    cdef Result result(self, answer, Facts facts, bint proved, bint infeasible):
        cdef cnp.npy_intp n = self.judge.p.c.n
        cdef Result result = Result.__new__(Result)
        result.x = cnp.PyArray_SimpleNewFromData(1, &n, cnp.NPY_DOUBLE, data(answer))
        cnp.set_array_base(result.x, answer)
        result.answer, result.facts, result.refined = answer, facts, self.refined
        result.raw = (self.raw.primal, self.raw.dual, self.raw.duality_gap)
        result.proved, result.infeasible = proved, infeasible
        return result

    # What follows is the same for Python.

    def finish(
        self, point, Factor factor not None, Budget budget not None, double deadline,
        bint in_doubt=False,
    ):
        """Return the `Result` of `run`. An answer `in_doubt` is finished only on the right face."""
        answer = new_vector(answer_size(&self.judge.p))
        cdef double* values = data(answer)
        cdef int verdict = FAILS
        self.deadline, self.in_doubt = deadline, in_doubt
        if self.judge.copy_point(point, values):
            with nogil:
                verdict = self.run(factor, &budget.plan, values, False, False)
        return self.result(answer, self.facts(BY_BACKEND, 0), verdict == SETTLED, False)

    def walk_from(self, point, face):
        """Start a walk, whose steps `next_step` takes."""
        cdef Py_ssize_t size = face_size(&self.judge.p)
        self.allocate()
        memcpy(self.face, view_signs(face, size), size)
        self.judge.copy_point(point, self.candidate)
        self.begin(self.candidate)

    def next_step(self, Factor factor not None, push=None):
        """Return the minimiser on the next face, its last correction and its error, or None."""
        cdef const Data* p = &self.judge.p
        if self.start == NULL:
            raise ValueError("no walk has been started")
        if not self.advance(factor, True, NULL if push is None else view_vector(push, p.c.n)):
            return None
        correction = vector_of(self.solved.correction, p.c.n)
        return vector_of(self.point, answer_size(p)), correction, self.solved.error

    @property
    def lowest_answer(self):
        """The feasible answer of least cost that a thorough run met, or None."""
        size = answer_size(&self.judge.p)
        return vector_of(self.lowest, size) if self.lowest_cost < INFINITY else None

    @property
    def ray(self):
        """A direction in which the cost seems to fall without end, or None."""
        if not (self.falls and self.complete):
            return None
        return vector_of(self.solved.correction, self.judge.p.c.n)


cdef int cones_changing(Finisher walk) noexcept nogil:
    cdef int k, changing = 0
    for k in range(count_constraints(&walk.judge.p.c), face_size(&walk.judge.p)):
        changing += walk.next_face[k] != walk.face[k]
    return changing


cdef void change_face(Finisher walk) noexcept nogil:
    """Act on the first events, and move the start as far as the very first.

    Multipliers that are only rounding, as in an exact fit, can make the faces cycle. From then on
    no constraint is dropped while another is to be added.
    """
    cdef const Data* p = &walk.judge.p
    cdef Py_ssize_t k, count = count_constraints(&p.c)
    cdef uint64_t mark = 0
    cdef bint adds = False
    for k in range(count):
        mark = (mark + <unsigned char> walk.face[k] + 1) * 0x9E3779B97F4A7C15ULL
        mark ^= mark >> 31
        adds |= walk.next_face[k] != 0 and walk.next_face[k] != walk.face[k]
    for k in range(1, min(walk.steps, REMEMBERED_FACES)):
        walk.cycling |= walk.seen[k] == mark
    walk.seen[walk.steps % REMEMBERED_FACES] = mark
    for k in range(face_size(p)):
        if k >= count or walk.next_face[k] or not (walk.cycling and adds):
            walk.face[k] = walk.next_face[k]
    for k in range(answer_size(p)):
        walk.start[k] += walk.first_event * (walk.end[k] - walk.start[k])
