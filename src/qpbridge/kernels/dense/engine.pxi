"""The dense engine: one small problem from data to a finished answer, without Python in between."""

from libc.string cimport memcpy, memset

cdef int MOST_PROXIMAL_STEPS = 6
# A run counts for one pass over the data for each variable, and this many more.
cdef double SET_UP_PASSES = 100.0
# A repeated solve skips the method's own last step if the judge finds no more error than this.
cdef double NO_CORRECTION_UP_TO = 2e-14
# A factorisation that has been updated this often is started afresh.
cdef int MOST_UPDATES = 2000

cdef double LATE_ITEM = -2.0
LATE = LATE_ITEM


@cython.final
@cython.auto_pickle(False)
cdef class DenseSettings:
    """What a problem's sizes and the settings decide of a `DenseEngine`.

    It solves by a closed form if it `may_close` and has one, and otherwise if it `may_iterate`.
    With `pivots`, a problem that has only bounds goes to block principal pivoting first.
    """

    cdef Options options
    cdef double tol, abs_tol
    cdef long long max_iter
    cdef bint may_close, may_iterate, pivots
    cdef readonly bint small  # whether the density does not matter

    def __init__(
        self, Options options not None, *, double tol, double abs_tol, long long max_iter,
        bint may_close, bint may_iterate, bint pivots, bint small,
    ):
        self.options, self.tol, self.abs_tol, self.max_iter = options, tol, abs_tol, max_iter
        self.may_close, self.may_iterate = may_close, may_iterate
        self.pivots, self.small = pivots, small


