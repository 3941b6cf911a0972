"""A problem's constraints restated: with variable bounds as rows, or with one-sided rows only."""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy


@cython.final
@cython.auto_pickle(False)
cdef class RowMap:
    """Each new row is a `sign` times a `chosen` constraint. Those of G come first, then those of A.

    With `one_sided`, a row of G gives one row for each finite bound, or a row of A where those are
    equal. Otherwise each variable that has a finite bound gives a row of G.
    """

    cdef readonly object chosen, signs
    cdef readonly int inequalities
    cdef int count
    cdef bint one_sided

    def __cinit__(self, problem, bint one_sided):
        cdef Constraints c
        cdef int k, side
        view_constraints(problem, &c)
        self.one_sided = one_sided
        self.chosen = new_integers(count_constraints(&c) + c.G.rows)
        self.signs = new_vector(count_constraints(&c) + c.G.rows)
        for side in range(1, -3 if one_sided else 0, -2):
            for k in range(c.G.rows):
                if not one_sided or (
                    fabs(bound_of(&c, k, side)) < INFINITY and not is_equality(&c, k)
                ):
                    self.append(k, side)
        for k in range(0 if one_sided else c.n):
            if fabs(c.lb[k]) < INFINITY or fabs(c.ub[k]) < INFINITY:
                self.append(count_rows(&c) + k, 1.0)
        self.inequalities = self.count
        for k in range(c.A.rows):
            self.append(c.G.rows + k, 1.0)
        for k in range(c.G.rows * one_sided):
            if is_equality(&c, k):
                self.append(k, 1.0)
        self.chosen, self.signs = self.chosen[: self.count], self.signs[: self.count]

    cdef inline void append(self, int k, double sign) noexcept:
        integers(self.chosen)[self.count], data(self.signs)[self.count] = k, sign
        self.count += 1

    def limits(self, problem):
        """Return h_lower, h and b, for a problem with the same pattern of bounds."""
        cdef Constraints c
        cdef int i, k, m = self.inequalities
        cdef double sign
        view_constraints(problem, &c)
        lower, upper, right = new_vector(m), new_vector(m), new_vector(self.count - m)
        for i in range(self.count):
            k, sign = integers(self.chosen)[i], data(self.signs)[i]
            if k >= count_constraints(&c):
                raise TypeError("the problem has other sizes")
            if i < m:
                data(lower)[i] = -INFINITY if self.one_sided else bound_of(&c, k, -1.0)
                data(upper)[i] = sign * bound_of(&c, k, sign)
            else:
                data(right)[i - m] = bound_of(&c, k, 1.0)
        return lower, upper, right

    def back(self, problem, point):
        """Return the problem's y, z and z_box, given a point with the new multipliers."""
        cdef Py_ssize_t i, m = len(problem.h), rows = m + len(problem.b), n = problem.n
        cdef const double* z = view_vector(point.z, self.inequalities)
        cdef const double* y = view_vector(point.y, self.count - self.inequalities)
        result = new_vector(rows + n)
        cdef double* w = data(result)
        if self.one_sided:
            memcpy(w + rows, view_vector(point.z_box, n), n * sizeof(double))
        for i in range(self.count):
            if integers(self.chosen)[i] >= rows + n:
                raise TypeError("the problem has other sizes")
            w[integers(self.chosen)[i]] += data(self.signs)[i] * (
                z[i] if i < self.inequalities else y[i - self.inequalities]
            )
        return result[m:rows], result[:m], result[rows:]
