"""The `Factor` for any face: its conditions are scaled and assembled, and then factored anew."""

from libc.math cimport INFINITY, fabs, ilogb, ldexp, sqrt
from libc.string cimport memcpy, memset

cdef int SCALING_SWEEPS = 4


@cython.auto_pickle(False)
cdef class System:
    """The matrix of a `Factor`, in the free variables. R'R is the B'B of that one."""

    cdef Matrix P, R, N
    cdef const int* free
    cdef int n, count
    cdef object owners, places
    cdef readonly object columns  # the scale of each variable, and 0 for a fixed one
    cdef readonly object rows  # of N
    cdef readonly int order, constraints, residuals
    cdef readonly long long entries

    def __init__(self, P, R, N, free):
        self.owners = P, R, N, free
        view_matrix(P, &self.P)
        view_matrix(R, &self.R)
        view_matrix(N, &self.N)
        self.set_up(free)

    cdef int set_up(self, free) except -1:
        cdef int i
        self.n, self.count = self.P.cols, len(free)
        if not (self.n == self.R.cols == self.N.cols and self.P.rows == self.n):
            raise TypeError("the matrices differ in their number of columns")
        self.free = view_integers(free, self.count)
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
        self.constraints, self.residuals = self.N.rows, self.R.rows
        self.equilibrate()
        return 0

    cdef void equilibrate(self):
        """Ruiz's symmetric scaling. The rows of R keep their scale."""
        self.columns, self.rows = new_vector(self.n), new_vector(self.N.rows)
        diagonals, all_peaks = new_vector(self.n), new_vector(self.n)
        cdef double* column = data(self.columns)
        cdef double* row = data(self.rows)
        cdef double* diagonal = data(diagonals)
        cdef double* peaks = data(all_peaks)
        cdef int i, j, k, sweep, curved = 0
        cdef double logs = 0.0
        for i in range(self.R.rows):
            for k in range(first_of(&self.R, i), last_of(&self.R, i)):
                peaks[column_of(&self.R, k)] += value_of(&self.R, i, k) * value_of(&self.R, i, k)
        # Start from the curvature, which follows a change of the variables' units.
        for i in range(self.count):
            j = self.free[i]
            diagonal[j] = fabs(diagonal_entry(&self.P, j))
            peaks[j] = sqrt(diagonal[j] + peaks[j])
            column[j] = reciprocal(peaks[j])
            if peaks[j] > 0.0 and self.N.rows:
                logs, curved = logs + ilogb(column[j]), curved + 1
        for i in range(self.count if 0 < curved < self.count else 0):  # and follow the cost's unit
            if peaks[self.free[i]] == 0.0:
                column[self.free[i]] = ldexp(1.0, <int> (logs / curved))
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

    cdef inline const Matrix* source_of(self, int c, int* i, double* scale) noexcept:
        """Return the matrix that gives row c, and write its row there and its scale."""
        if c < self.count:
            i[0], scale[0] = self.free[c], data(self.columns)[self.free[c]]
            return &self.P
        if c < self.count + self.R.rows:
            i[0], scale[0] = c - self.count, 1.0
            return &self.R
        i[0] = c - self.count - self.R.rows
        scale[0] = data(self.rows)[i[0]]
        return &self.N

    def assemble(self, double top, double middle, double bottom):
        """Return the lower triangle by rows, with these three numbers added to its diagonal."""
        cdef Py_ssize_t room = self.entries + self.order
        values, rows, starts = new_vector(room), new_integers(room), new_integers(self.order + 1)
        cdef double* value = data(values)
        cdef int* row = integers(rows)
        cdef const int* place = integers(self.places)
        cdef const double* column = data(self.columns)
        cdef const Matrix* M
        cdef int c, i, j, k, filled = 0
        cdef double entry, scale, diagonal
        for c in range(self.order):
            M = self.source_of(c, &i, &scale)
            diagonal = top if M == &self.P else middle if M == &self.R else bottom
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
        result = new_matrix(self.order, self.order)
        cdef double* K = data(result)
        cdef double* row
        cdef const int* place = integers(self.places)
        cdef const double* column = data(self.columns)
        cdef const Matrix* M
        cdef size_t c, j, first, order = self.order
        cdef int i, k
        cdef double scale
        for c in range(order):
            M, row = self.source_of(c, &i, &scale), K + c * order
            for k in range(first_of(M, i), last_of(M, i)):
                j = column_of(M, k)
                if place[j]:
                    row[place[j] - 1] += scale * value_of(M, i, k) * column[j]
            row[c] += top if M == &self.P else middle if M == &self.R else bottom
        for i in range((self.count + 7) // 8):  # a cache line at a time
            first = 8 * i
            for c in range(self.count, order):
                for j in range(first, min(first + 8, <size_t> self.count)):
                    K[j * order + c] = K[c * order + j]
        return result


cdef bint spans_all_digits(const Matrix* M, int i) noexcept nogil:
    """Say whether a row has an entry that may be a computed zero, in some usual units."""
    cdef double size, least = INFINITY, largest = 0.0
    cdef int k
    for k in range(first_of(M, i), last_of(M, i)):
        size = fabs(value_of(M, i, k))
        least, largest = min(least, size or INFINITY), max(largest, size)
    return least < SMALL_BOUND * largest


@cython.final
@cython.auto_pickle(False)
cdef class AssembledFactor(Factor):
    """`solvers(system)` yields more and more exact solvers, which take the order x, r, rows.

    Their r is in units of `balance`. A fit's B may be left to its `gram` matrix B'B, or else to
    `reduce(free)`, which gives the triangular factor of some columns and its rotation.

    A computed zero is left out of the factors. Scaling would make a constraint of it, in a row
    whose other variables are at their bounds. `find_units()` tells it from a real entry.
    """

    cdef object make_solvers, solvers, solver, square, reduce, rotate, rows, free, scales
    cdef object find_units, units
    cdef double balance
    cdef int residuals

    def __cinit__(self, solvers, double balance, gram, reduce, find_units):
        self.make_solvers, self.balance, self.contraction = solvers, balance, 1.0
        self.square, self.reduce, self.find_units = gram, reduce, find_units
        if gram is not None:
            view_matrix(gram, &self.gram)

    cdef int load(self, const Equations* e) except -1 nogil:
        with gil:
            return self.assemble(e)

    cdef int assemble(self, const Equations* e) except -1:
        cdef int i, k, active = 0, free = 0, n = e.c.n, rows = count_rows(e.c)
        cdef Py_ssize_t entries = e.N.starts[e.N.rows] if e.N.rows else 0
        cdef const Matrix* M
        numbers, variables = new_integers(rows), new_integers(n)
        cdef int* number = integers(numbers)
        for k in range(rows):
            if e.face[k]:
                i, number[active], active = k, k, active + 1
                M = locate(e.c, &i)
                entries += row_count(M, i)
        for k in range(n):
            integers(variables)[free], free = k, free + (e.face[rows + k] == 0)
        self.rows, self.free = numbers[:active], variables[:free]
        cdef Builder B, N = Builder(active + e.N.rows, entries, n)
        for k in range(active + e.N.rows):
            i = number[k] if k < active else k - active
            M = locate(e.c, &i) if k < active else &e.N
            N.copy(M, i, self.units_for(M, i))

        cdef System system = System.__new__(System)
        empty = new_integers(n + 1)
        system.owners, system.R, system.N = (N, variables, empty), e.B, N.view()
        system.P = e.P if e.P.rows else Matrix(n, n, NULL, NULL, integers(empty))
        if self.gram.rows:
            system.P, system.R.rows = self.gram, 0
        elif e.N.rows:  # then B is the curvature of cones
            B = Builder(e.B.rows, e.B.starts[e.B.rows], n)
            for i in range(e.B.rows):
                B.copy(&e.B, i, self.units_for(&e.B, i))
            system.R, system.owners = B.view(), (*system.owners, B)
        elif self.reduce is not None:
            R, self.rotate = self.reduce(self.free)
            view_matrix(R, &system.R)
            system.owners += (R,)
        system.set_up(self.free)
        self.solvers, self.residuals = self.make_solvers(system), system.R.rows
        self.scales = new_vector(2 * n + rows + e.N.rows)
        cdef double* scale = data(self.scales)
        memcpy(scale, data(system.columns), n * sizeof(double))
        for k in range(active):
            scale[n + number[k]] = data(system.rows)[k]
        memcpy(scale + 2 * n + rows, data(system.rows) + active, e.N.rows * sizeof(double))
        self.scale, self.held = scale, e.face
        return self.refactor()

    cdef const double* units_for(self, const Matrix* M, int i) except? NULL:
        if not spans_all_digits(M, i):
            return NULL
        self.units = self.find_units() if self.units is None else self.units
        return view_vector(self.units, M.cols)

    cdef int refactor(self) except -1 nogil:
        with gil:
            self.solver = next(self.solvers, None)
            return self.solver is not None

    cdef int solve(self, const Equations* e, const double* right, double* step) except -1 nogil:
        with gil:
            return self.solve_reduced(e, right, step)

    cdef int solve_reduced(self, const Equations* e, const double* right, double* step) except -1:
        cdef int k, free = len(self.free), active = len(self.rows), m = self.residuals
        cdef Py_ssize_t i, cones = e.c.n + count_constraints(e.c), r = cones + e.N.rows
        cdef const int* variables = integers(self.free)
        cdef const int* rows = integers(self.rows)
        reduced = new_vector(free + m + active + e.N.rows)
        cdef double* b = data(reduced)
        memcpy(step, right, e.c.n * sizeof(double))
        if self.gram.rows:
            if e.B.rows:
                add_transposed(&e.B, right + r, step)
        elif self.reduce is not None:
            rotated = self.rotate(vector_of(right + r, e.B.rows))
            memcpy(b + free, view_vector(rotated, m), m * sizeof(double))
        else:
            memcpy(b + free, right + r, m * sizeof(double))
        for k in range(free):
            b[k] = step[variables[k]] * self.scale[variables[k]] / self.balance
        for k in range(active + e.N.rows):
            i = e.c.n + rows[k] if k < active else cones + k - active
            b[free + m + k] = right[i] * self.scale[i]
        solution = self.solver(reduced)
        cdef const double* s = view_vector(solution, len(reduced))
        memset(step, 0, r * sizeof(double))
        for k in range(free):
            step[variables[k]] = s[k] * self.scale[variables[k]]
        for k in range(active + e.N.rows):
            i = e.c.n + rows[k] if k < active else cones + k - active
            step[i] = self.balance * s[free + m + k] * self.scale[i]
        if not self.gram.rows and self.reduce is None:
            for k in range(m):
                step[r + k] = self.balance * s[free + k]
        elif e.B.rows:
            multiply(&e.B, step, step + r)
            linear.add_scaled(-1.0, right + r, step + r, e.B.rows)
        return 0


cdef tuple arrays_of(const Matrix* M):
    cdef int entries = M.starts[M.rows]
    columns, starts = new_integers(entries), new_integers(M.rows + 1)
    memcpy(integers(columns), M.columns, entries * sizeof(int))
    memcpy(integers(starts), M.starts, (M.rows + 1) * sizeof(int))
    return vector_of(M.values, entries), columns, starts
