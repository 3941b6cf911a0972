"""The value and gradient of a cost, and the sizes of their terms."""

from libc.math cimport fabs, sqrt
from libc.string cimport memset

cdef Shortcuts NO_SHORTCUTS = Shortcuts(NULL, NULL, NULL, NULL, NULL)


cdef int allocate_cost(const Data* p, Workspace* space, Cost* cost) except -1 nogil:
    cdef size_t n = p.c.n, m = p.objective.rows if p.is_fit else 0
    cost.gradient, cost.terms = take_doubles(space, n), take_doubles(space, n)
    cost.spare = take_doubles(space, n)
    cost.r, cost.r_spare = take_doubles(space, m), take_doubles(space, m)
    return 0


cdef void quadratic_cost(const Data* p, const double* x, bint exact, Cost* out) noexcept nogil:
    """With `exact`, sums are in twice the precision, for terms that cancel."""
    cdef const Matrix* P = &p.objective
    cdef const double* q = p.vector
    cdef double twice = 2.0 * p.constant, error = 0.0, quadratic = 0.0, linear_terms = 0.0, Px
    cdef int j
    for j in range(P.rows):
        Px = row_dot(P, j, x, out.terms + j)
        out.gradient[j] = Px + q[j]
        out.terms[j] += fabs(q[j])
        quadratic += Px * x[j]
        twice += (Px + 2.0 * q[j]) * x[j]
        linear_terms += fabs(q[j] * x[j])
    if exact:
        twice, quadratic = 2.0 * p.constant, 0.0
        for j in range(P.rows):
            out.gradient[j], out.spare[j] = q[j], 0.0
        accumulate(P, x, False, out.gradient, out.spare)
        for j in range(P.rows):
            add_product(&twice, &error, x[j], out.gradient[j])
            add_product(&twice, &error, x[j], q[j])
            error += x[j] * out.spare[j]
            normalise(out.gradient + j, out.spare + j)
            quadratic += (out.gradient[j] - q[j]) * x[j]
    out.value, out.slope = 0.5 * (twice + error), q
    out.size = fabs(quadratic) + linear_terms


cdef inline void normalise(double* high, double* low) noexcept nogil:
    """Make `high` the rounded sum of a pair, and `low` the rounding error of that sum."""
    cdef double rest = low[0]
    low[0] = 0.0
    add_term(high, low, rest, 0.0)


cdef void fit_transposed_times(
    const Data* p, const Shortcuts* known, const double* y, double* out
) noexcept nogil:
    if known.columns != NULL:
        linear.times(known.columns, p.c.n, p.objective.rows, y, out)
    else:
        memset(out, 0, p.c.n * sizeof(double))
        add_transposed(&p.objective, y, out)


cdef void fit_gradient(
    const Data* p, const Shortcuts* known, const double* x, bint exact, Cost* out
) noexcept nogil:
    """Compute r = Cx − d and C'r. With `exact`, `spare` gets the gradient's rounding error."""
    cdef int i, m = p.objective.rows, n = p.c.n
    for i in range(m):
        out.r[i] = -p.vector[i]
    if not exact:
        if known.columns != NULL:
            linear.add_transposed_times(known.columns, n, m, 1.0, x, out.r)
        else:
            multiply(&p.objective, x, out.r_spare)
            linear.add_scaled(1.0, out.r_spare, out.r, m)
        fit_transposed_times(p, known, out.r, out.gradient)
        return
    memset(out.r_spare, 0, m * sizeof(double))
    accumulate(&p.objective, x, False, out.r, out.r_spare)
    for i in range(m):
        normalise(out.r + i, out.r_spare + i)
    fit_transposed_times(p, known, out.r_spare, out.spare)
    memset(out.gradient, 0, n * sizeof(double))
    accumulate(&p.objective, out.r, True, out.gradient, out.spare)
    for i in range(n):
        normalise(out.gradient + i, out.spare + i)


