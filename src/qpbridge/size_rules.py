"""The rules that depend on a problem's size or density.

A rule chooses an engine, a factorisation, a storage or a budget. None chooses a test.
"""

from collections.abc import Hashable
from functools import lru_cache
from math import sqrt
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import NDArray

from qpbridge.kernels.data import density

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Sizes(Hashable, Protocol):
    """What the rules read of `Traits`."""

    @property
    def variables(self) -> int: ...
    @property
    def residuals(self) -> int: ...
    @property
    def rows(self) -> int: ...
    @property
    def entries(self) -> int: ...
    @property
    def dense_entries(self) -> int: ...
    @property
    def objective_entries(self) -> int: ...
    @property
    def definite(self) -> bool: ...
    @property
    def cones(self) -> int: ...
    @property
    def inequality_limits(self) -> int: ...
    @property
    def separator(self) -> int: ...
    @property
    def sparse(self) -> bool: ...


# Engines

# The dense engine takes this many variables whatever the density, and this many constraints.
# It gains from repeated solves.
DENSE_VARIABLES, DENSE_ROWS = 100, 1100
DENSE_VARIABLES_IF_REPEATED = 250
# In repeated solves it takes any size from this share of nonzeros in P or C.
FULL_OBJECTIVE = 0.5
# From this many variables, block principal pivoting is faster on a problem that has only bounds.
PIVOTING_FROM = 30
# Sparse factors, and sparse storage of the rows, pay below this share of nonzeros.
SPARSE_BELOW = 0.15
# Equalities alone are solved by sparse factors beyond this many dense entries.
SPARSE_CLOSED_FORM_FROM = 250_000
# The vertex behind a conflict is found faster by the sparse simplex method from this many entries
# on. A dense fit is more accurate, and affordable up to the second number.
SIMPLEX_FROM, DENSE_NNLS_UP_TO = 1e6, 2e7


def is_small(variables: int, rows: int, *, repeated: bool = False) -> bool:
    """Say whether dense factors are cheap, whatever the density."""
    most = DENSE_VARIABLES_IF_REPEATED if repeated else DENSE_VARIABLES
    return variables <= most and rows <= DENSE_ROWS


def starts_on_dense_engine(sizes: Sizes) -> bool:
    """Say whether it goes first without an estimate. That of proximal steps is too pessimistic."""
    is_singular_qp = sizes.objective_entries > 0 and not (sizes.definite or sizes.residuals)
    return is_small(sizes.variables, sizes.rows, repeated=is_singular_qp and not sizes.sparse)


def has_sparse_closed_form(sizes: Sizes) -> bool:
    """Say whether one sparse factorisation solves the problem, and sooner than a dense one."""
    large = sizes.dense_entries > SPARSE_CLOSED_FORM_FROM
    return sizes.sparse and large and not sizes.inequality_limits


@lru_cache(maxsize=1024)
def finishes_by_updates(sizes: Sizes) -> bool:
    """Say whether the dense engine's factors finish a backend's answer best.

    They take one bound at a time, where assembled factors take all at once. But with many rows the
    faces are often degenerate, and the engine can then take over.
    """
    return is_small(sizes.variables, sizes.rows, repeated=_has_many_rows(sizes))


def _is_thin(sizes: Sizes) -> bool:
    """Say whether sparse factors are the faster ones."""
    return (
        sizes.variables > DENSE_LU_BEATS_LDL and sizes.entries < SPARSE_BELOW * sizes.dense_entries
    )


def keeps_sparse_factors(sizes: Sizes, *, to_finish: bool) -> bool:
    """Say whether repeated solves keep sparse factors even where dense ones would do.

    They do not `to_finish` a backend's answers on many rows, where only the dense engine can take
    over from a degenerate face.
    """
    return _is_thin(sizes) and not (
        to_finish and _has_many_rows(sizes) and finishes_by_updates(sizes)
    )


def _has_many_rows(sizes: Sizes) -> bool:
    """A row with one entry is only a bound."""
    return (
        min(sizes.rows, sizes.entries - sizes.objective_entries - sizes.rows) > 2 * sizes.variables
    )


def solves_singular_sparsely(sizes: Sizes) -> bool:
    """Say whether repeated solves of a problem that is singular, or large, keep sparse factors.

    On a full matrix each change of the face costs a whole factorisation, unless that is tiny.
    """
    tiny = sizes.variables <= DENSE_LU_BEATS_LDL
    return tiny or _is_thin(sizes) or not is_small(sizes.variables, sizes.rows)


# Iteration

