"""LU factors of some rows and columns of a sparse symmetric matrix, which may be indefinite.

The method is Gilbert and Peierls's, column by column, with Eisenstat and Liu's pruning. Pivoting
makes regularisation unnecessary, so nearly dependent constraints cost no extra refinement. The
order of the columns is given once, and serves any values and any choice of rows.
"""

from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, fabs
from libc.stdlib cimport free, realloc
from libc.string cimport memset


# Threshold partial pivoting: of the entries with this share of a column's largest, the one that
# comes first in the order is the pivot. That keeps dense rows for last.
cdef double PIVOT_SHARE = 0.1
# A solution that decays along a chain is cut off at this share of the right side, long before it
# reaches the subnormal numbers, on which arithmetic is a hundred times slower.
cdef double NEGLIGIBLE = 1e-60
# Entries touched between polls of Ctrl-C and the deadline.
cdef double WORK_BETWEEN_POLLS = 2e7


cdef struct Triangle:
    # By columns, one for each step, without the diagonal. Rows have their numbers in the matrix.
    int* starts
    int* rows
    double* values
    size_t capacity


cdef bint grow_triangle(Triangle* T, size_t entries, size_t most) noexcept nogil:
    if entries <= T.capacity:
        return True
    cdef size_t capacity = min(2 * entries, most)
    cdef void* moved = realloc(T.rows, capacity * sizeof(int)) if entries <= most else NULL
    if moved == NULL:
        return False
    T.rows, moved = <int*> moved, realloc(T.values, capacity * sizeof(double))
    if moved != NULL:
        T.values, T.capacity = <double*> moved, capacity
    return moved != NULL


cdef inline void subtract(const Triangle* T, int step, double weight, double* out) noexcept nogil:
    cdef const int* rows = T.rows
    cdef const double* values = T.values
    cdef Py_ssize_t k
    for k in range(T.starts[step], T.starts[step + 1]):
        out[rows[k]] -= weight * values[k]


