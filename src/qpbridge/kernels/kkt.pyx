"""Scaling, assembly and iterative refinement of the system that verify/kkt.py states."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from qpbridge.kernels.compensated cimport accumulate, add_product, exact_row_dot
from qpbridge.kernels.views cimport (
    Matrix, column_of, data, first_of, integers, last_of, new_integers, new_matrix, new_vector,
    row_add_abs, row_count, row_dot, row_peak, row_raise, value_of, view_integers, view_matrix,
    view_vector,
)

cdef int MOST_STEPS = 20
cdef int SCALING_SWEEPS = 6
# A solution may be this many times larger than the start, and still count as near it.
cdef double GROWTH = 100.0
# A correction below this share of x is its rounding.
cdef double STILL = 16 * DBL_EPSILON


cdef inline double reciprocal(double value) noexcept nogil:
    return 1.0 / value if value > 1e-300 else 1.0


cdef class Solved:
    """`gradient` is the Lagrangian's, which the fixed variables' multipliers must cancel.

    `error` is the worse residual as a share of its terms. `correction` is the last one to x, and
    `moving` says whether that was more than rounding.
    """

    cdef readonly object x, multipliers, gradient, correction
    cdef readonly double error
    cdef readonly bint moving


cdef class System:
    """The equations in their free variables. `R` stands in for B where the matrix is assembled."""

    cdef Matrix P, B, R, N
    cdef const double* q
    cdef const double* d
    cdef const double* t
    cdef const int* free
    cdef int n, count
    cdef object owners, places
    cdef readonly object columns  # the scale of each variable, and 0 for a fixed one
    cdef readonly object rows  # of N
    cdef readonly int order
    cdef readonly long long entries

    def __cinit__(self, equations, R):
        cdef int i
        self.owners = equations, R
        view_matrix(equations.P, &self.P)
        view_matrix(equations.B, &self.B)
        view_matrix(R, &self.R)
        view_matrix(equations.N, &self.N)
        self.n, self.count = self.P.rows, len(equations.free)
        if not self.n == self.P.cols == self.B.cols == self.R.cols == self.N.cols:
            raise TypeError("the matrices differ in their number of columns")
        self.q, self.d = view_vector(equations.q, self.n), view_vector(equations.d, self.B.rows)
        self.t = view_vector(equations.t, self.N.rows)
        self.free = view_integers(equations.free, self.count)
        self.order, self.places = self.count + self.R.rows + self.N.rows, new_integers(self.n)
        for i in range(self.count):
            if not 0 <= self.free[i] < self.n:
                raise IndexError("a free variable is out of range")
            integers(self.places)[self.free[i]] = i + 1
            self.entries += row_count(&self.P, self.free[i])
        for i in range(self.R.rows):
            self.entries += 2 * row_count(&self.R, i)
        for i in range(self.N.rows):
            self.entries += 2 * row_count(&self.N, i)
        self.equilibrate()

    cdef void equilibrate(self):
        """Ruiz's symmetric scaling. The rows of R keep their scale."""
        self.columns, self.rows = new_vector(self.n), new_vector(self.N.rows)
        diagonals, all_peaks = new_vector(self.n), new_vector(self.n)
        cdef double* column = data(self.columns)
        cdef double* row = data(self.rows)
        cdef double* diagonal = data(diagonals)
        cdef double* peaks = data(all_peaks)
        cdef int i, j, k, sweep
        cdef double peak
        for i in range(self.R.rows):
            for k in range(first_of(&self.R, i), last_of(&self.R, i)):
                peaks[column_of(&self.R, k)] += value_of(&self.R, i, k) * value_of(&self.R, i, k)
        # Start from the curvature, which follows a change of the variables' units.
        for i in range(self.count):
            j = self.free[i]
            for k in range(first_of(&self.P, j), last_of(&self.P, j)):
                if column_of(&self.P, k) == j:
                    diagonal[j] = fabs(value_of(&self.P, j, k))
            column[j] = reciprocal(sqrt(diagonal[j] + peaks[j]))
        for i in range(self.N.rows):
            row[i] = reciprocal(row_peak(&self.N, i, column))
        for sweep in range(1, SCALING_SWEEPS):
            for j in range(self.n):
                peaks[j] = diagonal[j] * column[j]
            for i in range(self.R.rows):
                row_raise(&self.R, i, 1.0, peaks)
            for i in range(self.N.rows):
                row_raise(&self.N, i, row[i], peaks)
                row[i] *= reciprocal(sqrt(row[i] * row_peak(&self.N, i, column)))
            for j in range(self.n):
                column[j] *= reciprocal(sqrt(peaks[j] * column[j]))

    def assemble(self, double top, double middle, double bottom):
        """Return the upper triangle by columns, with these three numbers added to its diagonal."""
        cdef Py_ssize_t room = self.entries + self.order
        values, rows, starts = new_vector(room), new_integers(room), new_integers(self.order + 1)
        cdef double* value = data(values)
        cdef int* row = integers(rows)
        cdef const int* place = integers(self.places)
        cdef const double* column = data(self.columns)
        cdef const Matrix* M
        cdef int c, i, j, k, filled = 0, below = self.count + self.R.rows
        cdef double entry, scale, diagonal
        for c in range(self.order):
            if c < self.count:
                M, i, scale, diagonal = &self.P, self.free[c], column[self.free[c]], top
            elif c < below:
                M, i, scale, diagonal = &self.R, c - self.count, 1.0, middle
            else:
                M, i, scale, diagonal = &self.N, c - below, data(self.rows)[c - below], bottom
            for k in range(first_of(M, i), last_of(M, i)):
                j = column_of(M, k)
                entry = scale * value_of(M, i, k) * column[j]
                if place[j] == c + 1:
                    diagonal += entry
                elif 0 < place[j] <= c and entry != 0.0:
                    value[filled], row[filled], filled = entry, place[j] - 1, filled + 1
            value[filled], row[filled], filled = diagonal, c, filled + 1
            integers(starts)[c + 1] = filled
        return values[:filled], rows[:filled], starts

    def assemble_dense(self, double top, double middle, double bottom):
        values, rows, starts = self.assemble(top, middle, bottom)
        result = new_matrix(self.order, self.order)
        cdef double* K = data(result)
        cdef const double* value = data(values)
        cdef const int* row = integers(rows)
        cdef const int* start = integers(starts)
        cdef size_t c, order = self.order
        cdef int k
        for c in range(order):
            for k in range(start[c], start[c + 1]):
                K[c * order + row[k]] = K[row[k] * order + c] = value[k]
        return result

    cdef void terms(self, const double* x, const double* r, const double* w, double* out) noexcept:
        """Write the terms of the gradient, then those of the constraints, in scaled units."""
        cdef int i
        cdef double size
        for i in range(self.n):
            row_dot(&self.P, i, x, &size)
            out[i] = size + fabs(self.q[i])
        for i in range(self.B.rows):
            row_dot(&self.B, i, x, &size)
            row_add_abs(&self.B, i, size + fabs(r[i]), out)
        for i in range(self.N.rows):
            row_add_abs(&self.N, i, fabs(w[i]), out)
            row_dot(&self.N, i, x, &size)
            out[self.n + i] = (size + fabs(self.t[i])) * data(self.rows)[i]
        for i in range(self.n):
            out[i] *= data(self.columns)[i]

    cdef void residuals(
        self, const double* x, const double* r, const double* w, double* out, double* low
    ) noexcept nogil:
        """Write the gradient, then the violations, summed in twice the precision."""
        cdef int i
        memcpy(out, self.q, self.n * sizeof(double))
        memset(low, 0, self.n * sizeof(double))
        accumulate(&self.P, x, False, out, low)
        accumulate(&self.B, r, True, out, low)
        accumulate(&self.N, w, True, out, low)
        for i in range(self.n):
            out[i] += low[i]
        for i in range(self.N.rows):
            out[self.n + i] = exact_row_dot(&self.N, i, x, -self.t[i])

    def refine(self, inverse, double balance, start, guess, bint scrub):
        """Correct x and the multipliers until they stop changing. `inverse` solves with B whole.

        `scrub` takes entries below the last correction for zeros. With no floors, an equation whose
        terms should all vanish passes the check only if they do so exactly.
        """
        cdef int i, j, step, n = self.n, m = self.B.rows, p = self.N.rows, count = self.count
        cdef Solved out = Solved.__new__(Solved)
        out.x, out.multipliers, out.correction = start.copy(), guess.copy(), new_vector(n)
        cdef double* x = <double*> view_vector(out.x, n)
        cdef double* w = <double*> view_vector(out.multipliers, p)
        cdef double* dx = data(out.correction)
        residual, right = new_vector(n + p), new_vector(count + m + p)
        work = new_vector(4 * n + 2 * p + 3 * m)
        cdef double* left = data(residual)
        cdef double* b = data(right)
        cdef double* lost = data(work)
        cdef double* low = lost + n
        cdef double* given = low + n
        cdef double* found = given + n + p
        cdef double* r = found + n + p
        cdef double* misfit = r + m
        cdef double* misfit_low = misfit + m
        cdef const double* column = data(self.columns)
        cdef const double* row = data(self.rows)
        cdef const double* s
        cdef double moved = INFINITY, moved_w, size = 0.0, size_w, before, previous = INFINITY
        cdef bint done = False
        for i in range(m):
            r[i] = exact_row_dot(&self.B, i, x, -self.d[i])
        self.terms(x, r, w, given)
        for step in range(MOST_STEPS + 1):
            with nogil:
                self.residuals(x, r, w, left, low)
            if done or step == MOST_STEPS:
                break
            for i in range(m):
                misfit[i], misfit_low[i] = -self.d[i], 0.0
                add_product(misfit + i, misfit_low + i, r[i], -1.0)
            accumulate(&self.B, x, False, misfit, misfit_low)
            for i in range(count):
                b[i] = -left[self.free[i]] * column[self.free[i]] / balance
            for i in range(m):
                b[count + i] = -(misfit[i] + misfit_low[i])
            for i in range(p):
                b[count + m + i] = -left[n + i] * row[i]
            solution = inverse(right)
            s = view_vector(solution, count + m + p)
            moved, moved_w = largest(s, count), balance * largest(s + count + m, p)
            for i in range(count):
                dx[self.free[i]] = s[i] * column[self.free[i]]
            if not max(moved, moved_w) < 1.5 * previous:
                break
            size = size_w = 0.0
            for i in range(count):
                j = self.free[i]
                before, x[j] = x[j], x[j] + dx[j]
                lost[j], size = dx[j] - (x[j] - before), max(size, fabs(x[j] / column[j]))
            for i in range(m):
                r[i] += balance * s[count + i]
            for i in range(p):
                w[i] += balance * s[count + m + i] * row[i]
                size_w = max(size_w, fabs(w[i] / row[i]))
            done = moved <= 4.0 * DBL_EPSILON * size and moved_w <= 4.0 * DBL_EPSILON * size_w
            if done and scrub:
                for i in range(count):
                    j = self.free[i]
                    x[j] = x[j] if fabs(x[j]) > moved * column[j] else 0.0
                for i in range(p):
                    w[i] = w[i] if fabs(w[i]) > moved_w * row[i] else 0.0
            done, previous = done or max(moved, moved_w) > 0.8 * previous, max(moved, moved_w)

        self.terms(x, r, w, found)
        out.error = max(
            share(left, column, x, found, given, n),
            share(left + n, row, w, found + n, given + n, p),
        )
        out.moving = not moved <= STILL * size
        for i in range(n):  # the multipliers belong to the unrounded x
            left[i] += row_dot(&self.P, i, lost, &before)
        out.gradient = residual[:n]
        return out


cdef double largest(const double* values, int count) noexcept nogil:
    cdef double result = 0.0
    cdef int i
    for i in range(count):
        if not fabs(values[i]) <= result:
            result = fabs(values[i]) if values[i] == values[i] else INFINITY
    return result


cdef double share(
    const double* residual, const double* scale, const double* partner, const double* terms,
    const double* given, int count,
) noexcept nogil:
    """Return a residual as a share of its terms. `partner` is what multiplies it in the gap."""
    cdef double worst = 0.0, product = 0.0, squares = 0.0, start = largest(given, count)
    cdef int i
    for i in range(count):
        if scale[i] != 0.0:
            worst = max(worst, fabs(residual[i] * scale[i]))
            product += residual[i] * partner[i]
            squares += (terms[i] * partner[i] / scale[i]) * (terms[i] * partner[i] / scale[i])
    # Where there is no solution the steps run off, and their size must not excuse them.
    cdef double size = min(largest(terms, count), GROWTH * start if start else INFINITY)
    # Rounding cancels in the duality gap. A residual that adds up there is not rounding.
    worst = max(
        worst / (size if size else 1.0), fabs(product) / (sqrt(squares) if squares else 1.0)
    )
    return worst if worst == worst and product == product else INFINITY
