"""The `Factor` for a small problem: the Hessian's Cholesky factor, and a QR that is updated.

A fit is factored through its Gram matrix, and a singular P with a proximal term. The finisher's
corrections, on the data as given, remove the error of both.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

# The weight of a proximal step, relative to the problem's own curvature.
cdef double PROXIMAL = 1e-6
# A solve's relative error is at most this many eps, times the condition number.
cdef double SOLVE_ERROR = 1e3
# The largest condition number at which corrections converge, and at which a factor is inverted.
cdef double MOST_CONDITION = 1.0 / (32 * DBL_EPSILON)
cdef double INVERTED_UP_TO = 1e6
# A transposed copy of a narrow C saves time while both stay in the cache.
cdef int NARROW_ROWS = 4096


cdef void solve_working_set(Solver* s, const double* t, double* u, double* v) noexcept nogil:
    """Solve Hu + N'v = top and Nu = t, with `top` given in u. Only the members' v are written."""
    cdef int k, count = s.basis.count
    for k in range(count):
        s.expansion[k] = s.scale[k] * t[s.member[k]]
    basis_solve_triangle(&s.basis, s.expansion, True)
    solve_factor(s, u, True)
    basis_coordinates(&s.basis, u, s.inside)
    linear.add_scaled(-1.0, s.expansion, s.inside, count)
    basis_subtract(&s.basis, s.inside, u)
    solve_factor(s, u, False)
    basis_solve_triangle(&s.basis, s.inside, False)
    for k in range(count):
        v[s.member[k]] = s.scale[k] * s.inside[k]


cdef void eliminate_residuals(
    Judge judge, const Equations* e, const double* right, double* top
) noexcept nogil:
    """Write the right side of the normal equations."""
    cdef int n = e.c.n
    if e.B.rows:
        fit_transposed_times(&judge.p, &judge.shortcuts, right + n + count_constraints(e.c), top)
        linear.add_scaled(1.0, right, top, n)
    else:
        memcpy(top, right, n * sizeof(double))


cdef void restore_residuals(const Equations* e, const double* right, double* step) noexcept nogil:
    cdef Py_ssize_t first = e.c.n + count_constraints(e.c)
    multiply(&e.B, step, step + first)
    linear.add_scaled(-1.0, right + first, step + first, e.B.rows)


cdef void write_hessian(const Data* p, double* out) noexcept nogil:
    cdef const Matrix* M = &p.objective
    cdef size_t n = p.c.n
    cdef int i, k
    if M.starts == NULL:
        linear.gram(M.values, M.rows, n, out)
        return
    memset(out, 0, n * n * sizeof(double))
    for i in range(M.rows):
        if not p.is_fit:
            row_add(M, i, 1.0, out + i * n)
        for k in range(M.starts[i], M.starts[i + 1] if p.is_fit else 0):
            row_add(M, i, M.values[k], out + M.columns[k] * n)


@cython.final
@cython.auto_pickle(False)
@cython.no_gc
cdef class CholeskyFactor(Factor):
    """`measured` is the curvature of P, if that is known, as it must be for a singular one.

    With it a fit may give its dense `gram` matrix.
    The judge is told what the factorisation shows.
    """

    cdef readonly Judge judge
    cdef readonly bint usable, singular
    cdef const double* given  # the Hessian, where there is a dense one already
    cdef const double* hessian  # with `shift` on its diagonal, if it is singular
    cdef const double* R
    cdef const double* inverse  # as in `Solver`
    cdef double* shift
    cdef double* slope  # q or −C'd
    cdef double* spare  # workspace of n entries
    cdef double* units
    cdef signed char* members
    cdef Workspace space
    # Storage for the matrices that are not given.
    cdef double* own_R
    cdef double* own_hessian
    cdef double* own_columns
    cdef double* own_inverse
    cdef object owner
    cdef Solver solver
    cdef bint started  # whether `solver` has been cleared for this R

    def __cinit__(self, Judge judge not None, measured=None, gram=None):
        cdef const Data* p = &judge.p
        cdef size_t n = p.c.n, count = count_constraints(&p.c)
        self.judge, self.owner = judge, (measured, gram)
        self.given = p.objective.values if p.objective.starts == NULL and not p.is_fit else NULL
        if gram is not None:
            self.given = view_vector(gram, n * n)
        if measured is not None:
            self.singular, judge.condition = measured.rank < n, measured.condition
            if measured.R is not None and self.given != NULL:
                self.hessian, self.R = self.given, view_vector(measured.R, n * n)
        if p.cones.count:
            return
        cdef Workspace* w = &self.space
        self.shift, self.slope = take_doubles(w, n), take_doubles(w, n)
        self.spare, self.members = take_doubles(w, n), take_signs(w, count)
        self.scale = self.units = take_doubles(w, n + count)
        allocate_solver(&self.solver, &p.c, w)
        if self.R == NULL:
            self.own_R = take_doubles(w, n * n)
            if self.given == NULL or self.singular:
                self.own_hessian = take_doubles(w, n * n)
        if self.is_narrow():
            self.own_columns = take_doubles(w, n * p.objective.rows)
        if self.R != NULL:
            self.update_judge(True)
        else:
            with nogil:
                self.factor()

    def __dealloc__(self):
        free_workspace(&self.space)

    cdef inline bint is_narrow(self) noexcept nogil:
        cdef const Matrix* C = &self.judge.p.objective
        cdef bint own = self.judge.p.is_fit and self.given == NULL and C.starts == NULL
        return own and C.cols <= linear.SMALL_ORDER and 4 * C.cols <= C.rows <= NARROW_ROWS

    cdef void factor(self) noexcept nogil:
        cdef const Data* p = &self.judge.p
        cdef int i, j, n = p.c.n, m = p.objective.rows
        cdef double* R = self.own_R
        cdef double* hessian = self.own_hessian
        cdef double* columns = self.own_columns
        self.hessian, self.R, self.inverse, self.started = hessian, R, NULL, False
        if self.given == NULL:
            write_hessian(p, hessian)
        elif self.singular:
            memcpy(hessian, self.given, <size_t> n * n * sizeof(double))
        else:  # a batch may have replaced P
            self.hessian = self.given if p.is_fit else p.objective.values
        if self.is_narrow():
            self.judge.shortcuts.columns = columns
            for i in range(m):
                for j in range(n):
                    columns[j * m + i] = p.objective.values[i * n + j]
        if self.singular:
            self.regularise(hessian)
        cdef Factorisation found = cholesky(self.hessian, n, R, self.slope, self.spare)
        if not self.singular:
            self.judge.condition = found.condition
        cdef double least_pivot = SURE_PIVOT if p.is_fit else 0.0
        self.update_judge(found.pivot >= least_pivot and found.condition < MOST_CONDITION)

    cdef void regularise(self, double* hessian) noexcept nogil:
        """Add to the Hessian a share of its diagonal, or of the curvature that would balance q."""
        cdef const Data* p = &self.judge.p
        cdef size_t j, n = p.c.n
        cdef double least = 0.0, largest = 0.0, own
        for j in range(n):
            largest = max(largest, hessian[j * n + j])
            least = 0.0 if p.is_fit else max(least, fabs(p.vector[j]))
        least = least / mean_bound(&p.c) or largest or 1.0
        for j in range(n):
            own = hessian[j * n + j]
            self.shift[j] = PROXIMAL * (own if p.is_fit and own else max(own, least))
            hessian[j * n + j] += self.shift[j]

    cdef void update_judge(self, bint usable) noexcept nogil:
        cdef size_t j, n = self.judge.p.c.n
        cdef Shortcuts* known = &self.judge.shortcuts
        self.usable = usable and self.judge.condition < MOST_CONDITION
        for j in range(n if self.usable else 0):
            self.usable &= self.hessian[j * n + j] >= UNDERFLOWS
        self.judge.definite = self.usable and not self.singular
        if self.judge.definite:
            known.hessian, known.R = self.hessian, self.R
        cdef bint has_gram = self.judge.definite and self.judge.p.is_fit
        self.gram = Matrix(n if has_gram else 0, n, self.hessian, NULL, NULL)

    cdef int invert(self) except -1 nogil:
        """Keep the inverse of a small factor that many solves will use, if it loses no digits."""
        cdef int i, j, n = self.judge.p.c.n, stride = linear.SMALL_ORDER
        if not (self.judge.definite and n <= stride and self.judge.condition <= INVERTED_UP_TO):
            return 0
        if self.own_inverse == NULL:
            self.own_inverse = take_doubles(&self.space, INVERSE_SIZE)
        cdef double* inverse = <double*> memset(self.own_inverse, 0, INVERSE_SIZE * sizeof(double))
        for i in range(n):
            inverse[i * stride + i] = 1.0
            linear.solve_triangle(self.R, n, n, True, True, inverse + i * stride)
            for j in range(n):
                inverse[(stride + j) * stride + i] = inverse[i * stride + j]
        self.inverse = inverse
        return 0

    cdef const double* find_slope(self) noexcept nogil:
        """Return the gradient at 0 for the present vectors, and share it with the judge."""
        cdef const Data* p = &self.judge.p
        cdef int j
        if not p.is_fit:
            return p.vector
        fit_transposed_times(p, &self.judge.shortcuts, p.vector, self.slope)
        for j in range(p.c.n):
            self.slope[j] = -self.slope[j]
        self.judge.shortcuts.slope = NULL if self.singular else self.slope
        return self.slope

    cdef void find_units(self) noexcept nogil:
        cdef size_t j, n = self.judge.p.c.n
        for j in range(n):
            self.units[j] = 1.0 / sqrt(self.hessian[j * n + j])
        self.contraction = SOLVE_ERROR * DBL_EPSILON * self.judge.condition
        if self.singular:
            self.contraction = 100.0 * PROXIMAL

    cdef double least_pivot(self) noexcept nogil:
        """Return the smallest |diagonal entry| of the working set's triangular factor."""
        cdef const Basis* B = &self.solver.basis
        cdef double least = 1.0
        cdef int k
        for k in range(B.count):
            least = min(least, fabs(B.T[<size_t> k * B.capacity + k]))
        return least

    cdef int load(self, const Equations* e) except -1 nogil:
        cdef Solver* s = &self.solver
        cdef int i, k, n = e.c.n
        if not self.usable:
            return False
        if not self.started:
            clear_solver(s, self.R)
            self.started = True
        for k in reversed(range(s.basis.count)):
            i = s.member[k]
            if not (e.face[i] * s.scale[k] > 0.0 or (e.face[i] and is_equality(e.c, i))):
                release(s, k)
        self.held = e.face
        for k in range(2):
            for i in range(s.total):
                if e.face[i] and s.state[i] != WORKING and is_equality(e.c, i) != k:
                    if not join(s, i, e.face[i]):
                        self.held, self.units[n + i] = self.members, fabs(s.entering_scale)
        for i in range(s.total if self.held == self.members else 0):
            self.members[i] = e.face[i] if s.state[i] == WORKING else 0
        for k in range(s.basis.count):
            self.units[n + s.member[k]] = fabs(s.scale[k])
        self.find_units()
        self.contraction = min(self.contraction / self.least_pivot() ** 2, 1.0)
        return True

    cdef int solve(self, const Equations* e, const double* right, double* step) except -1 nogil:
        cdef int n = e.c.n
        eliminate_residuals(self.judge, e, right, step)
        memset(step + n, 0, self.solver.total * sizeof(double))
        solve_working_set(&self.solver, right + n, step, step + n)
        restore_residuals(e, right, step)
        return 0
