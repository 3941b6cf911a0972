"""One pass over a problem's data, for what the planner needs to know of it."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

# One inactive bound of this size can stall an interior-point method.
HUGE = 1e9
cdef double huge = HUGE

# The backends' own equilibration corrects factors up to about this.
cdef double WELL_SCALED = 1e5

# Below this order, even a full factor is too small to decide between backends.
cdef int FILL_MATTERS_FROM = 500
# An ordering puts nodes with this many times the median number of neighbours last, at little cost.
cdef int DENSE_DEGREE = 10


cdef struct Counts:
    # As in `Traits`.
    long long variables, residuals, inequalities, lower_limits, two_sided, fixed_rows, equalities
    long long bounded, bounds, lower_bounds, nonnegative, fixed_variables, cones, cone_rows
    long long longest_cone, idle_rows, free_rows
    long long objective_entries, hessian_entries, constraint_entries, separator
    bint crossed, huge_limits, badly_scaled, large_cost, sparse


cdef inline bint is_extreme(double size) noexcept nogil:
    return size > WELL_SCALED or 0.0 < size < 1.0 / WELL_SCALED


cdef inline int scan_row(const Matrix* M, int i, double* squares, double* size) noexcept nogil:
    """Add a row's squares to those of the columns. Return its nonzeros, and its norm in `size`."""
    cdef Py_ssize_t j
    cdef const double* row
    cdef double total = 0.0
    if M.starts != NULL:
        for j in range(M.starts[i], M.starts[i + 1]):
            squares[M.columns[j]] += M.values[j] * M.values[j]
            total += M.values[j] * M.values[j]
    else:
        row = dense_row(M, i)
        for j in range(M.cols):
            squares[j] += row[j] * row[j]
        total = linear.dot(row, row, M.cols)
    size[0] = sqrt(total)
    return row_count(M, i)


cdef inline void scan_bounds(Counts* t, double lower, double upper, double* largest) noexcept nogil:
    t.crossed |= lower > upper or lower == INFINITY or upper == -INFINITY
    t.huge_limits |= huge <= upper < INFINITY or huge <= -lower < INFINITY
    largest[0] = max(largest[0], fabs(lower) if fabs(lower) < huge else 0.0)
    largest[0] = max(largest[0], fabs(upper) if fabs(upper) < huge else 0.0)


def scan_problem(problem, objective, long long separator):
    """Return the counts as bytes, which are a cheap cache key. A known `separator` is not −1."""
    return scan(problem, objective, problem.q, None, None, separator)


def scan_fit(problem, objective, gram, long long separator):
    """The same for an LSQ, whose C'C may be known. ‖d‖ and the column norms bound |C'd|."""
    cdef Matrix C, H
    cdef int i
    cdef double size
    view_matrix(objective, &C)
    diagonal, slope = new_vector(C.cols), new_vector(C.cols)
    for i in range(C.rows if gram is None else 0):
        scan_row(&C, i, data(diagonal), &size)
    if gram is not None:
        view_matrix(gram, &H)
        for i in range(min(C.cols, H.rows)):
            data(diagonal)[i] = diagonal_entry(&H, i)
    size = linear.norm(view_vector(problem.target, C.rows), C.rows)
    for i in range(C.cols):
        data(slope)[i] = size * sqrt(data(diagonal)[i])
    return scan(problem, objective, slope, diagonal, gram, separator)