# Conjugate gradients go first where a direct method would cost as much as this many of their
# iterations, and at least these operations. They get that cost, but no more than the last
# number of iterations.
ITERATIONS_FROM, DIRECT_RUN_FROM, MOST_ITERATIONS = 1000.0, 5e7, 50_000
USUAL_ITERATIONS = 500.0
# Up to a direct run of these operations, measuring the curvature still takes only some 20 ms. A
# dense method reaches that at about this many variables.
MEASURED_UP_TO, ALWAYS_MEASURED = 5e8, 1000


def direct_run(sizes: Sizes) -> float:
    """Estimate the operations of an interior-point or a dense method, on bounds alone."""
    n, width = sizes.variables, sizes.separator
    whole = min(15.0 * width**3 + 200.0 * n * width, 0.3 * n**3)
    return whole if sizes.inequality_limits else whole / 10.0


def _iteration(sizes: Sizes) -> float:
    return 1.2 * sizes.objective_entries + 2.0 * sizes.residuals + 8.0 * sizes.variables + 1e3


def iterative_run(sizes: Sizes) -> float:
    return USUAL_ITERATIONS * _iteration(sizes)


def iteration_budget(sizes: Sizes) -> int:
    """Return the iterations that conjugate gradients get before a direct method, or 0."""
    if sizes.rows or not sizes.separator or (direct := direct_run(sizes)) < DIRECT_RUN_FROM:
        return 0
    count = direct / _iteration(sizes)
    return min(int(count), MOST_ITERATIONS) if count >= ITERATIONS_FROM else 0


def finishes_by_iteration(sizes: Sizes, run: float) -> bool:
    return iteration_budget(sizes) > 0 and run <= direct_run(sizes)


def may_factor_for_curvature(sizes: Sizes) -> bool:
    return not iteration_budget(sizes) or direct_run(sizes) <= MEASURED_UP_TO


# Factorisations

# LAPACK beats a sparse LDL' up to the first order, a sparse LU up to the second, and both from this
# share of nonzeros.
DENSE_LU_BEATS_LDL, DENSE_LU_BEATS_LU, DENSE_LU_FROM = 40, 250, 0.1
# A sparse LU is many times slower than LDL', and is not tried beyond this many operations. A
# derivative, which has no other way to find a null space, may take some seconds.
MOST_LU_FLOPS, MOST_LU_FLOPS_OF_A_DERIVATIVE = 2e8, 2e10
# A row is kept out of a sparse ordering with this many times the usual entries.
DENSE_ROW_FACTOR = 10.0
# Curvature is measured densely up to this order, or from this share of nonzeros.
DENSE_CURVATURE_UP_TO, DENSE_CURVATURE_FROM = 200, 0.2
# The Gram matrix of a large sparse C is formed only if it costs this many products an entry. To
# measure curvature, that or a P is factored only within this many operations.
MOST_GRAM_FILL, MOST_GRAM_FLOPS = 50.0, 1e10
# A sparse C whose Gram matrix settles nothing is factored densely up to this many columns: 18 MB.
DENSE_QR_UP_TO = 1500
# The null space of A is found by a dense factorisation, which takes about a minute at this size.
NULL_SPACE_UP_TO = 5000
# A covariance comes from a dense SVD, which takes about half a minute at this size.
DENSE_COVARIANCE_UP_TO = 3000
# A sparse matrix is made dense this many entries (32 MB) at a time. A narrow one is factored in
# blocks that fit in the cache, which is twice as fast.
BLOCK_ENTRIES, CACHE_ENTRIES = 4_000_000, 60_000


def has_dense_root(order: int, nullity: int) -> bool:
    """Say whether a singular sparse matrix is better factored densely, with pivoting."""
    return order <= DENSE_LU_BEATS_LU or 10 * nullity > order <= NULL_SPACE_UP_TO


def dense_row_from(order: int, entries: int) -> float:
    """Return from how many entries a row would take a minimum-degree ordering most of its time."""
    return DENSE_ROW_FACTOR * min(sqrt(order), 10.0 + 2.0 * entries / max(order, 1))


# Storage

