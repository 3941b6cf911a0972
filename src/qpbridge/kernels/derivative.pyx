"""Derivatives of a small dense minimiser, and outer products on a matrix's pattern."""

cimport cython
from libc.math cimport fabs
from libc.stdlib cimport free
from libc.string cimport memcpy

from qpbridge.kernels cimport basis, linear, working_set
from qpbridge.kernels cimport job as jobs
from qpbridge.kernels.executor cimport Options, answer_size, copy_point, load
from qpbridge.kernels.job_state cimport Job
from qpbridge.kernels.views cimport (
    Matrix, allocate, data, new_matrix, new_vector, row_dot, view_matrix, view_vector,
)
from qpbridge.kernels.working_set cimport Solver, limit_of, locate

# A slack, a multiplier or a pivot below this share of its scale might be zero. The general path
# decides that.
cdef double IN_DOUBT = 1e-7


@cython.final
@cython.auto_pickle(False)
cdef class DenseFace:
    """The active constraints of a strictly convex problem, factored as the active-set method does.

    `usable` says that the point is the minimiser, and beyond doubt no kink. Constraints are in the
    order G, A, bounds, and `sides` has ±1 for each active one.
    """

    cdef Job job
    cdef double* storage
    cdef object owner
    cdef readonly object sides
    cdef readonly bint usable

    def __cinit__(self, problem, matrix, vector, bint is_fit, Options options not None, point):
        cdef Job* job = &self.job
        self.owner = problem, matrix, vector
        if not load(job, problem, matrix, vector, is_fit):
            return
        cdef size_t factor = jobs.factor_size(job), work = jobs.work_size(job)
        self.storage = allocate(factor + work + answer_size(job) + job.c.n)
        self.sides, job.work = new_vector(answer_size(job) - job.c.n), self.storage + factor
        cdef double* answer = job.work + work
        cdef double* sides = data(self.sides)
        if copy_point(job, point, answer):
            with nogil:
                jobs.factor(job, self.storage)
                if jobs.confirm(job, &options.rules, answer):
                    self.usable = self.join_active(answer, sides, answer + answer_size(job))

    def __dealloc__(self):
        free(self.storage)

    cdef int place(self, int i) noexcept nogil:
        """Return the position of the constraint that a working set numbers i."""
        cdef int m = self.job.c.G.rows, p = self.job.c.A.rows
        return i + m if i < p else i - p if i < p + m else i

    cdef bint join_active(self, const double* x, double* sides, double* sizes) noexcept nogil:
        cdef Solver* s = &self.job.solver
        cdef const Matrix* M
        cdef int i, j, k, n = s.c.n, rows = s.total - n
        cdef double value, size, force, slack, largest = 0.0, scale
        for j in range(n):
            largest = max(largest, fabs(x[j]))
        for j in range(n):
            sizes[j] = largest
        memcpy(s.outside, x, n * sizeof(double))
        linear.upper_times(s.R, n, s.outside)
        scale = linear.norm(s.outside, n)
        for i in range(s.total):
            j, k = i, self.place(i)
            M = locate(s, &j)
            value, size, force = x[j % n], largest, x[n + j % n]
            if M != NULL:
                row_dot(M, j, sizes, &size)
                value, force = row_dot(M, j, x, &slack), x[2 * n + k]
            slack = min(limit_of(s, i, 1.0) - value, value - limit_of(s, i, -1.0))
            if force == 0.0 and slack > IN_DOUBT * size:
                continue
            sides[k] = -1.0 if force < 0.0 else 1.0
            if slack > IN_DOUBT * size or not working_set.load_column(s, i, sides[k]):
                return False
            value = working_set.expand(s)
            if value < IN_DOUBT or not (
                fabs(force / s.entering_scale) > IN_DOUBT * scale or working_set.is_equality(s, i)
            ):
                return False
            working_set.admit(s, value, 0.0)
        return True

    def solve(self, top, bottom):
        """Return u and v with Hu + N'v = top and Nu = bottom, where None stands for zeros."""
        cdef Solver* s = &self.job.solver
        if not self.usable:
            raise ValueError("the face was not factored")
        cdef const double* t = NULL if bottom is None else view_vector(bottom, s.total)
        first, second = new_vector(s.c.n), new_vector(s.total)
        cdef double* u = data(first)
        cdef int k, count = s.basis.count
        memcpy(u, view_vector(top, s.c.n), s.c.n * sizeof(double))
        for k in range(count):
            s.expansion[k] = 0.0 if t == NULL else s.scale[k] * t[self.place(s.member[k])]
        basis.solve_triangle(&s.basis, s.expansion, True)
        working_set.solve_factor(s, u, True)
        basis.coordinates(&s.basis, u, s.inside)
        linear.add_scaled(-1.0, s.expansion, s.inside, count)
        basis.subtract(&s.basis, s.inside, u)
        working_set.solve_factor(s, u, False)
        basis.solve_triangle(&s.basis, s.inside, False)
        for k in range(count):
            data(second)[self.place(s.member[k])] = s.scale[k] * s.inside[k]
        return first, second


def outer_sum(pattern, double weight, a, u, b, x):
    """Return weight (au' + bx'): whole for a dense pattern, or else at its stored entries."""
    cdef Matrix M
    view_matrix(pattern, &M)
    cdef const double* left = view_vector(a, M.rows)
    cdef const double* right = view_vector(u, M.cols)
    cdef const double* other_left = view_vector(b, M.rows)
    cdef const double* other_right = view_vector(x, M.cols)
    result = new_matrix(M.rows, M.cols) if M.starts == NULL else new_vector(M.starts[M.rows])
    cdef double* out = data(result)
    cdef Py_ssize_t i, j, k
    cdef double first, second
    for i in range(M.rows):
        first, second = left[i], other_left[i]
        if M.starts == NULL:
            for j in range(M.cols):
                out[i * M.cols + j] = weight * (first * right[j] + second * other_right[j])
        else:
            for k in range(M.starts[i], M.starts[i + 1]):
                out[k] = weight * (first * right[M.columns[k]] + second * other_right[M.columns[k]])
    return result
