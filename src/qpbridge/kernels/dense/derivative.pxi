"""Derivatives of a small dense minimiser, and outer products on a matrix's pattern."""

from libc.math cimport INFINITY
from libc.string cimport memcpy


@cython.final
@cython.auto_pickle(False)
cdef class DenseFace:
    """The active constraints of a strictly convex problem, in the factor of a `DenseEngine`.

    `usable` says that the point is the minimiser, and clearly at no kink. `sides` is its face.
    """

    cdef CholeskyFactor factor
    cdef readonly object sides
    cdef readonly bint usable

    def __cinit__(self, CholeskyFactor factor not None, point):
        cdef Judge judge = factor.judge
        cdef const Constraints* c = &judge.p.c
        cdef int k, count = count_constraints(c)
        cdef Equations e
        room, self.sides, tight = new_vector(c.n + count), new_signs(count), new_signs(count)
        cdef double* answer = data(room)
        cdef signed char* strong = view_signs(self.sides, count)
        cdef signed char* near = view_signs(tight, count)
        self.factor = factor
        if not (factor.usable and not factor.singular and judge.copy_point(point, answer)):
            return
        factor.find_slope()
        if judge.judge(answer, False, False) == FAILS or not judge.findings.is_rounded:
            return
        judge.face_at(answer, MAY_BE_ZERO, 0.0, strong)
        judge.face_at(answer, INFINITY, MAY_BE_ZERO, near)
        for k in range(count):
            if is_equality(c, k):
                strong[k] *= -1 if answer[c.n + k] < 0.0 else 1
            elif strong[k] != near[k]:
                return
        e.c, e.face = c, strong
        factor.load(&e)
        self.usable = factor.held == strong and factor.least_pivot() >= SURE_PIVOT

    def solve(self, top, bottom):
        """Return u and v with Hu + N'v = top and Nu = bottom, where None stands for zeros."""
        cdef Solver* s = &self.factor.solver
        if not self.usable:
            raise ValueError("the face was not factored")
        first, second = vector_of(view_vector(top, s.c.n), s.c.n), new_vector(s.total)
        cdef const double* t = data(second) if bottom is None else view_vector(bottom, s.total)
        solve_working_set(s, t, data(first), data(second))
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
