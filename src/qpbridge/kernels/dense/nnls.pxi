"""Lawson and Hanson's method for min ‖Cx − d‖ with x >= 0, on an updated QR factorisation.

A column joins the passive set only if it is independent of those there, so rank-deficient and wide
matrices need nothing special.
"""

from libc.float cimport DBL_EPSILON
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport ddot, dgemv, dnrm2

cdef int ONE = 1

# Cosines between a column and the residual below this are rounding.
cdef double INITIAL_COSINE = 8 * DBL_EPSILON


cdef struct Fit:
    Matrix columns  # C', so that each column is contiguous
    double* target  # d at unit length
    double* norms
    Basis basis
    int* member
    double* weight  # of each unit column in the passive set
    double* trial
    double* residual
    double* slope
    double* outside
    double threshold
    long long iterations
    CycleDetector cycles


cdef bint join_column(Fit* f, int j, bint must_descend) noexcept nogil:
    cdef int i, m = f.columns.cols, k = f.basis.count
    if k == f.basis.capacity or f.norms[j] == 0.0:
        return False
    for i in range(m):
        f.outside[i] = dense_row(&f.columns, j)[i] / f.norms[j]
    cdef double norm = basis_split(&f.basis, f.outside, f.trial)
    if norm <= DEPENDENT or (must_descend and ddot(&m, f.outside, &ONE, f.residual, &ONE) <= 0.0):
        return False
    basis_append(&f.basis, f.outside, norm, f.trial)
    f.member[k], f.weight[k] = j, 0.0
    toggle_member(&f.cycles, j)
    return True


cdef void release_column(Fit* f, int position) noexcept nogil:
    cdef int k
    toggle_member(&f.cycles, f.member[position])
    basis_remove(&f.basis, position)
    for k in range(position, f.basis.count):
        f.member[k], f.weight[k] = f.member[k + 1], f.weight[k + 1]
    f.iterations += 1


cdef double descend(Fit* f) noexcept nogil:
    """Move to the least-squares fit on the passive set, releasing what reaches 0. Return ‖r‖."""
    cdef int k, blocking
    cdef double norm, step, to_zero
    while True:
        memcpy(f.residual, f.target, f.columns.cols * sizeof(double))
        norm = basis_split(&f.basis, f.residual, f.trial)
        basis_solve_triangle(&f.basis, f.trial, False)
        step, blocking = 1.0, -1
        for k in range(f.basis.count):
            if f.trial[k] < 0.0:
                to_zero = f.weight[k] / (f.weight[k] - f.trial[k])
                if to_zero <= step:
                    step, blocking = to_zero, k
        for k in range(f.basis.count):
            f.weight[k] = max(f.weight[k] + step * (f.trial[k] - f.weight[k]), 0.0)
        if blocking < 0:
            return norm
        release_column(f, blocking)


cdef bint run_nnls(Fit* f, long long until) noexcept nogil:
    """Iterate until optimal (True), or until `until` iterations are done. Can be resumed."""
    cdef int j, best, m = f.columns.cols, n = f.columns.rows
    cdef double one = 1.0, zero = 0.0, norm, steepest
    while True:
        norm = descend(f)
        if norm <= 4.0 * DBL_EPSILON:
            return True
        dgemv(b"T", &m, &n, &one, <double*> f.columns.values, &m, f.residual, &ONE,
              &zero, f.slope, &ONE)
        for j in range(f.basis.count):
            f.slope[f.member[j]] = 0.0
        while True:
            best, steepest = -1, f.threshold * norm
            for j in range(n):
                if f.slope[j] > steepest * f.norms[j]:
                    best, steepest = j, f.slope[j] / f.norms[j]
            if best < 0:
                return True
            if f.iterations >= until:
                return False
            if join_column(f, best, True):
                break
            f.slope[best] = 0.0
        f.iterations += 1
        # The residual falls at each step, so only rounding can bring a passive set back.
        if has_cycled(&f.cycles):
            f.threshold *= 10.0


cdef int allocate_fit(Fit* f, int m, int n, Workspace* w) except -1 nogil:
    f.target, f.residual, f.outside = take_doubles(w, m), take_doubles(w, m), take_doubles(w, m)
    f.norms, f.slope = take_doubles(w, n), take_doubles(w, n)
    f.weight, f.trial, f.member = take_doubles(w, n), take_doubles(w, n), take_integers(w, n)
    return allocate_basis(&f.basis, m, min(m, n), w)


def solve_nnls(transposed, d, guess, long long max_iter, double deadline):
    """Return whether x is optimal, the iterations and x. `transposed` is C', dense by rows.

    The positive entries of `guess` give the first passive set.
    """
    cdef Fit f
    memset(&f, 0, sizeof(Fit))
    view_matrix(transposed, &f.columns)
    if f.columns.starts != NULL:
        raise TypeError("the NNLS kernel needs a dense matrix")
    cdef int i, j, m = f.columns.cols, n = f.columns.rows
    cdef const double* target = view_vector(d, m)
    cdef const double* first = view_vector(guess, n)
    cdef double size = dnrm2(&m, <double*> target, &ONE)
    cdef bint done = False
    x = new_vector(n)
    if size == 0.0 or n == 0:
        return True, 0, x
    cdef long long stride = iterations_per_slice(4.0 * m * n)
    cdef Workspace space = empty_workspace()
    f.threshold, f.cycles = INITIAL_COSINE, new_cycle_detector()
    try:
        allocate_fit(&f, m, n, &space)
        with nogil:
            for i in range(m):
                f.target[i] = target[i] / size
            for j in range(n):
                f.norms[j] = dnrm2(&m, <double*> dense_row(&f.columns, j), &ONE)
                if first[j] > 0.0 and join_column(&f, j, False):
                    f.weight[f.basis.count - 1] = first[j] * f.norms[j] / size
        while True:
            with nogil:
                done = run_nnls(&f, min(f.iterations + stride, max_iter))
            if done or f.iterations >= max_iter or must_stop(deadline):
                break
        for j in range(f.basis.count):
            data(x)[f.member[j]] = f.weight[j] * size / f.norms[f.member[j]]
    finally:
        free_workspace(&space)
    return done, f.iterations, x
