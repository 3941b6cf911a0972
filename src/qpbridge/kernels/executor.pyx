"""The compiled executor: one solve, a sequence of them with new vectors, or a batch.

It answers only with what passed the check, and otherwise leaves the problem to the general path.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, copysign, fabs
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from qpbridge.kernels cimport job as jobs
from qpbridge.kernels.job_state cimport INFEASIBLE, OPTIMAL, UNCERTIFIED
from qpbridge.kernels.optimality cimport Errors
from qpbridge.kernels.views cimport (
    allocate, data, new_vector, view_constraints, view_matrix, view_vector,
)
from qpbridge.kernels.working_set cimport count_constraints

cnp.import_array()


@cython.final
cdef class Options:
    """What a job may do, and what its answer must reach. job_state.pxd describes the fields."""

    def __init__(
        self, *, bint may_close, bint may_iterate, bint exact, double tol, double caller_tol,
        double abs_tol, long long max_iter,
    ):
        self.rules = Rules(may_close, may_iterate, exact, tol, caller_tol, abs_tol, max_iter)


FACTS = sizeof(Facts) // sizeof(double)


@cython.final
cdef class Result:
    """An answer that passed the check, or a certificate of infeasibility.

    `answer` holds x, z_box, z and y. `raw` has the residuals of another backend's own answer.
    """

    @property
    def value(self):
        return self.facts.value

    @staticmethod
    def of_item(x, answer, facts):
        cdef Result result = Result.__new__(Result)
        result.x, result.answer = x, answer
        result.facts = (<const Facts*> view_vector(facts, FACTS))[0]
        result.closed = result.facts.state == BY_CLOSED_FORM
        result.raw = result.facts.primal, result.facts.dual, result.facts.gap
        return result


cdef int load(Job* job, problem, matrix, vector, bint is_fit) except -1:
    """Point a job at its data, and say whether the objective is dense."""
    memset(job, 0, sizeof(Job))
    view_constraints(problem, &job.c)
    view_matrix(matrix, &job.objective)
    if job.objective.cols != job.c.n or not (is_fit or job.objective.rows == job.c.n):
        raise TypeError("the objective does not fit the constraints")
    job.vector, job.is_fit = view_vector(vector, job.objective.rows), is_fit
    job.deadline = INFINITY
    return job.objective.starts == NULL


cdef inline Facts facts_of(const Job* job) noexcept nogil:
    cdef const Errors* e = &job.errors
    return Facts(
        BY_CLOSED_FORM if job.closed else BY_ITERATION, job.value, job.iterations, job.error,
        e.primal, e.dual, e.duality_gap,
    )


cdef Result report(const Job* job, answer, int ending):
    if ending == UNCERTIFIED:
        return None
    cdef cnp.npy_intp n = job.c.n
    cdef const Errors* raw = &job.raw if job.refined else &job.errors
    cdef Result result = Result.__new__(Result)
    result.x = cnp.PyArray_SimpleNewFromData(1, &n, cnp.NPY_DOUBLE, data(answer))
    cnp.set_array_base(result.x, answer)
    result.answer, result.facts = answer, facts_of(job)
    result.raw = (raw.primal, raw.dual, raw.duality_gap)
    result.infeasible, result.refined = ending == INFEASIBLE, job.refined
    result.singular, result.closed, result.sparse = job.singular, job.closed, job.R == NULL
    return result


cdef int copy_part(part, Py_ssize_t length, double* out) except -1:
    cdef const double* values = view_vector(part, length)
    cdef Py_ssize_t i
    for i in range(length):
        if not fabs(values[i]) < INFINITY:
            return False
        out[i] = values[i]
    return True


cdef int copy_point(const Job* job, point, double* out) except -1:
    """Copy another backend's answer, and say whether it is finite."""
    cdef int n = job.c.n, m = job.c.G.rows
    return (
        copy_part(point.x, n, out) and copy_part(point.z_box, n, out + n)
        and copy_part(point.z, m, out + 2 * n) and copy_part(point.y, job.c.A.rows, out + 2 * n + m)
    )


def solve(
    problem, matrix, vector, bint is_fit, Options options not None, double deadline, guess=None,
    curvature=None, point=None,
):
    """Return a `Result`, or None for what cannot be certified here.

    `guess` has a sign for each row of A, row of G and variable. `curvature` is that of a P which
    has been measured, as a singular one must be. A `point` is another backend's answer, to finish.
    """
    cdef Job job
    cdef bint is_dense = load(&job, problem, matrix, vector, is_fit)
    cdef int ending, n = job.c.n
    job.deadline = deadline
    if curvature is not None:
        job.singular, job.condition = curvature.rank < n, curvature.condition
        if curvature.R is not None:
            job.hessian, job.R = job.objective.values, view_vector(curvature.R, n * n)
            job.usable = True
    if not (is_dense or job.singular):
        return None
    cdef const double* signs = NULL if guess is None else view_vector(
        guess, count_constraints(&job.c)
    )
    answer = new_vector(answer_size(&job))
    cdef double* out = data(answer)
    cdef bint given = point is not None
    if given and not copy_point(&job, point, out):
        return None
    cdef double* storage = allocate(jobs.factor_size(&job) + jobs.work_size(&job))
    job.work = storage + jobs.factor_size(&job)
    try:
        with nogil:
            if not job.usable:
                jobs.factor(&job, storage)
            if given:
                ending = jobs.finish(&job, &options.rules, out)
            else:
                ending = jobs.solve(&job, &options.rules, signs, out)
    finally:
        free(storage)
    return report(&job, answer, ending)


