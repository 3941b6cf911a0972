"""What the built-in engines share: new vectors in, and a finished answer out."""

from libc.math cimport INFINITY, copysign, fabs
from libc.string cimport memcpy


cdef const double** field_of(Data* p, int k) noexcept nogil:
    cdef const double** places[FIELDS]
    places[:] = [
        &p.vector, &p.c.h, &p.c.h_lower, &p.c.b, &p.c.lb, &p.c.ub,
        &p.objective.values, &p.c.G.values, &p.c.A.values,
    ]
    return places[k]


cdef Py_ssize_t field_size(const Data* p, int k) noexcept nogil:
    cdef Py_ssize_t n = p.c.n, m = p.objective.rows, rows = p.c.G.rows, equalities = p.c.A.rows
    cdef Py_ssize_t sizes[FIELDS]
    sizes[:] = [m, rows, rows, equalities, n, n, m * n, rows * n, equalities * n]
    return sizes[k]


@cython.auto_pickle(False)
@cython.no_gc
cdef class Engine:
    """A method that solves the problem of its judge, also for other vectors."""

    cdef int hold(self, Judge judge) except -1:
        """Take the problem that changes are relative to."""
        cdef int k
        self.judge, self.finisher = judge, Finisher.__new__(Finisher, judge)
        for k in range(VECTORS):
            self.stated[k] = field_of(&judge.p, k)[0]
        return 0

    cdef int run(self, double* answer) except -1 nogil:
        """Return SOLVED or INFEASIBLE for what the judge confirms, or else another `Ending`."""
        return BROKEN

    cdef Factor current_factor(self):
        return None

    cdef void start_work(self) noexcept nogil:
        """Make the engine's own run the unit, and allow for finishing it."""
        self.finisher.work.run = self.run_cost
        self.finisher.work.allow(FINISHING_RUNS)

    def finish_from(self, point, Options options not None, Work work not None, bint may_iterate):
        """Return the `Assessment` of a backend's point, finished on these factors.

        The finisher's steps can stall where many constraints meet. The engine's own cannot, and
        take over from the point's face if it `may_iterate`.
        """
        self.finisher.stops_if_degenerate, self.finisher.work = may_iterate, work
        self.start_work()
        cdef Assessment first = self.finisher.finish(point, self.current_factor(), options, work)
        self.finisher.stops_if_degenerate = False
        if first.findings.level == CONFIRMED or not may_iterate or work.is_late():
            return first
        self.start_from(point)
        cdef Assessment second = self.solve({}, work)
        if second.findings.level != CONFIRMED and second.certificate is None:
            return first
        second.raw, second.refined = first.raw, True
        return second

    def restate(self, problem):
        """Take the vectors of a problem that has the same matrices. Changes are relative to it."""
        cdef Data other
        cdef int k
        view_constraints(problem, &other.c)
        view_objective(problem, problem.objective_matrix, &other)
        for k in range(VECTORS):
            if field_size(&other, k) != field_size(&self.judge.p, k):
                raise TypeError("the problem has other sizes")
        for k in range(VECTORS):
            self.stated[k] = field_of(&self.judge.p, k)[0] = field_of(&other, k)[0]
        self.problem, self.judge.p.constant = problem, other.constant
        self.judge.data_changed()

    def take_changes(self, dict positions not None, double infinite_from):
        """Allow changes. `positions` has the field of each name, and larger bounds are infinite."""
        self.positions, self.infinite_from = positions, infinite_from
        self.copies = [new_vector(field_size(&self.judge.p, k)) for k in range(VECTORS)]

    cdef bint take(self, int k, value) except -1:
        """Copy one new vector, if it is a clean one."""
        cdef Py_ssize_t i, size = field_size(&self.judge.p, k)
        if not (
            cnp.PyArray_CheckExact(value) and cnp.PyArray_NDIM(value) == 1
            and cnp.PyArray_TYPE(value) == cnp.NPY_DOUBLE and cnp.PyArray_ISCARRAY_RO(value)
            and cnp.PyArray_DIM(value, 0) == size
        ):
            return False
        cdef double* copy = data((<list> self.copies)[k])
        memcpy(copy, cnp.PyArray_DATA(value), size * sizeof(double))
        for i in range(size):
            if not fabs(copy[i]) < self.infinite_from:
                if k == COST_VECTOR or k == RIGHT_SIDE or copy[i] != copy[i]:
                    return False
                copy[i] = copysign(INFINITY, copy[i])
        field_of(&self.judge.p, k)[0] = copy
        return True

    def solve(self, dict changes, Work work not None, bint restart=False):
        """Return the `Assessment` for some new vectors, from where the last solve ended.

        None means that the changes are not clean vectors, or so tiny that they must be magnified.
        With `restart`, the step has the whole time limit. What is not confirmed fails, and has an x
        only if that is worth examining.
        """
        cdef int k, ending
        if self.positions is not None:
            self.judge.data_changed()
            for k in range(VECTORS):
                field_of(&self.judge.p, k)[0] = self.stated[k]
        for name in changes:
            k = self.positions.get(name, -1)
            if not (0 <= k < VECTORS and self.take(k, changes[name])):
                return None
        if restart and tiny_size_of_x(&self.judge.p) < 1.0:
            return None
        answer = new_vector(answer_size(&self.judge.p))
        cdef double* out = data(answer)
        self.finisher.options, self.finisher.work = self.options, work
        with nogil:
            if restart:
                work.restart()
            work.charge(self.run_cost)
            self.start_work()
            ending = self.run(out)
        cdef Assessment found = self.finisher.assessment(answer, self.method, self.iterations)
        if ending != SOLVED:
            found.findings.level, found.x = FAILS, found.x if ending == UNCONFIRMED else None
            found.certificate = answer if ending == INFEASIBLE else None
            found.contradiction = answer if ending == UNPROVED else None
        return found