# Bounds become dense rows under a dense G up to this many entries, and what a model or CVXPY states
# is stored dense too.
DENSE_UP_TO = 100_000
# `orthogonalize` takes only columns with this share of the rows, so a sparse problem stays sparse.
FILLED_COLUMN = 0.2
# Beside a linear cost, a model's squares go into P only if C'C has at most this many times the
# entries of C, or could be stored dense.
MOST_FILL = 10.0
# A sparse matrix where dense data belongs is converted up to this many entries.
LARGEST_MADE_DENSE = 2**26
# Constant vectors up to this length are shared between problems, to make small ones cheap.
SHARED_UP_TO = 4096
# A model remembers its work on a matrix with this many entries, which a loop over time steps passes
# again and again.
REMEMBERED_UP_TO = 2500
# Beyond this many products in a model, SciPy multiplies, which also sums duplicates as it goes.
MANY_PRODUCTS = 2000


def repeats_too_much(terms: float, least: int) -> bool:
    """Say whether a model's sum gets a variable, where writing it out would take these terms."""
    return terms > 10 * DENSE_UP_TO and terms > MOST_FILL * least


def keeps_dense(C: NDArray[np.float64], *, ridge: bool) -> bool:
    """Say whether a fit works on a dense C as it is, or on a sparse copy."""
    rows, columns = C.shape
    if ridge and columns > max(4 * rows, DENSE_VARIABLES):  # the identity would outweigh the data
        return False
    return rows * columns <= CHEAP_ENTRIES or density(C) >= SPARSE_BELOW


def is_worth_compressing(C: "NDArray[np.float64] | csr_array[np.float64, tuple[int, int]]") -> bool:
    """Say whether the triangular factor of a tall C is hardly larger than C itself."""
    rows, columns = C.shape
    return bool(rows > columns and columns**2 <= 2 * C.size)


# Budgets

# Up to this many nonzeros, a face costs about a millisecond.
CHEAP_ENTRIES = 10_000
# Among more cones than this, some are usually near a kink, which a rough answer does not resolve.
FEW_CONES = 500
# The planner estimates seconds, and the ledger counts operations. Python's own share of a run makes
# it count for at least the second number.
OPERATIONS_PER_SECOND, LEAST_RUN = 1e9, 1.5e6
# Allowances in runs: to go on finishing a point while nothing passes, and for a point that need not
# pass at all.
FULL_FINISH, ESTIMATE_RUNS = 30.0, 5.0
# A chunk of a batch holds this many numbers: some milliseconds of the dense engine's work, so that
# threads stay balanced and Ctrl-C is prompt. Any other solve counts for the second number.
CHUNK_ENTRIES, ENTRIES_OF_A_SOLVE = 2_000_000, 50_000


def suits_a_rough_run(sizes: Sizes) -> bool:
    """Say whether a few digits are likely to show the face. Flat directions make that harder."""
    if sizes.cones:
        return sizes.cones <= FEW_CONES
    return sizes.definite or (
        sizes.objective_entries > 0 and not sizes.residuals and sizes.entries <= 10 * CHEAP_ENTRIES
    )


def run_cost(seconds: float, entries_read: float = 0.0) -> float:
    """Return the operations that a run counts for, given the planner's estimate."""
    return max(OPERATIONS_PER_SECOND * seconds, entries_read, LEAST_RUN)


def typical_run(sizes: Sizes) -> float:
    """The same for the method that suits a problem, where a point has come without a run."""
    if iteration_budget(sizes):
        return iterative_run(sizes)
    return run_cost(1e-6 * (sizes.entries + sizes.variables) + 5e-9 * sizes.separator**3)


def is_large(sizes: Sizes) -> bool:
    return sizes.entries > CHEAP_ENTRIES


def groups_of(variables: NDArray[np.intp], entries: NDArray[np.intp]) -> NDArray[np.intp]:
    """Number the groups in which to solve independent blocks that have these sizes.

    Single variables, cheap blocks and the others are kept apart. A group of cheap ones is halved.
    """
    single, cheap = (variables == 1) & (entries <= 1), entries <= CHEAP_ENTRIES
    if not (cheap & ~single).any():
        return np.zeros(len(entries), np.intp)
    if single.any() or not cheap.all():
        return np.where(single, 0, 2 - cheap)
    return np.arange(len(entries)) * 2 // len(entries)


def iteration_limit(variables: int, rows: int) -> int:
    """Return a default far above the one or two iterations that a constraint usually takes."""
    return 1000 + 20 * (variables + rows)


def chunk_size(entries: int, *, compiled: bool, remote: bool) -> int:
    """Return how many items of a batch, with so many numbers each, make a chunk.

    The dense engine begins a chunk with a factorisation, and sending one away costs milliseconds.
    """
    size = CHUNK_ENTRIES // (entries if compiled else max(entries, ENTRIES_OF_A_SOLVE))
    return max(size, 8 if compiled else 1) * (8 if remote else 1)
