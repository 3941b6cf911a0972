"""Block principal pivoting for a strictly convex QP with bounds only (Júdice and Pires).

All infeasible variables (outside a bound, or with a multiplier of the wrong sign) are exchanged
between the free and the bound set at once. That usually ends after a few factorisations. It can
also cycle, and then gives up, for the active-set method to take over.
"""

from libc.math cimport fabs, isfinite
from libc.string cimport memcmp, memcpy, memset
from scipy.linalg.cython_lapack cimport dpotrf

# Rounds that may pass without a new low in the number of infeasible variables.
cdef int MOST_STALLED_ROUNDS = 4


@cython.final
@cython.auto_pickle(False)
cdef class BoxFactor(Factor):
    """The `Factor` for a face of bounds alone: that of the Hessian's free block."""

    cdef CholeskyFactor full
    cdef int n, count
    cdef int* free
    cdef signed char* side  # of the face that is factored, or that the next solve starts from
    cdef double* R
    cdef double* step
    cdef long long iterations
    cdef Workspace space

    def __cinit__(self, CholeskyFactor full not None):
        cdef size_t n = full.judge.p.c.n
        self.full, self.n, self.scale = full, n, full.units
        self.free, self.side = take_integers(&self.space, n), take_signs(&self.space, n)
        self.step, self.R = take_doubles(&self.space, n), take_doubles(&self.space, n * n)
        self.clear()

    def __dealloc__(self):
        free_workspace(&self.space)

    cdef void clear(self) noexcept nogil:
        memset(self.side, 0, self.n)
        self.count = -1

    cdef bint factor(self) noexcept nogil:
        cdef int i, j, info = 0, k = 0
        cdef const double* P = self.full.hessian
        for j in range(self.n):
            self.free[k] = j
            k += self.side[j] == 0
        P = self.full.R if k == self.n else P  # which is factored already
        for i in range(k):
            for j in range(i, k):
                self.R[<size_t> i * k + j] = P[<size_t> self.free[i] * self.n + self.free[j]]
        if 0 < k < self.n:
            dpotrf(b"L", &k, self.R, &k, &info)
        self.count = k if info == 0 else -1
        return info == 0

    cdef void solve_free(self, const double* right, double weight, double* x) noexcept nogil:
        """Write a multiple of the solution in the free variables."""
        cdef int i
        for i in range(self.count):
            self.step[i] = right[self.free[i]]
        linear.solve_triangle(self.R, self.count, self.count, True, True, self.step)
        linear.solve_triangle(self.R, self.count, self.count, True, False, self.step)
        for i in range(self.count):
            x[self.free[i]] = weight * self.step[i]

    cdef int load(self, const Equations* e) except -1 nogil:
        self.full.find_units()
        self.held, self.contraction = e.face, self.full.contraction
        if self.count >= 0 and memcmp(self.side, e.face, self.n) == 0:
            return True
        memcpy(self.side, e.face, self.n)
        return self.factor()

    cdef int solve(self, const Equations* e, const double* right, double* step) except -1 nogil:
        eliminate_residuals(self.full.judge, e, right, step + self.n)
        memset(step, 0, self.n * sizeof(double))
        self.solve_free(step + self.n, 1.0, step)
        restore_residuals(e, right, step)
        return 0

    cdef bint pivot(self, const double* q, double* answer) noexcept nogil:
        """Pivot, starting from the last active set. Say whether that led to the minimiser."""
        cdef const Constraints* c = &self.full.judge.p.c
        cdef int j, infeasible, n = self.n, fewest = n + 1, rounds_left = MOST_STALLED_ROUNDS
        cdef double* x = answer
        cdef double* gradient = answer + n
        cdef signed char side
        cdef double tolerance, margin
        self.iterations = 0
        self.full.find_units()
        while rounds_left:
            for j in range(n):
                if self.side[j] and not isfinite(bound_of(c, j, self.side[j])):
                    self.side[j] = 0
                x[j] = bound_of(c, j, self.side[j]) if self.side[j] else 0.0
            if not self.factor():
                return False
            linear.times(self.full.hessian, n, n, x, gradient)
            linear.add_scaled(1.0, q, gradient, n)
            self.solve_free(gradient, -1.0, x)
            linear.times(self.full.hessian, n, n, x, gradient)
            linear.add_scaled(1.0, q, gradient, n)
            infeasible, tolerance = 0, 0.0
            for j in range(n):
                tolerance = max(tolerance, INITIAL_THRESHOLD * fabs(x[j]) / self.scale[j])
            for j in range(n):
                side, margin = self.side[j], tolerance * self.scale[j]
                if side == 0:
                    side = (x[j] > c.ub[j] + margin) - (x[j] < c.lb[j] - margin)
                elif side * gradient[j] * self.scale[j] > tolerance and c.lb[j] != c.ub[j]:
                    side = 0
                infeasible += side != self.side[j]
                self.side[j], gradient[j] = side, -gradient[j] if side else 0.0  # which is z_box
            if infeasible == 0:
                return True
            self.iterations, self.count = self.iterations + 1, -1
            rounds_left = MOST_STALLED_ROUNDS if infeasible < fewest else rounds_left - 1
            fewest = min(fewest, infeasible)
        return False
