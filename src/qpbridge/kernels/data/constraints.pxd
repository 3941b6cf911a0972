# The constraints are numbered in one order everywhere: the rows of G, the rows of A, then the
# bounds. Multipliers, faces and units are arrays in that order, with the cones after them.
# problem/stacked.py gives Python the same view.


cdef inline int count_rows(const Constraints* c) noexcept nogil:
    return c.G.rows + c.A.rows


cdef inline int count_constraints(const Constraints* c) noexcept nogil:
    return c.G.rows + c.A.rows + c.n


cdef inline const Matrix* locate(const Constraints* c, int* k) noexcept nogil:
    """Return constraint k's matrix and set k to its row, or NULL and the variable of a bound."""
    if k[0] < c.G.rows:
        return &c.G
    k[0] -= c.G.rows
    if k[0] < c.A.rows:
        return &c.A
    k[0] -= c.A.rows
    return NULL


cdef inline double bound_of(const Constraints* c, int k, double side) noexcept nogil:
    """Return the upper bound for a positive `side`, and otherwise the lower."""
    if k < c.G.rows:
        return c.h[k] if side > 0.0 else c.h_lower[k]
    k -= c.G.rows
    if k < c.A.rows:
        return c.b[k]
    return c.ub[k - c.A.rows] if side > 0.0 else c.lb[k - c.A.rows]


cdef inline bint is_equality(const Constraints* c, int k) noexcept nogil:
    return bound_of(c, k, 1.0) == bound_of(c, k, -1.0)


cdef inline bint is_zero_row(const Constraints* c, int k) noexcept nogil:
    cdef const Matrix* M = locate(c, &k)
    return M != NULL and row_is_zero(M, k)


cdef inline double value_at(
    const Constraints* c, int k, const double* x, double* terms
) noexcept nogil:
    """Return a'x, and put |a|'|x| in `terms`."""
    cdef const Matrix* M = locate(c, &k)
    if M != NULL:
        return row_dot(M, k, x, terms)
    terms[0] = fabs(x[k])
    return x[k]


cdef inline void all_values(const Constraints* c, const double* x, double* out) noexcept nogil:
    cdef int j
    multiply(&c.G, x, out)
    multiply(&c.A, x, out + c.G.rows)
    for j in range(c.n):
        out[count_rows(c) + j] = x[j]


cdef inline void add_normal(
    const Constraints* c, int k, double weight, double* out
) noexcept nogil:
    cdef const Matrix* M = locate(c, &k)
    if M == NULL:
        out[k] += weight
    else:
        row_add(M, k, weight, out)


cdef inline void add_normal_abs(
    const Constraints* c, int k, double weight, double* out
) noexcept nogil:
    cdef const Matrix* M = locate(c, &k)
    if M == NULL:
        out[k] += weight
    else:
        row_add_abs(M, k, weight, out)
