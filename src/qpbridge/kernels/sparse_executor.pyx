"""Repeated solves of a sparse problem, each from the last active set to a checked answer."""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt
from libc.string cimport memset

from qpbridge.kernels cimport activity, job as jobs, optimality, working_set
from qpbridge.kernels.answer cimport Answer, Cost, Floors
from qpbridge.kernels.certify cimport accepts, parts, proves_infeasible
from qpbridge.kernels.cost cimport quadratic_cost
from qpbridge.kernels.executor cimport Executor, Options, answer_size, copy_point, report
from qpbridge.kernels.face_system cimport FaceSystem
from qpbridge.kernels.job_state cimport UNCERTIFIED, Job, Rules
from qpbridge.kernels.sparse_active_set cimport SparseActiveSet
from qpbridge.kernels.views cimport data, new_vector, row_add, row_add_abs, row_dot

# Half of what verify/projection.py allows, since r is summed here in working precision.
cdef double FIT_ROUNDING = 16 * DBL_EPSILON
# The cost goes with the square of the unknowns, and would underflow.
cdef double LEAST_SIZE = 1e-120


cdef void find_cost(const Job* job, const double* x, Cost* cost) noexcept nogil:
    cdef double fitted, terms, r, squares = 0.0, along = 0.0
    cdef int i
    if not job.is_fit:
        quadratic_cost(&job.objective, job.vector, x, cost)
        return
    memset(cost.gradient, 0, job.c.n * sizeof(double))
    memset(cost.terms, 0, job.c.n * sizeof(double))
    cost.value = 0.0
    for i in range(job.objective.rows):
        fitted = row_dot(&job.objective, i, x, &terms)
        r = fitted - job.vector[i]
        row_add(&job.objective, i, r, cost.gradient)
        row_add_abs(&job.objective, i, terms + fabs(job.vector[i]), cost.terms)
        cost.value += 0.5 * r * r
        squares, along = squares + fitted * fitted, along + fitted * job.vector[i]
    cost.size = squares + fabs(along) + cost.value


cdef bint fits_best(const Job* job, const double* x, const double* best, double tol) noexcept nogil:
    """Bound the projection of r by its distance from the `best` residual, as the method found it."""
    cdef double r, terms, distance = 0.0, length = 0.0, size = 0.0
    cdef int i
    for i in range(job.objective.rows):
        r = row_dot(&job.objective, i, x, &terms) - job.vector[i]
        terms += fabs(job.vector[i])
        distance, length = distance + (r - best[i]) * (r - best[i]), length + r * r
        size += terms * terms
    return sqrt(distance) <= tol * sqrt(length) + FIT_ROUNDING * sqrt(size)


