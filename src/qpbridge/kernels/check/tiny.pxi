"""Data so small that its products underflow, and with them the errors that the judge measures."""

from libc.math cimport INFINITY, fabs

# The gap has products of three numbers of this size.
cdef double TINY = 1e-100


cdef inline double size_up_to_tiny(
    const double* values, Py_ssize_t count, double size
) noexcept nogil:
    """Raise a size to the largest magnitude, but stop reading once it is not tiny."""
    cdef Py_ssize_t i = 0
    while size < TINY and i < count:
        size, i = max(size, fabs(values[i])), i + 1
    return size


cdef inline double size_of_rows(const Matrix* M, int first, int last, double size) noexcept nogil:
    if size >= TINY:
        return size
    if M.starts == NULL:
        return size_up_to_tiny(
            M.values + <size_t> first * M.cols, <size_t> (last - first) * M.cols, size
        )
    return size_up_to_tiny(M.values + M.starts[first], M.starts[last] - M.starts[first], size)


cdef inline double if_tiny(double size) noexcept nogil:
    return size if 0.0 < size < TINY else 1.0


cdef inline double finite_size(double bound) noexcept nogil:
    return fabs(bound) if fabs(bound) < INFINITY else 0.0


cdef inline bint has_origin_inside(const Cones* cones, int k, int first) noexcept nogil:
    return cones.offset[first] > linear.norm(cones.offset + first + 1, cones.sizes[k] - 1)


cdef double tiny_size_of_x(const Data* p) noexcept nogil:
    """Return the size of the data that moves x from the origin if that is tiny, and otherwise 1.

    A linear cost has no size of its own, and drives x to any bound.
    """
    cdef bint curved = p.is_fit or size_of_rows(&p.objective, 0, p.objective.rows, 0.0) > 0.0
    cdef double lower, upper, size = size_up_to_tiny(p.vector, curved * p.objective.rows, 0.0)
    cdef int k, first = 0, count = count_constraints(&p.c)
    for k in range(p.cones.count if size < TINY else 0):
        if not (curved and has_origin_inside(&p.cones, k, first)):
            size = size_up_to_tiny(p.cones.offset + first, p.cones.sizes[k], size)
        first += p.cones.sizes[k]
    for k in range(count):
        if size >= TINY:
            break
        lower, upper = bound_of(&p.c, k, -1.0), bound_of(&p.c, k, 1.0)
        if curved:
            lower, upper = max(lower, 0.0), min(upper, 0.0)
        size = max(size, finite_size(lower), finite_size(upper))
    return if_tiny(size)


cdef bint find_tiny_constraints(const Data* p, double* sizes) noexcept nogil:
    """Say whether a row or a cone is tiny, with its bounds. Write `if_tiny` of each, if asked."""
    cdef const Matrix* M
    cdef int i, k, first = 0, rows = count_rows(&p.c)
    cdef double size
    cdef bint found = False
    for k in range(rows + p.cones.count):
        if k < rows:
            i = k
            M = locate(&p.c, &i)
            size = max(finite_size(bound_of(&p.c, k, -1.0)), finite_size(bound_of(&p.c, k, 1.0)))
            size = size_of_rows(M, i, i + 1, size)
        else:
            i, first = first, first + p.cones.sizes[k - rows]
            size = size_up_to_tiny(p.cones.offset + i, first - i, 0.0)
            size = size_of_rows(&p.cones.M, i, first, size)
        found |= 0.0 < size < TINY
        if sizes != NULL:
            sizes[k] = if_tiny(size)
    return found


def tiny_sizes(problem):
    """Return the sizes of the cost, of x, and of the rows and cones, or None if none is tiny.

    One that is not tiny is given as 1.
    """
    cdef Data p
    view_problem(problem, problem.objective_matrix, &p)
    cdef double x = tiny_size_of_x(&p), cost = size_up_to_tiny(p.vector, p.objective.rows, 0.0)
    cost = if_tiny(size_of_rows(&p.objective, 0, p.objective.rows, cost))
    if not (cost < 1.0 or x < 1.0 or find_tiny_constraints(&p, NULL)):
        return None
    sizes = new_vector(count_rows(&p.c) + p.cones.count)
    find_tiny_constraints(&p, data(sizes))
    return cost, x, sizes