cdef bytes scan(problem, objective, slope, curvature, gram, long long known):
    cdef Constraints c
    cdef Matrix O, K
    cdef Counts t
    view_constraints(problem, &c)
    view_matrix(objective, &O)
    view_matrix(problem.cones.matrix, &K)
    cdef int i, count, n = c.n
    cdef const double* q = view_vector(slope, n)
    cdef const double* diagonal = NULL if curvature is None else view_vector(curvature, n)
    cdef double size, products = 0.0, largest_bound = 0.0, largest_slope = 0.0, max_curvature = 0.0
    cdef bint has_lower, has_upper
    memset(&t, 0, sizeof(Counts))
    t.variables, t.inequalities, t.equalities, t.cone_rows = n, c.G.rows, c.A.rows, K.rows
    t.cones, t.residuals = len(problem.cones.sizes), 0 if diagonal == NULL else O.rows
    cdef const int* sizes = view_integers(problem.cones.sizes, t.cones) if t.cones else NULL
    for i in range(t.cones):
        t.longest_cone = max(t.longest_cone, sizes[i])
    cdef double* squares = <double*> allocate(n * sizeof(double))
    memset(squares, 0, n * sizeof(double))

    for i in range(O.rows):
        count = row_count(&O, i)
        t.objective_entries += count
        products += <double> count * count
    products = min(products, 1.0 * n * n)
    if gram is not None and not cnp.PyArray_Check(gram):
        products = len(gram.data)
    t.hessian_entries = t.objective_entries if diagonal == NULL else <long long> products
    for i in range(c.G.rows):
        count = scan_row(&c.G, i, squares, &size)
        has_lower, has_upper = fabs(c.h_lower[i]) < INFINITY, fabs(c.h[i]) < INFINITY
        t.constraint_entries += count
        t.badly_scaled |= is_extreme(size) or (count and size == 0.0)
        t.idle_rows += count == 0 or not (has_lower or has_upper)
        t.free_rows += not (has_lower or has_upper)
        t.lower_limits += has_lower
        t.two_sided += has_lower and has_upper
        t.fixed_rows += has_upper and c.h_lower[i] == c.h[i]
        scan_bounds(&t, c.h_lower[i], c.h[i], &largest_bound)
    for i in range(c.A.rows):
        count = scan_row(&c.A, i, squares, &size)
        t.constraint_entries += count
        t.badly_scaled |= is_extreme(size) or (count and size == 0.0)
        t.idle_rows += count == 0
        largest_bound = max(largest_bound, fabs(c.b[i]) if fabs(c.b[i]) < huge else 0.0)
    for i in range(K.rows):
        t.constraint_entries += scan_row(&K, i, squares, &size)
    for i in range(n):
        has_lower, has_upper = fabs(c.lb[i]) < INFINITY, fabs(c.ub[i]) < INFINITY
        t.bounded += has_lower or has_upper
        t.bounds += has_lower + has_upper
        t.lower_bounds += has_lower
        t.nonnegative += c.lb[i] == 0.0
        t.fixed_variables += has_upper and c.lb[i] == c.ub[i]
        scan_bounds(&t, c.lb[i], c.ub[i], &largest_bound)
        size = fabs(diagonal_entry(&O, i) if diagonal == NULL else diagonal[i])
        t.badly_scaled |= is_extreme(sqrt(size + squares[i]))
        max_curvature, largest_slope = max(max_curvature, size), max(largest_slope, fabs(q[i]))
    free(squares)
    t.badly_scaled |= is_extreme(min(max_curvature, 1.0)) or is_extreme(min(largest_slope, 1.0))
    t.badly_scaled |= is_extreme(min(largest_bound, 1.0))
    t.large_cost = not t.badly_scaled and WELL_SCALED < max(max_curvature, largest_slope)
    t.badly_scaled |= t.large_cost
    cdef Matrix[4] blocks = [O, c.G, c.A, K]
    for i in range(4):
        t.sparse |= blocks[i].starts != NULL and blocks[i].starts[blocks[i].rows] > 0
    if t.sparse and n + t.residuals + c.G.rows + c.A.rows + K.rows >= FILL_MATTERS_FROM:
        t.separator = known if known >= 0 else min(
            find_separator(blocks, diagonal == NULL, t.objective_entries + t.constraint_entries),
            n + c.G.rows + c.A.rows + K.rows,
        )
    return PyBytes_FromStringAndSize(<char*> &t, sizeof(Counts))


def bound_pattern(problem):
    """Return a byte for each row of G and each variable: which bounds are finite, equal or 0."""
    cdef Py_ssize_t i, m = len(problem.h), n = len(problem.lb)
    cdef const double* lower = view_vector(problem.h_lower, m)
    cdef const double* upper = view_vector(problem.h, m)
    pattern = PyBytes_FromStringAndSize(NULL, m + n)
    cdef char* out = pattern
    for i in range(m):
        out[i] = kind_of(lower[i], upper[i])
    lower, upper = view_vector(problem.lb, n), view_vector(problem.ub, n)
    for i in range(n):
        out[m + i] = kind_of(lower[i], upper[i]) + 8 * (lower[i] == 0.0)
    return pattern


cdef inline char kind_of(double lower, double upper) noexcept nogil:
    cdef char crossed = 16 * (lower > upper or lower == INFINITY or upper == -INFINITY)
    return (fabs(lower) < INFINITY) + 2 * (fabs(upper) < INFINITY) + 4 * (lower == upper) + crossed


def scanned_fields(bytes key):
    """Return what `scan` found, by name."""
    cdef Counts t
    if len(key) != sizeof(Counts):
        raise ValueError("not a result of scan")
    memcpy(&t, <char*> key, sizeof(Counts))
    return t


