"""A small dense QP in one call: confirm definiteness, solve, check."""

from libc.math cimport isfinite
from libc.stdlib cimport free

from qpbridge.kernels cimport active_set, closed_form, optimality, working_set
from qpbridge.kernels.views cimport (
    Constraints,
    Matrix,
    allocate,
    data,
    new_vector,
    view_constraints,
    view_matrix,
    view_vector,
)


def solve(problem, guess, bint may_close, double least_pivot, double tol, long max_iter):
    """Return x, y, z, z_box, the cost, the iterations, the error and the three residuals.

    With `may_close` a closed form is used where one applies, and the iterations are then -1.
    Return None unless the data is dense, P is definite and the answer passes the check at `tol`.
    """
    cdef Constraints c
    cdef Matrix P
    view_constraints(problem, &c)
    view_matrix(problem.P, &P)
    if P.starts != NULL or c.G.starts != NULL or c.A.starts != NULL or not P.rows == P.cols == c.n:
        return None
    cdef const double* q = view_vector(problem.q, c.n)
    cdef const double* signs = NULL
    if guess is not None:
        signs = view_vector(guess, c.A.rows + c.G.rows + c.n)
    x, y, z, z_box = new_vector(c.n), new_vector(c.A.rows), new_vector(c.G.rows), new_vector(c.n)
    cdef optimality.Answer answer = optimality.Answer(data(x), data(y), data(z), data(z_box), NULL)

    cdef size_t square = <size_t> c.n * c.n
    cdef double* R = allocate(
        square + 2 * c.n + max(working_set.solver_work(&c), optimality.measure_work(&c))
    )
    cdef optimality.Cost cost = optimality.Cost(0.0, 0.0, R + square, R + square + c.n)
    cdef double* work = R + square + 2 * c.n
    cdef working_set.Solver solver
    cdef working_set.Verdict verdict = working_set.BROKEN
    cdef optimality.Errors e
    cdef bint closed = may_close and closed_form.applies(&c)
    with nogil:
        if working_set.cholesky(P.values, c.n, R) >= least_pivot:
            working_set.start(
                &solver, &c, R, NULL, q, NULL if closed else signs, <double*> answer.x, work
            )
            verdict = closed_form.run(&solver) if closed else active_set.run(&solver, max_iter)
        if verdict == working_set.SOLVED:
            working_set.finish(
                &solver, verdict, <double*> answer.y, <double*> answer.z, <double*> answer.z_box
            )
            optimality.quadratic_cost(&P, q, answer.x, &cost)
            e = optimality.measure(&c, NULL, &answer, &cost, NULL, work)
    free(R)
    if verdict != working_set.SOLVED or not isfinite(cost.value):
        return None
    cdef double error = max(e.feasibility, e.stationarity, e.complementarity, e.gap)
    if not error <= tol:
        return None
    iterations = -1 if closed else solver.iterations
    return x, y, z, z_box, cost.value, iterations, error, e.primal, e.dual, e.duality_gap