@cython.final
@cython.auto_pickle(False)
cdef class SparseExecutor(Executor):
    """`allowance` is the work, in entries touched, after which a solve is better left to others."""

    cdef SparseActiveSet method
    cdef object matrices, room
    cdef double* floors
    cdef double* work
    cdef Cost cost

    def __cinit__(
        self, FaceSystem system not None, Options options not None, double infinite_from,
        double allowance,
    ):
        self.rules, self.infinite_from = options.rules, infinite_from
        self.method, self.matrices = SparseActiveSet(system), (None, None, None)
        self.method.allowance, self.method.tol = allowance, self.rules.caller_tol
        self.method.most_iterations = self.rules.max_iter

    def load(self, problem, matrix, vector, dict positions not None):
        """Take a problem of the system's shapes. It is `usable` unless it needs a new analysis."""
        cdef FaceSystem system = self.method.system
        cdef size_t n = system.n
        self.usable, self.positions = False, positions
        self.hold(problem, matrix, vector, system.order > system.constraints_end)
        matrices = matrix, problem.G, problem.A
        if any([new is not old for new, old in zip(matrices, self.matrices)]):
            self.matrices = None, None, None
            system.assemble(&self.job.c, &self.job.objective)
            if not system.suits_analysis():
                return
            self.matrices = matrices
        if self.room is None:
            self.room = new_vector(2 * n + system.order + optimality.measure_work(&self.job.c))
            self.cost = Cost(0.0, 0.0, data(self.room), data(self.room) + n, NULL)
            self.floors, self.work = data(self.room) + 2 * n, data(self.room) + 2 * n + system.order
        self.usable = True

    def start_from(self, point):
        """Let the next solve start from the constraints that a point has active."""
        answer = new_vector(answer_size(&self.job))
        if self.usable and copy_point(&self.job, point, data(answer)):
            self.guess(data(answer))

    def finish(self, point, double deadline):
        """Refine another backend's answer to the problem that was loaded last."""
        answer = new_vector(answer_size(&self.job))
        cdef double* out = data(answer)
        cdef int ending
        self.job, self.job.deadline = self.base, deadline
        if not (self.usable and copy_point(&self.job, point, out)):
            return None
        cdef Rules unexamined = self.rules
        unexamined.tol = 0.0  # only the residuals are wanted
        with nogil:
            self.guess(out)
            accepts(&self.job, &unexamined, out, &self.cost, NULL, self.work)
            self.job.raw = self.job.errors
            ending = self.run(out)
        self.job.refined = True
        result, self.job.refined = report(&self.job, answer, ending), False
        return result

    cdef void guess(self, double* out) noexcept nogil:
        cdef int i, n = self.job.c.n, m = self.job.c.G.rows
        cdef double* sides = self.floors
        jobs.tidy(&self.job, out)
        find_cost(&self.job, out, &self.cost)
        cdef Answer answer = parts(&self.job, out)
        cdef activity.Face face = activity.Face(sides + 2 * n, sides + 2 * n + m, sides + n, NULL)
        activity.guess_face(&self.job.c, NULL, &answer, &self.cost, NULL, 0.0, &face, self.work)
        for i in range(n, self.method.end):
            self.method.start[i] = <signed char> sides[i]

    cdef int run(self, double* out) except -1 nogil:
        cdef Job* job = &self.job
        cdef const double* scale = self.method.system.scale
        cdef int i, verdict
        self.method.take(&job.c, job.vector)
        self.method.deadline = job.deadline
        verdict = self.method.run()
        job.iterations, job.singular = self.method.iterations, self.method.system.shift != 0.0
        if verdict == working_set.INFEASIBLE:
            for i in range(self.method.end):
                out[i] = self.method.u[i] * scale[i]
            return proves_infeasible(job, out, 0.0, self.floors, self.work)
        if verdict != working_set.SOLVED or not self.is_optimal(out):
            return UNCERTIFIED
        self.method.remember()
        return True

    cdef bint is_optimal(self, double* out) noexcept nogil:
        """Write the answer in the caller's units, and check it.

        States that decay along a horizon end in equations whose terms all vanish. So there is a
        floor, far below the answer and below all data but what `qb.check` too would take for noise.
        """
        cdef Job* job = &self.job
        cdef const double* scale = self.method.system.scale
        cdef const double* u = self.method.u
        cdef const signed char* side = self.method.side
        cdef int i, n = job.c.n, m = job.c.G.rows
        cdef double floor = self.method.floor, extent = 0.0
        cdef double* floors = self.floors
        if 0.0 < self.method.size < LEAST_SIZE:
            return False
        for i in range(self.method.end):
            out[i] = u[i] * scale[i] if fabs(u[i]) > DBL_EPSILON * floor else 0.0
            floors[i] = floor / scale[i]
            if side[i] * u[i] < 0.0 and self.method.lower[i] != self.method.upper[i]:
                out[i] = 0.0
        for i in range(n):
            if self.method.system.active[n + i]:
                out[i] = job.c.lb[i] if side[n + i] < 0 else job.c.ub[i]
            out[i], extent = min(max(out[i], job.c.lb[i]), job.c.ub[i]), max(extent, fabs(u[i]))
        # Bounds hold exactly, so a size for x only caps what multipliers that cancel may excuse.
        for i in range(n):
            floors[n + i] = (extent + floor) * scale[i]
            if job.singular and not job.is_fit and job.vector[i] != 0.0:
                floors[i] = 0.0  # the least slope along a flat direction counts
        find_cost(job, out, &self.cost)
        cdef Floors least = Floors(
            floors + n, floors + 2 * n, floors + 2 * n + m, NULL, floors, floor * floor
        )
        if not accepts(job, &self.rules, out, &self.cost, &least, self.work):
            return False
        return not job.is_fit or fits_best(job, out, u + self.method.end, self.rules.caller_tol)