def cone_shapes(problem):
    """Count the cones that may be linear or an epigraph, and those whose head may be a slack."""
    cdef Matrix M
    cones = problem.cones
    view_matrix(cones.matrix, &M)
    cdef int i, j, k, first, last = 0, count = len(cones.sizes), special = 0, slacks = 0
    cdef const int* sizes = view_integers(cones.sizes, count)
    cdef const double* q = view_vector(problem.q, M.cols)
    cdef const double* offset = view_vector(cones.offset, M.rows)
    cdef int in_head, in_tail
    cdef bint has_cost
    cdef Matrix A
    view_matrix(problem.A, &A)
    in_rows, uses = new_vector(M.cols), new_integers(M.cols)
    cdef const double* lb = view_vector(problem.lb, M.cols)
    cdef int costs = 0, lone = -1
    for j in range(M.cols):
        costs += q[j] != 0.0
    for i in range(M.rows):
        for j in range(first_of(&M, i), last_of(&M, i)):
            integers(uses)[column_of(&M, j)] += value_of(&M, i, j) != 0.0
    for i in range(A.rows):
        row_add_abs(&A, i, 1.0, data(in_rows))
    for k in range(count):
        first, last, in_tail = last, last + sizes[k], 0
        in_head = row_count(&M, first)
        for j in range(first_of(&M, first), last_of(&M, first)):
            lone = column_of(&M, j) if value_of(&M, first, j) != 0.0 else lone
        has_cost = in_head == 1 and q[lone] > 0.0
        for i in range(first + 1, last):
            in_tail += row_count(&M, i)
        special += (
            sizes[k] <= 2
            or in_tail == 0
            or (has_cost and lb[lone] == -INFINITY and (costs == 1 or integers(uses)[lone] == 2))
            or (in_head == 0 and offset[first] == 0.0)
        )
        slacks += in_head == 1 and q[lone] == 0.0 and data(in_rows)[lone] > 0.0
    return special, slacks


cdef void list_edges(
    const Matrix* blocks, bint square, int* next_place, int* neighbours
) noexcept nogil:
    """Count the edges of the KKT matrix's graph at each node. With `neighbours`, store them."""
    cdef int b, i, j, k, node, offset = 0 if square else blocks[0].cols
    cdef const Matrix* M
    for b in range(4):
        M = blocks + b
        for i in range(M.rows):
            node = offset + i
            for k in range(first_of(M, i), last_of(M, i)):
                j = column_of(M, k)
                if j < node and value_of(M, i, k) != 0.0:
                    if neighbours != NULL:
                        neighbours[next_place[node]], neighbours[next_place[j]] = j, node
                    next_place[node] += 1
                    next_place[j] += 1
        offset += M.rows


cdef long long find_separator(const Matrix* blocks, bint square, long long entries) except -1:
    """Estimate the order of the dense trailing block in the factors of the KKT matrix.

    It is the mean bandwidth in reverse breadth-first order, without the dense rows. That is about
    √n for a mesh, and a large share of n for a random pattern. Where the dense rows are many, they
    are such a block themselves, unless the bandwidth is smaller with all but the densest.
    """
    cdef int i, order = (0 if square else blocks[0].cols)
    for i in range(4):
        order += blocks[i].rows
    arrays = [new_integers(size) for size in (order + 1, order + 1, order, order, 2 * entries)]
    cdef int* start = integers(arrays[0])
    cdef int* scratch = integers(arrays[1])
    cdef int* place = integers(arrays[2])  # counted from 1
    cdef int* queue = integers(arrays[3])
    cdef int* neighbours = integers(arrays[4])
    list_edges(blocks, square, start + 1, NULL)
    for i in range(order):
        start[i + 1] += start[i]
    memcpy(scratch, start, order * sizeof(int))
    list_edges(blocks, square, scratch, neighbours)
    cdef int dense = mark_dense(order, order, start, scratch, place)
    cdef long long width = mean_bandwidth(order, start, neighbours, place, queue)
    if dense < FILL_MATTERS_FROM:
        return width
    width, dense = width + dense, mark_dense(order, dense, start, scratch, place)
    dense *= dense >= FILL_MATTERS_FROM
    return min(width, dense + mean_bandwidth(order, start, neighbours, place, queue))


cdef int mark_dense(int order, int among, const int* start, int* counts, int* place) noexcept nogil:
    """Mark and count the nodes whose degree is far above the median `among` the largest ones."""
    cdef int i, seen = 0, median = 0, dense = 0
    memset(counts, 0, (order + 1) * sizeof(int))
    for i in range(order):
        counts[start[i + 1] - start[i]] += 1
    while 2 * (order - seen - counts[median]) > among:
        seen, median = seen + counts[median], median + 1
    for i in range(order):
        place[i] = -(start[i + 1] - start[i] + 1 > DENSE_DEGREE * (median + 1))
        dense -= place[i]
    return dense


cdef long long mean_bandwidth(
    int order, const int* start, const int* neighbours, int* place, int* queue
) noexcept nogil:
    """Search the nodes whose `place` is 0."""
    cdef long long widths = 0
    cdef int i, k, node, other, farthest, seen = 0, done = 0
    for i in range(order):
        if place[i] == 0:
            queue[seen], place[i], seen = i, seen + 1, seen + 1
        while done < seen:
            node = queue[done]
            farthest, done = place[node], done + 1
            for k in range(start[node], start[node + 1]):
                other = neighbours[k]
                if place[other] == 0:
                    queue[seen], place[other], seen = other, seen + 1, seen + 1
                farthest = max(farthest, place[other])
            widths += farthest - place[node]
    return widths // max(seen, 1)
