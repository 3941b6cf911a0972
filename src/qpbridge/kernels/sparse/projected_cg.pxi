"""Conjugate gradients within bounds, for a quadratic whose Hessian H is only multiplied by.

Each step runs Jacobi-preconditioned conjugate gradients on the free variables, and then searches
along the projection of the result on the bounds (Moré and Toraldo). The inner iteration goes on
while its residual is larger than what the wrong face already costs, so it is short while the face
changes, and is not restarted once that is right.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

# The inner iteration ends when its squared residual is below this share of the face's error.
cdef double FACE_SHARE = 0.3
# Armijo's share of the first-order decrease, and the most halvings of a step.
cdef double SUFFICIENT_DECREASE = 1e-4
cdef int MOST_HALVINGS = 50
# As a `Factor`, it reduces each residual by this much.
cdef double REDUCTION = 1e-5


cdef void multiply_normal(const Matrix* C, const double* v, double* out) noexcept nogil:
    """out = C'Cv for a sparse C, which is read only once."""
    cdef Matrix own = C[0]  # which no write to `out` can change
    cdef int i
    cdef double fitted
    memset(out, 0, own.cols * sizeof(double))
    for i in range(own.rows):
        fitted = sparse_dot(&own, i, v)
        if fitted != 0.0:
            row_add(&own, i, fitted, out)


