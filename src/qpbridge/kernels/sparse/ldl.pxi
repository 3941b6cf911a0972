"""LDL' factors of a sparse symmetric matrix that needs no pivoting, as a quasi-definite one.

The rows of L are found one by one along the elimination tree (Liu). Where the last columns fill up,
their Schur complement is factored as a dense matrix. The work is known before it is done, and can
be stopped.
"""

from libc.math cimport INFINITY, copysign, fabs
from libc.string cimport memcmp, memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dtrsm

# Dense blocks have this many columns, and their arithmetic is this many times as fast.
cdef int PANEL = 48
cdef double DENSE_SPEEDUP = 10.0


cdef inline double regularised_pivot(double pivot, double diagonal, double least) noexcept nogil:
    """In a quasi-definite matrix, only rounding takes a pivot to `least` or to the other sign."""
    return copysign(least, diagonal) if least and copysign(1.0, diagonal) * pivot < least else pivot


cdef int factor_dense(
    double* S, int order, double* pivots, double* work, double least, double deadline
) except -1 nogil:
    """Overwrite the lower triangle of a row-major matrix by L. `work` has a panel's entries.

    `pivots` come with the signs that they should have.
    """
    cdef int i, j, k, first = 0, width, rest, height, count
    cdef double one = 1.0, minus = -1.0, value
    cdef double* row
    cdef double* corner
    while first < order:
        width, corner = min(PANEL, order - first), S + <size_t> first * order + first
        for i in range(width):
            row = corner + <size_t> i * order
            for j in range(i):
                work[j] = row[j] - linear.dot(work, corner + <size_t> j * order, j)
                row[j] = work[j] / pivots[first + j]
            value = regularised_pivot(row[i] - linear.dot(work, row, i), pivots[first + i], least)
            if not 0.0 < fabs(value) < INFINITY:
                return False
            pivots[first + i], row[i] = value, 1.0
        rest, row = order - first - width, corner + <size_t> width * order
        if rest:  # BLAS reads each matrix as its transpose
            dtrsm(b"L", b"U", b"T", b"U", &width, &rest, &one, corner, &order, row, &order)
        for i in range(rest):
            for j in range(width):
                work[i * width + j] = row[<size_t> i * order + j]
                row[<size_t> i * order + j] /= pivots[first + j]
        for k in range((rest + 2 * PANEL - 1) // (2 * PANEL)):
            i = 2 * PANEL * k
            height = min(2 * PANEL, rest - i)
            count, corner = i + height, row + <size_t> i * order
            dgemm(
                b"T", b"N", &count, &height, &width, &minus, work, &width, corner, &order, &one,
                corner + width, &order,
            )
        first += width
        if rest and must_stop(deadline):
            return False
    return True


cdef struct RowWork:
    double* row
    int* seen
    int* reached
    int* filled


@cython.final
@cython.auto_pickle(False)
cdef class SparseLDL:
    """Factors matrices with the pattern of the one given. Only lower triangles are read.

    A row with `dense_from` entries comes last, where it costs the ordering no time. The analysis
    stops at `most_flops` or the deadline. Then `flops` is infinite, and nothing can be factored.
    """

    cdef readonly object sequence, pivots
    cdef readonly double flops, entries  # as if all of L were sparse
    cdef readonly int dense_order
    cdef object owners
    cdef Workspace space
    cdef Matrix pattern
    cdef int order, split  # the columns from `split` on are dense
    # The lower triangle in the order of elimination: its rows, and where their values come from.
    cdef int* row_starts
    cdef int* row_columns
    cdef int* source
    cdef int* parent
    cdef int* counts
    # L by columns, and the dense block.
    cdef Py_ssize_t* starts
    cdef int* rows
    cdef double* values
    cdef double* block

    def __cinit__(
        self, matrix, double dense_from, double most_flops=INFINITY, double deadline=INFINITY
    ):
        view_matrix(matrix, &self.pattern)
        if self.pattern.starts == NULL or self.pattern.rows != self.pattern.cols:
            raise TypeError("the matrix must be sparse and square")
        cdef Py_ssize_t n = self.pattern.rows, entries = self.pattern.starts[n]
        self.order, self.sequence, self.pivots = n, new_integers(n), new_vector(n)
        cdef Workspace* w = &self.space
        scratch, self.owners = new_integers(n), matrix
        self.row_starts = <int*> take_zeros(w, (n + 2) * sizeof(int))
        self.parent, self.counts = take_integers(w, n), <int*> take_zeros(w, n * sizeof(int))
        self.row_columns, self.source = take_integers(w, entries), take_integers(w, entries)
        cdef int* sequence = integers(self.sequence)
        cdef int* spare = integers(scratch)
        with nogil:
            self.flops = INFINITY
            if banded_order(&self.pattern, sequence, spare, self.parent) or minimum_degree(
                &self.pattern, dense_from, sequence, most_flops, deadline
            ):
                self.permute(sequence, spare)
                self.count_columns(spare, most_flops, deadline)

    def __dealloc__(self):
        free_workspace(&self.space)

    cdef void permute(self, const int* sequence, int* place) noexcept nogil:
        cdef const Matrix* K = &self.pattern
        cdef int i, k, row, filled
        for i in range(self.order):
            place[sequence[i]] = i
        for i in range(self.order):
            for k in range(K.starts[i], K.starts[i + 1]):
                self.row_starts[max(place[i], place[K.columns[k]]) + 2] += K.columns[k] <= i
        for i in range(self.order):
            self.row_starts[i + 2] += self.row_starts[i + 1]
        for i in range(self.order):
            for k in range(K.starts[i], K.starts[i + 1]):
                if K.columns[k] <= i:
                    row = max(place[i], place[K.columns[k]])
                    filled = self.row_starts[row + 1]
                    self.row_columns[filled] = min(place[i], place[K.columns[k]])
                    self.source[filled], self.row_starts[row + 1] = k, filled + 1

    cdef int count_columns(self, int* seen, double most_flops, double deadline) except -1 nogil:
        """Find the elimination tree, the entries in each column of L, and the best `split`."""
        cdef int i, j, k
        cdef double saved, most = 0.0
        cdef long long flops = 0, visited = 0
        for i in range(self.order):
            self.parent[i], seen[i] = -1, i
            for k in range(self.row_starts[i], self.row_starts[i + 1]):
                j = self.row_columns[k]
                while seen[j] != i:
                    flops, visited = flops + 2 * self.counts[j] + 1, visited + 1
                    seen[j], self.counts[j] = i, self.counts[j] + 1
                    if self.parent[j] < 0:
                        self.parent[j] = i
                    j = self.parent[j]
            if flops > most_flops or (visited > WORK_BETWEEN_POLLS and must_stop(deadline)):
                return 0
            visited *= visited <= WORK_BETWEEN_POLLS
        self.flops = 0.0
        for i in range(1, self.order + 1):
            self.entries += self.counts[self.order - i]
            self.flops += <double> self.counts[self.order - i] * self.counts[self.order - i]
            saved = self.flops - <double> i * i * (PANEL + i / 3.0) / DENSE_SPEEDUP
            if saved > most and i >= PANEL:
                self.dense_order, most = i, saved
        self.split = self.order - self.dense_order
        return 0

    def fits(self, matrix):
        """Say whether a matrix has the pattern that was analysed."""
        cdef Matrix K
        view_matrix(matrix, &K)
        cdef size_t n = self.order
        return (
            K.starts != NULL and K.rows == K.cols == self.order
            and memcmp(K.starts, self.pattern.starts, (n + 1) * sizeof(int)) == 0
            and memcmp(K.columns, self.pattern.columns, K.starts[n] * sizeof(int)) == 0
        )

    def factor(self, matrix, double deadline=INFINITY, shifts=None, double least=0.0):
        """Factor. Return False at a zero pivot or the deadline. `shifts` add to the diagonal.

        A quasi-definite matrix may name the `least` size of a pivot.
        """
        if not self.fits(matrix):
            raise TypeError("the matrix has another pattern")
        if self.flops == INFINITY:
            return False
        cdef Matrix K
        cdef size_t n = self.order, dense = self.dense_order, entries = 0
        cdef int j, done
        view_matrix(matrix, &K)
        if self.starts == NULL:
            for j in range(self.split):
                entries += self.counts[j]
            self.block = <double*> take_zeros(&self.space, dense * dense * sizeof(double))
            self.values = take_doubles(&self.space, entries)
            self.rows = take_integers(&self.space, entries)
            self.starts = <Py_ssize_t*> take_zeros(
                &self.space, (self.split + 1) * sizeof(Py_ssize_t)
            )
            for j in range(self.split):
                self.starts[j + 1] = self.starts[j] + self.counts[j]
        vectors = new_vector(n), new_vector(PANEL * dense)
        numbers = new_integers(n), new_integers(n), new_integers(n)
        cdef double* panel = data(vectors[1])
        cdef RowWork work = RowWork(
            data(vectors[0]), integers(numbers[0]), integers(numbers[1]), integers(numbers[2])
        )
        cdef double* pivots = data(self.pivots)
        cdef const double* shift = NULL if shifts is None else view_vector(shifts, n)
        for j in range(self.order):
            pivots[j] = 0.0 if shift == NULL else shift[integers(self.sequence)[j]]
        with nogil:
            done = self.factor_rows(K.values, pivots, work, least, deadline) and factor_dense(
                self.block, self.dense_order, pivots + self.split, panel, least, deadline
            )
        return done != 0

    cdef int factor_rows(
        self, const double* given, double* pivots, RowWork scratch, double least, double deadline
    ) except -1 nogil:
        """Find the sparse columns, and leave the Schur complement in `block`."""
        cdef int i, j, k, top, depth, order = self.order, split = self.split
        cdef double* row = scratch.row
        cdef int* seen = scratch.seen
        cdef int* reached = scratch.reached
        cdef int* filled = scratch.filled
        cdef const int* rows = self.rows
        cdef const double* values = self.values
        cdef Py_ssize_t p, end
        cdef double entry, multiplier, work = 0.0
        for i in range(order):
            top, seen[i], row[i] = order, i, pivots[i]
            for k in range(self.row_starts[i], self.row_starts[i + 1]):
                j, depth = self.row_columns[k], 0
                row[j] += given[self.source[k]]
                while j < split and seen[j] != i:
                    reached[depth], seen[j], depth = j, i, depth + 1
                    j = self.parent[j]
                while depth:
                    depth, top = depth - 1, top - 1
                    reached[top] = reached[depth]
            pivots[i] = row[i]
            for k in range(top, order):
                j = reached[k]
                entry, row[j], end = row[j], 0.0, self.starts[j] + filled[j]
                for p in range(self.starts[j], end):
                    row[rows[p]] -= values[p] * entry
                multiplier, work = entry / pivots[j], work + filled[j]
                self.rows[end], self.values[end], filled[j] = i, multiplier, filled[j] + 1
                row[i] -= multiplier * entry
            if i >= split:
                depth = i - split + 1
                p = <Py_ssize_t> (i - split) * (order - split)
                memcpy(self.block + p, row + split, depth * sizeof(double))
                memset(row + split, 0, depth * sizeof(double))
            else:
                pivots[i], row[i] = regularised_pivot(row[i], pivots[i], least), 0.0
                if not 0.0 < fabs(pivots[i]) < INFINITY:
                    return False
            if work > WORK_BETWEEN_POLLS:
                if must_stop(deadline):
                    return False
                work = 0.0
        return True

    def solve(self, right):
        if self.starts == NULL:
            raise ValueError("nothing has been factored")
        cdef const double* b = view_vector(right, self.order)
        result, scratch = new_vector(self.order), new_vector(self.order)
        cdef double* x = data(scratch)
        cdef double* out = data(result)
        cdef const double* pivots = data(self.pivots)
        cdef const int* sequence = integers(self.sequence)
        cdef const int* rows = self.rows
        cdef const double* values = self.values
        cdef int j, dense = self.dense_order
        cdef Py_ssize_t p
        cdef double entry, least
        with nogil:
            for j in range(self.order):
                x[j] = b[sequence[j]]
            least = NEGLIGIBLE * largest_of(x, self.order)
            for j in range(self.split):
                entry = x[j] = 0.0 if fabs(x[j]) < least else x[j]
                for p in range(self.starts[j], self.starts[j + 1]):
                    x[rows[p]] -= values[p] * entry
            linear.solve_triangle(self.block, dense, dense, False, False, x + self.split)
            for j in range(self.order):
                x[j] /= pivots[j]
            linear.solve_triangle(self.block, dense, dense, False, True, x + self.split)
            for j in reversed(range(self.split)):
                entry = x[j]
                for p in range(self.starts[j], self.starts[j + 1]):
                    entry -= values[p] * x[rows[p]]
                x[j] = 0.0 if fabs(entry) < least else entry
            for j in range(self.order):
                out[sequence[j]] = x[j]
        return result

    def factors(self):
        """Return L's columns without the diagonal, the last ones as a dense unit triangle."""
        if self.starts == NULL:
            raise ValueError("nothing has been factored")
        cdef Py_ssize_t j, entries = self.starts[self.split], dense = self.dense_order
        rows, starts = new_integers(entries), new_integers(self.split + 1)
        memcpy(integers(rows), self.rows, entries * sizeof(int))
        for j in range(self.split + 1):
            integers(starts)[j] = self.starts[j]
        block = new_matrix(dense, dense)
        for j in range(dense):
            memcpy(data(block) + j * dense, self.block + j * dense, (j + 1) * sizeof(double))
        return (vector_of(self.values, entries), rows, starts), block