cdef void fit_cost(
    const Data* p, const Shortcuts* known, const double* x, bint exact, Cost* out
) noexcept nogil:
    """Where the Gram matrix is known it gives the terms, which are smaller than those of C."""
    cdef int i, m = p.objective.rows, n = p.c.n
    cdef Matrix gram = Matrix(n, n, known.hessian, NULL, NULL)
    cdef double fitted, squares = 0.0, cross_term = 0.0
    fit_gradient(p, known, x, exact, out)
    out.value, out.slope = 0.5 * linear.dot(out.r, out.r, m), NULL
    if known.slope != NULL:
        for i in range(n):
            squares += x[i] * row_dot(&gram, i, x, out.terms + i)
            out.terms[i] += fabs(known.slope[i])
        cross_term, out.r_terms = linear.dot(known.slope, x, n), sqrt(fabs(squares))
    else:
        memset(out.terms, 0, n * sizeof(double))
        for i in range(m):
            fitted = row_dot(&p.objective, i, x, out.r_spare + i)
            out.r_spare[i] += fabs(p.vector[i])
            row_add_abs(&p.objective, i, out.r_spare[i], out.terms)
            squares, cross_term = squares + fitted * fitted, cross_term + fitted * p.vector[i]
        out.r_terms = linear.norm(out.r_spare, m)
    out.size = fabs(squares) + fabs(cross_term) + out.value


cdef void exact_cost(const Data* p, const double* x, Cost* out) noexcept nogil:
    if p.is_fit:
        fit_cost(p, &NO_SHORTCUTS, x, True, out)
    else:
        quadratic_cost(p, x, True, out)


cdef void diagonal_model(const Data* p, double* curvature, double* slope) noexcept nogil:
    """Write the Hessian's diagonal, and q or |C|'|d|."""
    cdef const Matrix* M = &p.objective
    cdef int i, k
    memset(curvature, 0, p.c.n * sizeof(double))
    memset(slope, 0, p.c.n * sizeof(double))
    for i in range(M.rows):
        if p.is_fit:
            row_add_abs(M, i, fabs(p.vector[i]), slope)
            for k in range(first_of(M, i), last_of(M, i)):
                curvature[column_of(M, k)] += value_of(M, i, k) * value_of(M, i, k)
        else:
            curvature[i], slope[i] = diagonal_entry(M, i), p.vector[i]


cdef int view_objective(problem, matrix, Data* p) except -1:
    """View a problem's cost. `matrix` is its objective matrix, stored in any way."""
    cdef dict fields = problem.__dict__
    view_matrix(matrix, &p.objective)
    p.is_fit = "C" in fields
    if p.objective.cols != p.c.n or not (p.is_fit or p.objective.rows == p.c.n):
        raise TypeError("the objective does not fit the constraints")
    p.vector = view_vector(problem.target if p.is_fit else fields["q"], p.objective.rows)
    p.constant = 0.0 if p.is_fit else fields["constant"]
    return 0


cdef int view_problem(problem, matrix, Data* p) except -1:
    memset(p, 0, sizeof(Data))
    view_constraints(problem, &p.c)
    view_objective(problem, matrix, p)
    p.cones.M.cols = p.c.n
    cones = (<dict> problem.__dict__).get("cones")
    if cones is not None:
        view_cones(cones, &p.cones)
    return 0


def cost_of(problem, x):
    """Return the value, size, gradient and gradient terms of a problem's cost."""
    cdef Data p
    cdef Cost cost
    p.c.n = problem.n
    view_objective(problem, problem.objective_matrix, &p)
    cdef const double* point = view_vector(x, p.c.n)
    gradient, terms = new_vector(p.c.n), new_vector(p.c.n)
    spare = new_vector(p.c.n)
    r, r_spare = new_vector(p.objective.rows), new_vector(p.objective.rows)
    cost.gradient, cost.terms, cost.spare = data(gradient), data(terms), data(spare)
    cost.r, cost.r_spare = data(r), data(r_spare)
    with nogil:
        exact_cost(&p, point, &cost)
    return cost.value, cost.size, gradient, terms


def diagonal_model_of(problem):
    """Return the Hessian's diagonal, and q or |C|'|d|."""
    cdef Data p
    p.c.n = problem.n
    view_objective(problem, problem.objective_matrix, &p)
    curvature, slope = new_vector(p.c.n), new_vector(p.c.n)
    diagonal_model(&p, data(curvature), data(slope))
    return curvature, slope