@cython.final
@cython.auto_pickle(False)
cdef class ProjectedCG:
    """H is `matrix`, or with `is_fit` the Gram matrix of that, plus a diagonal `shift`."""

    cdef Matrix M
    cdef bint is_fit
    cdef Workspace space
    cdef object owner
    cdef readonly object diagonal, direction
    cdef readonly long long iterations  # products with H, in all calls
    cdef double change  # of the objective, in all calls
    cdef long long most_iterations, between_polls
    cdef double deadline, least_change
    # Of the problem in hand. The residual is minus the gradient at x + step.
    cdef double* x
    cdef double* gradient
    cdef const double* lower
    cdef const double* upper
    cdef const double* tolerance
    cdef double* weight  # the preconditioner, and 0 for a variable that is held
    cdef double* held  # the same for one that is, with the sign of a move into the box
    cdef double* step
    cdef double* residual
    cdef double* image
    cdef double* fitted
    cdef double* d
    cdef const double* curvature
    cdef const double* shift

    def __cinit__(self, matrix, bint is_fit, shift=None):
        view_matrix(matrix, &self.M)
        if not (is_fit or self.M.rows == self.M.cols):
            raise TypeError("a Hessian must be square")
        cdef int i, k, n = self.M.cols
        cdef const Matrix* M = &self.M
        self.owner, self.is_fit, self.least_change = (matrix, shift), is_fit, -INFINITY
        self.diagonal, self.direction = new_vector(n), new_vector(n)
        self.weight, self.held = take_doubles(&self.space, n), take_doubles(&self.space, n)
        self.step, self.residual = take_doubles(&self.space, n), take_doubles(&self.space, n)
        self.image, self.d = take_doubles(&self.space, n), data(self.direction)
        self.fitted = take_doubles(&self.space, M.rows if is_fit and M.starts == NULL else 0)
        self.between_polls = iterations_per_slice(self.cost())
        cdef double* diagonal = data(self.diagonal)
        for i in range(M.rows):
            for k in range(first_of(M, i), last_of(M, i) if is_fit else 0):
                diagonal[column_of(M, k)] += value_of(M, i, k) * value_of(M, i, k)
            if not is_fit:
                diagonal[i] = diagonal_entry(M, i)
        self.curvature, self.shift = diagonal, NULL if shift is None else view_vector(shift, n)
        if self.shift != NULL:
            linear.add_scaled(1.0, self.shift, diagonal, n)

    def __dealloc__(self):
        free_workspace(&self.space)

    cdef double cost(self) noexcept nogil:
        """Return the ledger's operations for one iteration."""
        if self.M.starts == NULL:
            return 0.5 * self.M.rows * self.M.cols + 8.0 * self.M.cols
        return 1.2 * self.M.starts[self.M.rows] + 2.0 * self.M.rows + 8.0 * self.M.cols

    def minimise(
        self, x, gradient, lower, upper, tolerance, double most_iterations, double deadline
    ):
        """Move x, and with it the gradient, until no free entry of that exceeds its `tolerance`.

        That is `SOLVED`. `RUNNING` means a limit, and `BROKEN` that rounding allows no descent.
        With `FLAT`, the objective falls along `direction`, without a bound or positive curvature.
        """
        cdef int ending, n = self.M.cols
        self.x, self.gradient = <double*> view_vector(x, n), <double*> view_vector(gradient, n)
        self.lower, self.upper = view_vector(lower, n), view_vector(upper, n)
        self.tolerance, self.deadline = view_vector(tolerance, n), deadline
        self.most_iterations = <long long> min(most_iterations, 1e18)
        with nogil:
            ending = self.run()
        return Endings(ending)

    def projection(self, gradient, lower, upper, double least, double most, Work work not None):
        """Return ‖Cp‖ for a fit's best move p in a cone, or inf if the allowance ends first.

        Gradients below `least` times a column's norm count as zero. Beyond `most` the result is
        only a lower bound.
        """
        tolerance, self.least_change = least * self.diagonal**0.5, -most * most
        ending = self.minimise(
            new_vector(self.M.cols), gradient, lower, upper, tolerance,
            max(work.left, 0.0) / self.cost(), work.deadline,
        )
        work.charge(self.cost() * self.iterations)
        return sqrt(-2.0 * self.change) if ending == SOLVED else INFINITY

    cdef int run(self) except -1 nogil:
        cdef int ending = self.move_linear_variables()
        while ending == RUNNING:
            if self.choose_face() or self.change < self.least_change:
                return SOLVED
            if self.iterations >= self.most_iterations:
                return RUNNING
            ending = self.iterate()
            if not self.search() and ending == RUNNING:
                return BROKEN if self.iterations < self.most_iterations else RUNNING
        return ending

    cdef int apply(self, const double* v) except -1 nogil:
        """Write Hv to `image`."""
        cdef int j
        self.iterations += 1
        if self.iterations % self.between_polls == 0 and must_stop(self.deadline):
            self.most_iterations = 0
        if not self.is_fit:
            multiply(&self.M, v, self.image)
        elif self.M.starts != NULL:
            multiply_normal(&self.M, v, self.image)
        else:
            multiply(&self.M, v, self.fitted)
            memset(self.image, 0, self.M.cols * sizeof(double))
            add_transposed(&self.M, self.fitted, self.image)
        for j in range(0 if self.shift == NULL else self.M.cols):
            self.image[j] += self.shift[j] * v[j]
        return 0

    cdef int move_linear_variables(self) noexcept nogil:
        """One without curvature is coupled to no other, and goes straight to a bound."""
        cdef int j, n = self.M.cols
        cdef double bound
        for j in range(n):
            if self.curvature[j] <= 0.0 and fabs(self.gradient[j]) > self.tolerance[j]:
                bound = self.lower[j] if self.gradient[j] > 0.0 else self.upper[j]
                if fabs(bound) == INFINITY:
                    memset(self.d, 0, n * sizeof(double))
                    self.d[j] = -self.gradient[j]
                    return FLAT
                self.x[j] = bound
        return RUNNING

    cdef bint choose_face(self) noexcept nogil:
        """Hold the variables that the gradient presses on a bound. Say if the others are done."""
        cdef int j
        cdef double g, weight
        cdef bint done = True, at_lower, at_upper, is_held
        for j in range(self.M.cols):
            g, weight = self.gradient[j], 1.0 / self.curvature[j] if self.curvature[j] > 0 else 0.0
            at_lower, at_upper = self.x[j] <= self.lower[j], self.x[j] >= self.upper[j]
            is_held = (at_lower & (g >= 0.0)) | (at_upper & (g <= 0.0)) | (weight == 0.0)
            self.weight[j] = 0.0 if is_held else weight
            self.held[j] = weight * (<int> at_lower - <int> at_upper) if is_held else 0.0
            self.step[j], self.residual[j], self.d[j] = 0.0, -g, -g * self.weight[j]
            done &= is_held | (fabs(g) <= self.tolerance[j])
        return done

    cdef int iterate(self) except -1 nogil:
        """Find the `step` by conjugate gradients on the face."""
        cdef int j, n = self.M.cols
        cdef double* d = self.d
        cdef double* step = self.step
        cdef double* residual = self.residual
        cdef const double* weight = self.weight
        cdef double rho = linear.dot(residual, d, n), terms = rho, curvature, length, previous
        cdef double face_error, excess, r, end, over, pull, gain = 0.0
        while self.iterations < self.most_iterations:
            self.apply(d)
            curvature = linear.dot(d, self.image, n)
            if not curvature > SUM_ROUNDING * terms:
                return self.follow_flat_direction()
            length, previous, rho, face_error, excess = rho / curvature, rho, 0.0, 0.0, -1.0
            for j in range(n):
                step[j] += length * d[j]
                r = residual[j] = residual[j] - length * self.image[j]
                rho, end = rho + r * r * weight[j], self.x[j] + step[j]
                over = max(self.lower[j] - end, end - self.upper[j], 0.0)
                pull = max(self.held[j] * r, 0.0)
                face_error += over * over * self.curvature[j] + pull * fabs(r)
                excess = max(excess, (fabs(r) - self.tolerance[j]) * weight[j])
            gain += 0.5 * length * previous
            if excess <= 0.0 or rho < FACE_SHARE * face_error:
                break
            if face_error == 0.0 and self.change - gain < self.least_change:
                break
            length, terms = rho / previous, 0.0
            for j in range(n):
                d[j] = residual[j] * weight[j] + length * d[j]
                terms += d[j] * d[j] * self.curvature[j]
        return RUNNING

    cdef int follow_flat_direction(self) noexcept nogil:
        """Extend the step to the first bound along the direction, unless it has crossed one."""
        cdef int j, n = self.M.cols
        cdef double end, length = INFINITY, noise = sqrt(SUM_ROUNDING) * largest_of(self.d, n)
        for j in range(n):
            end = self.x[j] + self.step[j]
            if fabs(self.d[j]) > noise:
                end = (self.upper[j] if self.d[j] > 0.0 else self.lower[j]) - end
                length = min(length, max(end / self.d[j], 0.0) * (1.0 + SUM_ROUNDING))
        if length == INFINITY:
            return FLAT
        linear.add_scaled(length, self.d, self.step, n)
        linear.add_scaled(-length, self.image, self.residual, n)
        return RUNNING

    cdef int search(self) except -1 nogil:
        """Move along the projection of the step on the bounds. Say whether the objective fell."""
        cdef int j, k, n = self.M.cols
        cdef double* move = self.weight
        cdef double slope, change, length = 1.0
        cdef bint is_cut = False
        for k in range(MOST_HALVINGS):
            for j in range(n):
                move[j] = min(
                    max(length * self.step[j], self.lower[j] - self.x[j]), self.upper[j] - self.x[j]
                )
                is_cut |= move[j] != self.step[j]
            if is_cut:
                self.apply(move)
            for j in range(0 if is_cut else n):
                self.image[j] = -self.residual[j] - self.gradient[j]
            slope = linear.dot(self.gradient, move, n)
            change = slope + 0.5 * linear.dot(move, self.image, n)
            if change <= SUFFICIENT_DECREASE * slope < 0.0:
                for j in range(n):
                    if move[j] == self.lower[j] - self.x[j]:
                        self.x[j] = self.lower[j]
                    elif move[j] == self.upper[j] - self.x[j]:
                        self.x[j] = self.upper[j]
                    else:
                        self.x[j] += move[j]
                    self.gradient[j] += self.image[j]
                self.change += change
                return True
            if self.most_iterations == 0:
                break
            length *= 0.5
        return False


