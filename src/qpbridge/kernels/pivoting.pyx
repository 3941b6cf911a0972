"""Block principal pivoting for a strictly convex QP with bounds only (Júdice and Pires).

Every wrong variable changes sides at once, which usually ends after a few factorisations. It can
also cycle, and then gives up, for the active-set method to take over.
"""

from libc.math cimport isfinite
from libc.string cimport memset
from scipy.linalg.cython_lapack cimport dpotrf

from qpbridge.kernels cimport linear

# Rounds that may pass without a new low in the number of wrong variables.
cdef int PATIENCE = 4


cdef size_t pivoting_work(int n) noexcept nogil:
    return <size_t> n * n + 3 * <size_t> n


cdef void start(
    Pivoting* p, int n, const double* P, const double* lb, const double* ub, double* work
) noexcept nogil:
    """Begin with every variable free."""
    p.n, p.P, p.lb, p.ub = n, P, lb, ub
    p.step, p.free, p.side = work, <int*> (work + n), <signed char*> (work + 2 * n)
    p.R = work + 3 * n
    memset(p.side, 0, n)


cdef bint factor(Pivoting* p) noexcept nogil:
    cdef int i, j, info = 0, k = 0
    for j in range(p.n):
        p.free[k] = j
        k += p.side[j] == 0
    p.count = k
    for i in range(k):
        for j in range(i, k):
            p.R[<size_t> i * k + j] = p.P[<size_t> p.free[i] * p.n + p.free[j]]
    if k:
        dpotrf(b"L", &k, p.R, &k, &info)
    return info == 0


cdef void correct(Pivoting* p, const double* gradient, double* x) noexcept nogil:
    """Take the Newton step in the free variables."""
    cdef int i
    for i in range(p.count):
        p.step[i] = gradient[p.free[i]]
    linear.solve_triangle(p.R, p.count, p.count, True, True, p.step)
    linear.solve_triangle(p.R, p.count, p.count, True, False, p.step)
    for i in range(p.count):
        x[p.free[i]] -= p.step[i]


cdef inline void slope(
    const Pivoting* p, const double* q, const double* x, double* out
) noexcept nogil:
    linear.times(p.P, p.n, p.n, x, out)
    linear.add_scaled(1.0, q, out, p.n)


cdef bint solve(Pivoting* p, const double* q, double* x, double* gradient) noexcept nogil:
    """Go on from the last sides. Say whether x is the minimiser."""
    cdef int j, wrong, fewest = p.n + 1, patience = PATIENCE
    cdef signed char side
    p.iterations = 0
    while patience:
        for j in range(p.n):
            if p.side[j] and not isfinite(p.ub[j] if p.side[j] > 0 else p.lb[j]):
                p.side[j] = 0
            x[j] = 0.0 if p.side[j] == 0 else p.ub[j] if p.side[j] > 0 else p.lb[j]
        if not factor(p):
            return False
        slope(p, q, x, gradient)
        correct(p, gradient, x)
        slope(p, q, x, gradient)
        wrong = 0
        for j in range(p.n):
            side = p.side[j]
            if side == 0:
                side = (x[j] > p.ub[j]) - (x[j] < p.lb[j])
            elif side * gradient[j] > 0.0 and p.lb[j] != p.ub[j]:
                side = 0
            wrong += side != p.side[j]
            p.side[j] = side
        if wrong == 0:
            return True
        p.iterations += 1
        patience = PATIENCE if wrong < fewest else patience - 1
        fewest = min(fewest, wrong)
    return False


cdef void finish(
    const Pivoting* p, const double* gradient, double* x, double* z_box
) noexcept nogil:
    cdef int j
    for j in range(p.n):
        x[j] = min(max(x[j], p.lb[j]), p.ub[j])
        z_box[j] = -gradient[j] if p.side[j] else 0.0
