"""The sparse engine: repeated solves, each from the last active set to a finished answer."""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs


@cython.final
@cython.auto_pickle(False)
@cython.no_gc
cdef class SparseEngine(Engine):
    """`allowance` is the work, in entries touched, after which a solve is better left to others."""

    cdef readonly FaceSystem factor
    cdef SparseActiveSet solver
    cdef tuple matrices

    def __cinit__(
        self, FaceSystem system not None, Options options not None, long long max_iter,
        double allowance,
    ):
        self.factor, self.solver, self.options = system, SparseActiveSet(system), options
        self.run_cost = allowance
        self.solver.allowance, self.solver.most_iterations = allowance, max_iter
        self.matrices, self.method = (None, None, None), BY_SPARSE_ITERATION

    def load(self, Judge judge not None, tuple matrices not None):
        """Take a problem of the system's shapes. It is `usable` unless it needs a new analysis.

        `matrices` are those that the judge views. If they are the last ones, the factors are kept.
        """
        self.hold(judge)
        self.usable, self.solver.tol, judge.shortcuts.scale = False, judge.tol, self.factor.scale
        if any([new is not old for new, old in zip(matrices, self.matrices)]):
            self.matrices = None, None, None
            self.factor.assemble(&judge.p.c, &judge.p.objective)
            if not self.factor.suits_analysis():
                return
            self.matrices = matrices
        self.usable = True

    def start_from(self, point):
        """Let the next solve start from the constraints that a point has active."""
        self.judge.first_face(point, self.solver.start + self.solver.n)

    cdef Factor current_factor(self):
        return self.factor

    cdef int run(self, double* answer) except -1 nogil:
        cdef int i, ending
        self.solver.take(&self.judge.p)
        self.solver.deadline = self.finisher.work.deadline
        ending = self.solver.run()
        self.iterations = self.solver.iterations
        if ending == INFEASIBLE:
            for i in range(self.solver.end):
                answer[i] = self.solver.u[i] * self.factor.scale[i]
            if self.judge.judge_infeasible(answer, 0.0, False) == CONFIRMED:
                return INFEASIBLE
            return UNPROVED
        self.write_answer(answer)  # which at a deadline is the best point there is
        if ending != SOLVED:
            return BROKEN
        self.solver.save_start()
        cdef int level = self.finisher.run(self.factor, answer, CONVERGED)
        return SOLVED if level == CONFIRMED else UNCONFIRMED

    cdef void write_answer(self, double* answer) noexcept nogil:
        """Write it in the caller's units, with zeros for what is only rounding."""
        cdef const Constraints* c = &self.judge.p.c
        cdef const double* u = self.solver.u
        cdef const signed char* side = self.solver.side
        cdef int i, bounds = c.n + count_rows(c)
        for i in range(self.solver.end):
            answer[i] = u[i] * self.factor.scale[i]
            if fabs(u[i]) <= DBL_EPSILON * self.solver.floor or (
                side[i] * u[i] < 0.0 and self.solver.lower[i] != self.solver.upper[i]
            ):
                answer[i] = 0.0
        for i in range(c.n):
            if self.factor.active[bounds + i]:
                answer[i] = c.lb[i] if side[bounds + i] < 0 else c.ub[i]