@cython.final
@cython.auto_pickle(False)
cdef class IterativeFactor(Factor):
    """Solves a face that has only bounds by conjugate gradients, as far as the ledger allows."""

    cdef ProjectedCG solver
    cdef Work work
    cdef object vectors

    def __cinit__(self, ProjectedCG solver not None, Work work not None):
        cdef int j, n = solver.M.cols
        self.solver, self.work, self.contraction = solver, work, 1.0
        self.vectors = new_matrix(6, n)
        cdef double* scale = data(self.vectors)
        for j in range(n):
            scale[j] = reciprocal(sqrt(solver.curvature[j]))
        self.scale, solver.gradient, solver.lower = scale, scale + 2 * n, scale + 3 * n
        solver.upper, solver.tolerance = scale + 4 * n, scale + 5 * n
        solver.deadline = work.deadline

    cdef int load(self, const Equations* e) except -1 nogil:
        cdef int j
        cdef double* lower = <double*> self.solver.lower
        cdef double* upper = <double*> self.solver.upper
        if count_rows(e.c) or e.N.rows or self.work.left <= 0.0:
            return False
        for j in range(e.c.n):
            upper[j] = 0.0 if e.face[j] else INFINITY
            lower[j] = -upper[j]
        self.held = e.face
        return True

    cdef int solve(self, const Equations* e, const double* right, double* step) except -1 nogil:
        cdef int j, n = e.c.n
        cdef double* gradient = <double*> memcpy(self.solver.gradient, right, n * sizeof(double))
        cdef double* tolerance = <double*> self.solver.tolerance
        cdef double size = 0.0, cost = self.solver.cost()
        if e.B.rows:
            add_transposed(&e.B, right + 2 * n, gradient)
        for j in range(n):
            gradient[j] = 0.0 if e.face[j] else -gradient[j]
            size = max(size, fabs(gradient[j]) * self.scale[j])
        for j in range(n):
            tolerance[j] = REDUCTION * size / self.scale[j]
        self.solver.x, self.solver.iterations = <double*> memset(step, 0, 2 * n * sizeof(double)), 0
        self.solver.most_iterations = <long long> min(self.work.left / cost, 1e18)
        cdef int ending = self.solver.run()
        self.work.charge(cost * self.solver.iterations)
        if ending != SOLVED:  # a short step would pass for convergence
            for j in range(n):
                step[j] = INFINITY
        elif e.B.rows:
            multiply(&e.B, step, step + 2 * n)
            linear.add_scaled(-1.0, right + 2 * n, step + 2 * n, e.B.rows)
        return 0