@cython.final
@cython.auto_pickle(False)
@cython.no_gc
cdef class DenseEngine(Engine):
    """`matrix` is the problem's P or C. `measured` and `gram` are as for a `CholeskyFactor`."""

    cdef readonly CholeskyFactor factor
    cdef BoxFactor box
    cdef bint may_close, may_iterate, pivots
    cdef bint warm  # whether the factors hold the last answer's face
    cdef bint independent  # whether the last answer says nothing of the next problem
    cdef object guess
    cdef const signed char* first_face

    def __cinit__(self, problem, matrix, measured, gram, DenseSettings settings not None):
        cdef Judge judge = Judge.__new__(Judge, problem, settings.tol, settings.abs_tol, matrix)
        cdef CholeskyFactor factor = CholeskyFactor.__new__(CholeskyFactor, judge, measured, gram)
        self.hold(judge)
        self.factor, self.usable = factor, factor.usable
        self.options, self.max_iter = settings.options, settings.max_iter
        self.run_cost = (judge.p.c.n + SET_UP_PASSES) * pass_cost(&judge.p)
        self.may_close, self.may_iterate = settings.may_close, settings.may_iterate
        self.pivots = settings.pivots and not (factor.singular or count_rows(&judge.p.c))
        if self.pivots and factor.units != NULL:
            self.box = BoxFactor.__new__(BoxFactor, factor)

    def start_from(self, point):
        """Let the next solve start from the constraints that a point has active."""
        cdef Py_ssize_t size = face_size(&self.judge.p)
        self.guess, self.first_face = new_signs(size), NULL
        self.factor.find_slope()
        if self.judge.first_face(point, view_signs(self.guess, size)):
            self.first_face = view_signs(self.guess, size)

    cdef Factor current_factor(self):
        self.factor.find_slope()
        return self.factor

    def expect_many_solves(self):
        self.factor.invert()

    cdef int run(self, double* answer) except -1 nogil:
        cdef Solver* s = &self.factor.solver
        cdef const Constraints* c = &self.judge.p.c
        cdef const signed char* guess = self.first_face
        cdef bint warm = self.warm and guess == NULL, confirmed = False, accurate
        cdef bint closed = self.may_close and not self.factor.singular and has_closed_form(c)
        cdef int ending
        self.warm, self.first_face, self.iterations = False, NULL, 0
        self.method = BY_CLOSED_FORM if closed else BY_ITERATION
        if not (self.factor.usable and (closed or self.may_iterate)):
            return BROKEN
        if self.factor.singular:
            return self.take_proximal_steps(guess, answer)
        cdef const double* q = self.factor.find_slope()

        if self.pivots and not closed and guess == NULL:
            if not warm or self.independent:
                self.box.clear()
            if self.box.pivot(q, answer):
                self.iterations = self.box.iterations
                self.finisher.allocate()
                memcpy(self.finisher.face, self.box.side, c.n)
                self.warm = self.iterations <= self.max_iter and self.finish(self.box, answer)
                return SOLVED if self.warm else BROKEN

        warm = warm and not self.pivots and s.iterations < MOST_UPDATES
        if warm:
            s.inverse, self.iterations = self.factor.inverse, -s.iterations
            resume_solver(s, q, answer, not (self.independent or closed))
        else:
            start_solver(s, self.factor.R, NULL, q, NULL if closed else guess, answer)
        self.factor.started, s.skips_correction = True, warm and not closed
        if closed:
            ending = try_closed_forms(s)
        else:
            ending = iterate(s, self.max_iter, self.finisher.work.deadline)
        if ending == SOLVED:
            confirmed = self.finish_working_set(answer)
            accurate = confirmed and self.finisher.findings.error <= NO_CORRECTION_UP_TO
            if s.skips_correction and not accurate:
                s.skips_correction = False
                correct_x(s)
                ending = iterate(s, self.max_iter, self.finisher.work.deadline)
                confirmed = ending == SOLVED and self.finish_working_set(answer)
        self.iterations = 0 if closed else self.iterations + s.iterations
        # After a deadline the next step goes on from here, or a loop could never catch up.
        self.warm = (confirmed or (ending == RUNNING and not closed)) and not self.pivots
        return SOLVED if confirmed else self.refute(ending, answer)

    cdef int take_proximal_steps(self, const signed char* guess, double* answer) except -1 nogil:
        """Go from x = 0. The finisher's corrections on a step's working set are further steps."""
        cdef Solver* s = &self.factor.solver
        cdef const Data* p = &self.judge.p
        cdef double* q = self.factor.slope
        cdef int j, step, ending
        self.method, self.factor.started = BY_PROXIMAL_STEPS, True
        cdef double* slope = self.factor.spare
        memcpy(slope, self.factor.find_slope(), p.c.n * sizeof(double))
        memcpy(q, slope, p.c.n * sizeof(double))
        start_solver(s, self.factor.R, NULL, q, guess, answer)
        for step in range(MOST_PROXIMAL_STEPS):
            ending = iterate(s, self.max_iter, self.finisher.work.deadline)
            self.iterations = s.iterations
            if ending != SOLVED:
                return self.refute(ending, answer)
            for j in range(p.c.n):
                q[j] = slope[j] - self.factor.shift[j] * answer[j]
            if self.finish_working_set(answer):
                return SOLVED
            self.start_work()
            resume_solver(s, q, answer, True)
        return BROKEN

    cdef int finish_working_set(self, double* answer) except -1 nogil:
        cdef Solver* s = &self.factor.solver
        cdef int k
        write_answer(s, SOLVED, answer + s.c.n)
        self.finisher.allocate()
        memset(self.finisher.face, 0, s.total)
        for k in range(s.basis.count):
            self.finisher.face[s.member[k]] = 1 if s.scale[k] > 0.0 else -1
        return self.finish(self.factor, answer)

    cdef inline int finish(self, Factor factor, double* answer) except -1 nogil:
        return self.finisher.run(factor, answer, ON_ITS_FACE) == CONFIRMED

    cdef int refute(self, int ending, double* answer) except -1 nogil:
        """Have the working set's certificate judged, if it has one."""
        cdef int n = self.judge.p.c.n
        if ending != INFEASIBLE:
            if ending != SOLVED:  # at a deadline this is the best point there is
                write_answer(&self.factor.solver, SOLVED, answer + n)
            return BROKEN
        write_answer(&self.factor.solver, INFEASIBLE, answer + n)
        cdef double size = 0.0 if self.factor.singular else largest_of(answer, n)
        cdef int level = self.judge.judge_infeasible(answer, size, False)
        return INFEASIBLE if level == CONFIRMED else UNPROVED

    def solve_items(self, dict stacks, cnp.ndarray answers, cnp.ndarray facts, Work work not None):
        """Solve the items whose method in `facts` is 0. `stacks` has an array for each field.

        An item that runs out of time is marked as `LATE`.
        """
        cdef Data* p = &self.judge.p
        cdef Py_ssize_t i, count = len(facts), width = answer_size(p)
        cdef const double* first[FIELDS]
        cdef int k
        if self.factor.units == NULL:
            return
        memset(first, 0, sizeof(first))
        for k, stack in stacks.items():
            first[k] = view_vector(stack, count * field_size(p, k))
        cdef bint new_G = first[INEQUALITY_MATRIX] != NULL, new_A = first[EQUALITY_MATRIX] != NULL
        cdef bint new_cost = first[COST_MATRIX] != NULL
        if new_G and p.c.G.starts or new_A and p.c.A.starts or new_cost and p.objective.starts:
            raise TypeError("a stack of dense matrices cannot replace a sparse one")
        cdef double* out = <double*> view_vector(answers, count * width)
        cdef Facts* fact = <Facts*> view_vector(facts, count * (sizeof(Facts) // sizeof(double)))
        self.independent = True  # neighbours need not be alike
        self.finisher.options, self.finisher.work = self.options, work
        with nogil:
            for i in range(count):
                if fact[i].method != 0.0:
                    continue
                for k in range(FIELDS):
                    if first[k] != NULL:
                        field_of(p, k)[0] = first[k] + i * field_size(p, k)
                if tiny_size_of_x(p) < 1.0:
                    continue
                self.judge.data_changed()
                work.restart()
                self.start_work()
                if new_cost:
                    self.factor.factor()
                self.warm &= not (new_cost or new_G or new_A)
                if self.run(out + i * width) == SOLVED:
                    fact[i] = self.finisher.facts(self.method, self.iterations)
                elif work.is_late():
                    fact[i].method = LATE_ITEM