@cython.final
@cython.auto_pickle(False)
cdef class SparseLU:
    """`sequence` is a permutation that reduces fill. Each factor may hold `most_entries`.

    A factorisation that touches more than `most_work` entries is given up, also at the deadline.
    """

    cdef int order
    cdef int steps  # the columns that got a pivot
    cdef size_t most_entries
    cdef double dependent, most_work, deadline
    cdef readonly double work  # of the last factorisation, in entries touched
    cdef Triangle L, U
    cdef const int* sequence
    cdef int* priority  # each row's place in the sequence
    cdef int* pivot_row
    cdef int* pivot_column
    cdef double* reciprocal
    cdef int* step_of  # each row, or -1
    cdef int* searched  # where the search of each column of L may end, or -1 until it is pruned
    cdef int* seen
    cdef int* stack
    cdef int* resume
    cdef int* reached
    cdef int* candidates
    cdef double* column
    cdef object owners

    def __cinit__(
        self, sequence, double most_entries, double dependent = DEPENDENT,
        double most_work = INFINITY, double deadline = INFINITY,
    ):
        cdef int k, order = len(sequence)
        arrays = [new_integers(order + (k < 2)) for k in range(12)]
        vectors = new_vector(order), new_vector(order)
        self.owners, self.order = (sequence, arrays, vectors), order
        self.most_entries, self.dependent = <size_t> min(most_entries, INT_MAX), dependent
        self.sequence, self.most_work = view_integers(sequence, order), most_work
        self.deadline = deadline
        self.L.starts, self.U.starts = integers(arrays[0]), integers(arrays[1])
        self.priority, self.step_of = integers(arrays[2]), integers(arrays[3])
        self.pivot_row, self.pivot_column = integers(arrays[4]), integers(arrays[5])
        self.searched, self.seen = integers(arrays[6]), integers(arrays[7])
        self.stack, self.resume = integers(arrays[8]), integers(arrays[9])
        self.reached, self.candidates = integers(arrays[10]), integers(arrays[11])
        self.reciprocal, self.column = data(vectors[0]), data(vectors[1])
        for k in range(order):
            if not 0 <= self.sequence[k] < order or self.priority[self.sequence[k]]:
                raise ValueError("the sequence is no permutation")
            self.priority[self.sequence[k]] = k + 1

    def __dealloc__(self):
        free(self.L.rows)
        free(self.L.values)
        free(self.U.rows)
        free(self.U.values)

    def factor_independent(self, matrix):
        """Factor a largest nonsingular principal part of a sparse matrix, and return its mask.

        None means that the factors would be too large, or too much work.
        """
        cdef Matrix K
        view_matrix(matrix, &K)
        if K.starts == NULL or not K.rows == K.cols == self.order:
            raise TypeError("the matrix does not fit the sequence")
        mask = new_signs(self.order)
        cdef char* chosen = <char*> memset(view_signs(mask, self.order), 1, self.order)
        cdef int dependent = 1
        cdef double total = 0.0
        while dependent > 0 and total <= self.most_work:
            with nogil:
                dependent = self.factor(&K, chosen, 0.0, 0)
            total += self.work
        self.work = total
        return None if dependent else mask.view(bool)

    def solved(self, right):
        result, copy = new_vector(self.order), right.copy()
        self.solve(<double*> view_vector(copy, self.order), data(result))
        return result

    cdef int factor(self, const Matrix* K, char* chosen, double shift, int shifted) except -2 nogil:
        """Factor the chosen rows and columns, with `shift` on the first `shifted` of the diagonal.

        Return the number of dependent columns, which are no longer chosen. Unless that is 0, the
        factors are of no use. -1 means that they would be too large.
        """
        cdef int place, j, k, row, top, count, found, dependent = 0
        cdef double last_poll = 0.0
        memset(self.step_of, 0xFF, self.order * sizeof(int))
        memset(self.seen, 0xFF, self.order * sizeof(int))
        memset(self.column, 0, self.order * sizeof(double))
        self.steps, self.work = 0, 0.0
        for place in range(self.order):
            j = self.sequence[place]
            if not chosen[j]:
                continue
            top, count = self.order, 0
            for k in range(K.starts[j], K.starts[j + 1]):
                row = K.columns[k]
                if chosen[row]:
                    self.column[row] = K.values[k]
                    count = self.search(row, j, &top, count)
            if j < shifted and shift != 0.0:
                self.column[j] += shift
                count = self.search(j, j, &top, count)
            found = self.eliminate(j, top, count)
            if found < 0 or self.work > self.most_work:
                return -1
            if self.deadline < INFINITY and self.work > last_poll + WORK_BETWEEN_POLLS:
                if must_stop(self.deadline):
                    return -1
                last_poll = self.work
            if not found:
                chosen[j], dependent = 2, dependent + 1  # its row still takes part
        for j in range(self.order if dependent else 0):
            chosen[j] &= 1
        return dependent

    cdef int search(self, int row, int stamp, int* top, int count) noexcept nogil:
        """Find the rows that an entry fills, depth first. Return the count of `candidates`.

        Those are not yet pivot rows. The others go to `reached` from `top`, in topological order.
        """
        cdef int* seen = self.seen
        cdef const int* step_of = self.step_of
        cdef const int* rows = self.L.rows
        cdef int k, last, step, depth = 0
        if seen[row] == stamp:
            return count
        seen[row] = stamp
        if step_of[row] < 0:
            self.candidates[count] = row
            return count + 1
        self.stack[0], self.resume[0] = step_of[row], self.L.starts[step_of[row]]
        while depth >= 0:
            step, k = self.stack[depth], self.resume[depth]
            last = self.L.starts[step + 1] if self.searched[step] < 0 else self.searched[step]
            while k < last:
                row, k = rows[k], k + 1
                if seen[row] != stamp:
                    seen[row] = stamp
                    if step_of[row] >= 0:
                        self.resume[depth], depth = k, depth + 1
                        self.stack[depth] = step_of[row]
                        self.resume[depth] = self.L.starts[step_of[row]]
                        break
                    self.candidates[count], count = row, count + 1
            else:
                top[0], depth = top[0] - 1, depth - 1
                self.reached[top[0]] = step
        return count

    cdef int eliminate(self, int j, int top, int count) noexcept nogil:
        """Move `column` into each factor. Say whether it had a pivot."""
        cdef int k, row, step, pivot = -1, now = self.steps
        cdef int in_L = self.L.starts[now], in_U = self.U.starts[now]
        cdef double value, largest = 0.0, size = 1.0
        cdef double* column = self.column
        if not (
            grow_triangle(&self.L, <size_t> in_L + count, self.most_entries)
            and grow_triangle(&self.U, <size_t> in_U + self.order - top, self.most_entries)
        ):
            return -1
        for k in range(top, self.order):
            step = self.reached[k]
            row = self.pivot_row[step]
            value, column[row] = column[row], 0.0
            if fabs(value) > NEGLIGIBLE:
                subtract(&self.L, step, value, column)
                self.U.rows[in_U], self.U.values[in_U], in_U = row, value, in_U + 1
                size = max(size, fabs(value))
            self.work += 8 + self.L.starts[step + 1] - self.L.starts[step]
        for k in range(count):
            largest = max(largest, fabs(column[self.candidates[k]]))
        for k in range(count if largest > self.dependent * size else 0):
            row = self.candidates[k]
            if fabs(column[row]) >= PIVOT_SHARE * largest:
                if pivot < 0 or self.priority[row] < self.priority[pivot]:
                    pivot = row
        value = 1.0 / column[pivot] if pivot >= 0 else 0.0
        for k in range(count):
            row = self.candidates[k]
            if row != pivot:
                self.L.rows[in_L], self.L.values[in_L], in_L = row, value * column[row], in_L + 1
            column[row] = 0.0
        if pivot < 0:
            return False
        self.pivot_row[now], self.pivot_column[now], self.reciprocal[now] = pivot, j, value
        self.step_of[pivot], self.searched[now], self.steps = now, -1, now + 1
        self.L.starts[now + 1], self.U.starts[now + 1] = in_L, in_U
        self.prune(top, pivot)
        return True

    cdef void prune(self, int top, int pivot) noexcept nogil:
        """A column of L that holds the new pivot's row reaches its unpivoted rows through it."""
        cdef int* rows = self.L.rows
        cdef double* values = self.L.values
        cdef int place, k, step, first, last
        for place in range(top, self.order):
            step = self.reached[place]
            if self.searched[step] >= 0:
                continue
            first, last = self.L.starts[step], self.L.starts[step + 1]
            for k in range(first, last):
                if rows[k] == pivot:
                    break
            else:
                continue
            while first < last:
                if self.step_of[rows[first]] >= 0:
                    first += 1
                else:
                    last -= 1
                    rows[first], rows[last] = rows[last], rows[first]
                    values[first], values[last] = values[last], values[first]
            self.searched[step] = last

    cdef void solve(self, double* right, double* out) noexcept nogil:
        """Overwrite `right`, and write the solution with zeros for what was not chosen."""
        cdef double value, least = 0.0
        cdef int step
        memset(out, 0, self.order * sizeof(double))
        for step in range(self.steps):
            value = right[self.pivot_row[step]]
            least = max(least, NEGLIGIBLE * fabs(value))
            if fabs(value) > least:
                subtract(&self.L, step, value, right)
        for step in reversed(range(self.steps)):
            value = right[self.pivot_row[step]] * self.reciprocal[step]
            if not fabs(value) <= least:
                out[self.pivot_column[step]] = value
                subtract(&self.U, step, value, right)

    cdef double entries(self) noexcept nogil:
        return 4.0 * self.steps + self.L.starts[self.steps] + self.U.starts[self.steps]