cdef const double** field(Job* job, int k) noexcept nogil:
    cdef const double** places[FIELDS]
    places[:] = [
        &job.vector, &job.c.h, &job.c.h_lower, &job.c.b, &job.c.lb, &job.c.ub,
        &job.objective.values, &job.c.G.values, &job.c.A.values,
    ]
    return places[k]


cdef Py_ssize_t field_size(const Job* job, int k) noexcept nogil:
    cdef Py_ssize_t n = job.c.n, m = job.objective.rows, rows = job.c.G.rows, p = job.c.A.rows
    cdef Py_ssize_t sizes[FIELDS]
    sizes[:] = [m, rows, rows, p, n, n, m * n, rows * n, p * n]
    return sizes[k]


@cython.auto_pickle(False)
cdef class Executor:
    """A problem that is solved for new vectors. `positions` maps their names to their fields."""

    cdef int hold(self, problem, matrix, vector, bint is_fit) except -1:
        """Take the problem that changes are relative to. Say whether its objective is dense."""
        cdef bint is_dense = load(&self.base, problem, matrix, vector, is_fit)
        cdef int k
        self.owner, self.job = (problem, matrix, vector), self.base
        for k in range(VECTORS):
            if field_size(&self.base, k) > self.longest:
                self.longest = field_size(&self.base, k)
                self.copies = new_vector(VECTORS * self.longest)
        return is_dense

    cdef int run(self, double* out) except -1 nogil:
        """Write the answer to `job`, and return an `Ending`."""
        return UNCERTIFIED

    cdef bint take(self, int k, value) noexcept:
        """Copy one new vector, if it is a clean one."""
        cdef Py_ssize_t i, size = field_size(&self.job, k)
        if not (
            cnp.PyArray_CheckExact(value) and cnp.PyArray_NDIM(value) == 1
            and cnp.PyArray_TYPE(value) == cnp.NPY_DOUBLE and cnp.PyArray_ISCARRAY_RO(value)
            and cnp.PyArray_DIM(value, 0) == size
        ):
            return False
        cdef double* copy = data(self.copies) + k * self.longest
        memcpy(copy, cnp.PyArray_DATA(value), size * sizeof(double))
        for i in range(size):
            if not fabs(copy[i]) < self.infinite_from:
                if k == 0 or k == 3 or copy[i] != copy[i]:
                    return False
                copy[i] = copysign(INFINITY, copy[i])
        field(&self.job, k)[0] = copy
        return True

    def solve(self, dict changes, double deadline):
        """Like the function `solve`, for new vectors, and from the last working set.

        False means that the changes are not clean vectors, or that another thread is at work here.
        """
        cdef int k, ending
        if self.busy or not self.usable:
            return False
        for k in range(VECTORS):
            field(&self.job, k)[0] = field(&self.base, k)[0]
        for name, value in changes.items():
            k = self.positions.get(name, -1)
            if not (0 <= k < VECTORS and self.take(k, value)):
                return False
        answer = new_vector(answer_size(&self.job))
        cdef double* out = data(answer)
        self.busy, self.job.deadline = True, deadline
        try:
            with nogil:
                ending = self.run(out)
        finally:
            self.busy = False
        return report(&self.job, answer, ending)


@cython.final
@cython.auto_pickle(False)
cdef class DenseExecutor(Executor):
    """Keeps the Cholesky factor of a dense, definite objective."""

    cdef double* storage

    def __cinit__(
        self, problem, matrix, vector, bint is_fit, Options options not None, dict positions,
        double infinite_from,
    ):
        self.positions, self.rules, self.infinite_from = positions, options.rules, infinite_from
        if not self.hold(problem, matrix, vector, is_fit):
            return
        cdef size_t factor = jobs.factor_size(&self.base), work = jobs.work_size(&self.base)
        self.storage = allocate(factor + work + jobs.inverse_size())
        self.base.work = self.storage + factor
        with nogil:
            jobs.factor(&self.base, self.storage)
            jobs.invert(&self.base, self.storage + factor + work)
        self.job, self.usable = self.base, self.base.usable

    def __dealloc__(self):
        free(self.storage)

    cdef int run(self, double* out) except -1 nogil:
        return jobs.solve(&self.job, &self.rules, NULL, out)

    def solve_items(self, dict stacks, cnp.ndarray answers, cnp.ndarray facts):
        """Solve the items whose state in `facts` is 0. Several threads may call this at once.

        `stacks` has one array for each name that varies.
        """
        cdef Job job = self.base
        cdef Py_ssize_t i, count = len(facts), width = answer_size(&job)
        cdef const double* first[FIELDS]
        cdef int k
        if self.storage == NULL:
            return
        memset(first, 0, sizeof(first))
        for name, stack in stacks.items():
            k = self.positions[name]
            first[k] = view_vector(stack, count * field_size(&job, k))
        if (first[7] and job.c.G.starts) or (first[8] and job.c.A.starts):
            raise TypeError("a stack of dense matrices cannot replace a sparse one")
        cdef double* out = <double*> view_vector(answers, count * width)
        cdef Facts* fact = <Facts*> view_vector(facts, count * FACTS)
        cdef double* storage = allocate(jobs.factor_size(&job) + jobs.work_size(&job))
        job.work = storage + jobs.factor_size(&job)
        job.forget = True  # neighbours need not be alike
        try:
            with nogil:
                for i in range(count):
                    if fact[i].state == 0.0:
                        for k in range(FIELDS):
                            if first[k] != NULL:
                                field(&job, k)[0] = first[k] + i * field_size(&job, k)
                        if first[VECTORS] != NULL:
                            jobs.factor(&job, storage)
                        job.warm = job.warm and first[7] == NULL and first[8] == NULL
                        if jobs.solve(&job, &self.rules, NULL, out + i * width) == OPTIMAL:
                            fact[i] = facts_of(&job)
        finally:
            free(storage)
