"""The optimality conditions of a sparse problem, on a set of active constraints that changes.

    [P  N'  C'] [x]   [−q]
    [N  0   0 ] [w] = [ t]      N has the active rows of G, A and I, and t their bounds
    [C  0  −I ] [r]   [ d]

One set is factored. A constraint that joins or leaves it after that borders the matrix, and only
the inverse of the small Schur complement changes (Gill, Murray, Saunders and Wright). Each
such change costs one solve with the factors, or none if the constraint has changed before, as most
have in a control loop. When the border is full, or a pivot suffers cancellation, the present set is
factored.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset

# The border holds as many columns as cost a few solves with the factors, within these sizes.
cdef int SMALLEST_BORDER = 24
cdef int LARGEST_BORDER = 200
# Columns outside the border are kept up to this many numbers in all: 16 MB.
cdef int KEPT_ENTRIES = 2_000_000
# A pivot of the border must keep this share of its terms.
cdef double PIVOT_THRESHOLD = 1e-7
# New matrices keep the old units while no row or column has changed in size by this factor.
cdef double MOST_GROWTH = 1e4
# The curvature that a flat direction is given. Iterative refinement removes its effect.
cdef double PROXIMAL = 1e-9
# Each correction must be this much smaller than the last. A condition number that allows no such
# gain is left to the assembled factors.
cdef double CONTRACTION = 1e-3
# From this many changes on, one factorisation costs less than making them one by one.
cdef int MANY_CHANGES = 32
# A border with this many updates may have accumulated rounding error.
cdef int REFACTOR_AFTER = 100


cdef inline double times_row(const Matrix* K, int i, const double* u) noexcept nogil:
    cdef double even = 0.0, odd = 0.0
    cdef Py_ssize_t k, first = K.starts[i], last = K.starts[i + 1]
    for k in range(first, last - 1, 2):
        even += K.values[k] * u[K.columns[k]]
        odd += K.values[k + 1] * u[K.columns[k + 1]]
    return even + odd + (K.values[last - 1] * u[K.columns[last - 1]] if (last - first) & 1 else 0.0)


cdef void scatter_block(
    const Matrix* M, int first, const double* scale, bint mirror, int* ends, int* columns,
    double* values,
) noexcept nogil:
    """Put a block at row `first` of K, and its transpose too. Without arrays, only count."""
    cdef int i, j, k
    cdef double value
    for i in range(M.rows):
        for k in range(first_of(M, i), last_of(M, i)):
            j, value = column_of(M, k), value_of(M, i, k)
            if value == 0.0:
                continue
            if columns != NULL:
                value *= scale[first + i] * scale[j]
                columns[ends[first + i]], values[ends[first + i]] = j, value
                if mirror:
                    columns[ends[j]], values[ends[j]] = first + i, value
            ends[first + i] += 1
            ends[j] += mirror


@cython.final
@cython.auto_pickle(False)
cdef class FaceSystem(Factor):
    """`scale` has a power of two for each unknown, and `sequence` orders them for little fill."""

    # The unknowns are x, the multipliers and a fit's residuals, and each has a row of K.
    cdef int n
    cdef int constraints_end  # where the residuals begin
    cdef int order
    cdef int bounds_begin
    cdef signed char* members
    cdef Matrix K
    cdef double shift  # on the diagonal of P, once a face has had a flat direction
    cdef char* active
    cdef double work  # entries touched, which the caller may reset
    cdef int updates  # of the border, since the last factorisation
    cdef bint dropped  # whether the last `refresh` found constraints that depend on others
    cdef readonly bint too_costly  # whether the last factorisation was given up
    cdef bint stale  # whether `active` has changed in a way that needs new factors

    cdef SparseLU factors
    cdef char* factored
    # The constraints whose state differs from that in the factors.
    cdef int count, most
    cdef int* border
    cdef int* place  # of each constraint in the border, or -1
    cdef double* inverse  # of the Schur complement
    # Columns of the border, which stay after their constraint has left it.
    cdef double* columns
    cdef int slots, next_slot
    cdef int* slot  # of each constraint, or -1
    cdef int* owner  # of each slot, or -1
    cdef double* right
    cdef double* scaled
    cdef double* small  # these two have an entry for each member of the border
    cdef double* small_solved
    cdef Workspace space
    cdef object owners, entries, first_sizes
    cdef int first_entries

    def __cinit__(
        self, int n, int constraints, scale, sequence, double most_entries,
        double most_work = INFINITY,
    ):
        cdef int order = len(sequence)
        if not 0 < 2 * n <= n + constraints <= order:
            raise ValueError("the sizes do not fit the sequence")
        self.n, self.constraints_end, self.order = n, n + constraints, order
        self.bounds_begin = constraints
        self.factors = SparseLU(sequence, most_entries, DEPENDENT, most_work)
        self.slots = min(constraints, max(SMALLEST_BORDER, KEPT_ENTRIES // order)) + 1
        cdef Workspace* w = &self.space
        self.owners, self.scale = scale, view_vector(scale, order)
        self.columns = take_doubles(w, <size_t> self.slots * (order + 1))
        self.active, self.factored = <char*> take_zeros(w, order), <char*> take_zeros(w, order)
        self.members = <signed char*> take_zeros(w, constraints)
        self.place = <int*> take_zeros(w, order * sizeof(int))
        self.slot = <int*> take_zeros(w, order * sizeof(int))
        self.owner = <int*> take_zeros(w, self.slots * sizeof(int))
        self.border = <int*> take_zeros(w, LARGEST_BORDER * sizeof(int))
        self.right = <double*> take_zeros(w, order * sizeof(double))
        self.scaled = <double*> take_zeros(w, order * sizeof(double))
        self.small = <double*> take_zeros(w, LARGEST_BORDER * sizeof(double))
        self.small_solved = <double*> take_zeros(w, LARGEST_BORDER * sizeof(double))
        self.inverse = <double*> take_zeros(w, LARGEST_BORDER * LARGEST_BORDER * sizeof(double))
        memset(self.active, 1, n)
        memset(self.active + self.constraints_end, 1, order - self.constraints_end)
        self.stale = True

    def __dealloc__(self):
        free_workspace(&self.space)

    cdef int assemble(self, const Constraints* c, const Matrix* objective) except -1:
        """Load new matrices of the same shapes. Any pattern will do."""
        cdef int i, n = self.n, end = self.constraints_end, bounds = self.bounds_begin
        cdef bint is_fit = self.order > end
        if c.n != n or 2 * n + c.G.rows + c.A.rows != end or objective.cols != n:
            raise ValueError("the constraints have other shapes")
        if objective.rows != (self.order - end if is_fit else n):
            raise ValueError("the objective has another shape")
        starts = new_integers(self.order + 2)
        cdef int* ends = integers(starts) + 2
        cdef int* columns = NULL
        cdef double* values = NULL
        for filling in range(2):
            if not is_fit:
                scatter_block(objective, 0, self.scale, False, ends, columns, values)
            for i in range(n):
                if filling:
                    columns[ends[i]], columns[ends[bounds + i]] = bounds + i, i
                    values[ends[i]] = self.scale[i] * self.scale[bounds + i]
                    values[ends[bounds + i]] = values[ends[i]]
                ends[i], ends[bounds + i] = ends[i] + 1, ends[bounds + i] + 1
            scatter_block(&c.G, n, self.scale, True, ends, columns, values)
            scatter_block(&c.A, n + c.G.rows, self.scale, True, ends, columns, values)
            if is_fit:
                scatter_block(objective, end, self.scale, True, ends, columns, values)
            for i in range(end, self.order):
                if filling:
                    columns[ends[i]], values[ends[i]] = i, -self.scale[i] * self.scale[i]
                ends[i] += 1
            if not filling:
                for i in range(1, self.order):
                    ends[i] += ends[i - 1]
                entries = new_integers(ends[self.order - 1]), new_vector(ends[self.order - 1])
                columns, values, ends = integers(entries[0]), data(entries[1]), ends - 1
        self.K = Matrix(self.order, self.order, values, columns, integers(starts))
        self.entries, self.stale = (starts, entries), True

    cdef inline bint is_bound(self, int i) noexcept nogil:
        return self.bounds_begin <= i < self.constraints_end

    cdef bint suits_analysis(self):
        """Say whether the matrices are still like the first, which chose units and order."""
        cdef int i, j, k, n = self.n
        found = new_vector(self.order)
        # The largest entry of each row. A bound's place has that of its variable's column instead.
        cdef double* sizes = data(found)
        for i in range(self.order):
            for k in range(self.K.starts[i], self.K.starts[i + 1]):
                j = self.K.columns[k]
                if not (self.is_bound(i) or self.is_bound(j)) and (j < n or i < n):
                    j = i if j < n else self.bounds_begin + i
                    sizes[j] = max(sizes[j], fabs(self.K.values[k]))
        if self.first_sizes is None:
            self.first_sizes, self.first_entries = found, self.K.starts[self.order]
        cdef const double* first = data(self.first_sizes)
        for i in range(self.order):
            if sizes[i] and not 1.0 / MOST_GROWTH < sizes[i] / (first[i] or 1.0) < MOST_GROWTH:
                return False
        return self.K.starts[self.order] <= 2 * self.first_entries

    cdef bint refresh(self) noexcept nogil:
        """Factor the active set, less the dependent constraints. Say whether that succeeded."""
        cdef int i, dependent
        cdef bint flat
        self.dropped = False
        if not self.stale:
            return True
        while self.stale:
            memcpy(self.factored, self.active, self.order)
            dependent = self.factors.factor(&self.K, self.factored, self.shift, self.n)
            self.work, self.too_costly = self.work + self.factors.work, dependent < 0
            flat = False
            for i in range(self.order):
                if self.n <= i < self.constraints_end:
                    self.dropped |= self.active[i] != self.factored[i]
                    self.active[i] = self.factored[i]
                else:
                    flat |= not self.factored[i]
            if dependent < 0 or (flat and self.shift != 0.0):
                return False
            self.stale, self.shift = dependent > 0, PROXIMAL if flat else self.shift
        self.count = self.updates = self.next_slot = 0
        self.most = max(SMALLEST_BORDER, <int> (4 * self.factors.entries() / self.order))
        self.most = min(self.most, LARGEST_BORDER, self.slots - 1)
        memset(self.place, 0xFF, self.order * sizeof(int))
        memset(self.slot, 0xFF, self.order * sizeof(int))
        memset(self.owner, 0xFF, self.slots * sizeof(int))
        return True

    cdef void switch(self, int i) noexcept nogil:
        """Make a constraint active, or inactive. The system may be `stale` afterwards."""
        self.active[i], self.updates = not self.active[i], self.updates + 1
        if not self.stale:
            self.stale = not (self.append(i) if self.place[i] < 0 else self.remove(i))
            self.work += self.count * self.count

    cdef bint append(self, int i) noexcept nogil:
        cdef int j, k = self.count
        cdef double* coupling = self.small
        cdef double* solved = self.small_solved
        if k == self.most:
            return False
        cdef const double* column = self.column(i)
        cdef double pivot = self.border_row_dot(i, column), terms = column[self.order]
        for j in range(k):
            coupling[j] = self.border_row_dot(self.border[j], column)
        for j in range(k):
            solved[j] = linear.dot(self.inverse + j * self.most, coupling, k)
            pivot, terms = pivot - coupling[j] * solved[j], terms + fabs(coupling[j] * solved[j])
        if not (-pivot if self.factored[i] else pivot) > PIVOT_THRESHOLD * terms:
            return False
        for j in range(k):
            linear.add_scaled(solved[j] / pivot, solved, self.inverse + j * self.most, k)
            self.inverse[j * self.most + k] = self.inverse[k * self.most + j] = -solved[j] / pivot
        self.inverse[k * self.most + k] = 1.0 / pivot
        self.border[k], self.place[i], self.count = i, k, k + 1
        return True

    cdef bint remove(self, int i) noexcept nogil:
        cdef int j, k = self.place[i], last = self.count - 1, stride = self.most
        cdef double* row = self.small
        cdef double* inverse = self.inverse
        memcpy(row, inverse + k * stride, self.count * sizeof(double))
        cdef double terms = linear.norm(row, self.count)
        if not (-row[k] if self.factored[i] else row[k]) > PIVOT_THRESHOLD * terms:
            return False
        for j in range(self.count):
            linear.add_scaled(-row[j] / row[k], row, inverse + j * stride, self.count)
            inverse[j * stride + k] = inverse[j * stride + last]
        if k != last:
            memcpy(inverse + k * stride, inverse + last * stride, last * sizeof(double))
        self.border[k], self.count = self.border[last], last
        self.place[self.border[k]] = k
        self.place[i] = -1
        return True

    cdef const double* column(self, int i) noexcept nogil:
        """Return the factored system's solution for i's border column, then its largest entry."""
        cdef int j, k = self.slot[i]
        if k >= 0:
            return self.columns + <size_t> k * (self.order + 1)
        while k < 0 or (self.owner[k] >= 0 and self.place[self.owner[k]] >= 0):
            k, self.next_slot = self.next_slot, (self.next_slot + 1) % self.slots
        if self.owner[k] >= 0:
            self.slot[self.owner[k]] = -1
        self.slot[i], self.owner[k] = k, i
        cdef double* column = self.columns + <size_t> k * (self.order + 1)
        cdef double largest = 0.0
        memset(self.right, 0, self.order * sizeof(double))
        if self.factored[i]:
            self.right[i] = 1.0
        else:
            row_add(&self.K, i, 1.0, self.right)
        self.factors.solve(self.right, column)
        self.work += self.factors.entries()
        for j in range(self.order):
            largest = max(largest, fabs(column[j]))
        column[self.order] = largest
        return column

    cdef double border_row_dot(self, int i, const double* u) noexcept nogil:
        """A constraint that has left must have no multiplier, and one that has joined must hold."""
        return u[i] if self.factored[i] else times_row(&self.K, i, u)

    cdef void apply_border(self, const double* right, double* u) noexcept nogil:
        """Turn a solution of the factored system into one of the present. `right` may be NULL."""
        cdef int i, j, k = self.count
        cdef double* residuals = self.small
        cdef double* weights = self.small_solved
        for j in range(k):
            i = self.border[j]
            residuals[j] = self.border_row_dot(i, u)
            if right != NULL and not self.factored[i]:
                residuals[j] -= right[i]
        for j in range(k):
            weights[j] = linear.dot(self.inverse + j * self.most, residuals, k)
            linear.add_scaled_blas(-weights[j], self.column(self.border[j]), u, self.order)
        for j in range(k):
            u[self.border[j]] = 0.0 if self.factored[self.border[j]] else weights[j]
        self.work += 0.25 * k * self.order

    cdef void change_to(self, const signed char* face) noexcept nogil:
        cdef int i, joining, changes = 0, n = self.n
        for i in range(n, self.constraints_end):
            changes += (face[i - n] != 0) != self.active[i]
        self.stale |= changes >= MANY_CHANGES
        for joining in range(2 if changes else 0):  # removals first, to free the border
            for i in range(n, self.constraints_end):
                if (face[i - n] != 0) == joining and self.active[i] != joining:
                    self.switch(i)

    cdef int load(self, const Equations* e) except -1 nogil:
        cdef int k
        cdef double before = self.work
        self.stale |= self.updates >= REFACTOR_AFTER
        self.change_to(e.face)
        cdef bint loaded = self.refresh()
        self.cost_of_load = self.work - before
        if not loaded:
            return False
        self.held = self.members if self.dropped else e.face
        for k in range(self.constraints_end - self.n if self.dropped else 0):
            self.members[k] = e.face[k] * self.active[self.n + k]
        self.contraction = 1.0 if self.shift else CONTRACTION
        return True

    cdef int solve(self, const Equations* e, const double* right, double* step) except -1 nogil:
        cdef int i
        for i in range(self.order):
            self.scaled[i] = right[i] * self.scale[i]
        self.solve_scaled(self.scaled, step)
        for i in range(self.order):
            step[i] *= self.scale[i]
        return 0

    cdef void solve_scaled(self, const double* right, double* u) noexcept nogil:
        memcpy(self.right, right, self.order * sizeof(double))
        self.factors.solve(self.right, u)
        self.work += self.factors.entries()
        self.apply_border(right, u)

    cdef void solve_for_normal(self, int i, double* u) noexcept nogil:
        """Solve with the normal of an inactive constraint in place of −q, and nothing else."""
        if self.factored[i]:
            memset(u, 0, self.order * sizeof(double))
            u[i] = 1.0
        else:
            memcpy(u, self.column(i), self.order * sizeof(double))
        self.apply_border(NULL, u)

    cdef void residual(
        self, const double* right, const double* u, bint exact, double* out
    ) noexcept nogil:
        """Write right − Ku without the shift, if `exact` summed in twice the precision."""
        cdef int i
        for i in range(self.order):
            if not self.active[i]:
                out[i] = 0.0
            elif exact:
                out[i] = -exact_row_dot(&self.K, i, u, -right[i])
            else:
                out[i] = right[i] - times_row(&self.K, i, u)
        self.work += (4 if exact else 1) * self.K.starts[self.order]

    cdef double curvature(self, const double* u) noexcept nogil:
        """Return the objective's curvature along the x of a solution."""
        cdef double total = self.shift * linear.dot(u, u, self.n)
        cdef int i, k
        for i in range(self.n if self.order == self.constraints_end else 0):
            k = self.K.starts[i]
            while self.K.columns[k] < self.n:  # the variable's bound ends this part of the row
                total, k = total + u[i] * self.K.values[k] * u[self.K.columns[k]], k + 1
        for i in range(self.constraints_end, self.order):
            total += (u[i] * self.scale[i]) * (u[i] * self.scale[i])
        return total
