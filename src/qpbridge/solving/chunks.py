"""`lsq_from_chunks`: a least-squares problem whose rows need not fit in memory."""

from collections.abc import Iterable, Sequence
from math import isnan
from typing import Protocol, TypeGuard

import numpy as np
import scipy.linalg as la

from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.curvature import rank_threshold
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.factors import triangular_factor
from qpbridge.problem.inputs import Data
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Dense

# The triangular factor of some rows of [C d], and their number.
_Factor = tuple[Dense, int]

_UNKNOWN_SIZES = "chunks of unknown size must match; call compute_chunk_sizes() on C and d"


class DaskArray(Protocol):
    """As much of a Dask array as is used here."""

    shape: tuple[int, ...]
    chunks: tuple[tuple[int, ...], ...]

    def rechunk(self, chunks: object) -> "DaskArray": ...
    def to_delayed(
        self, optimize_graph: bool
    ) -> np.ndarray[tuple[int, ...], np.dtype[np.object_]]: ...


def lsq_from_chunks(
    blocks: "Iterable[tuple[Data, Data]] | DaskArray",
    d: DaskArray | None = None,
    *,
    G: "Data | None" = None,
    h: "Data | None" = None,
    A: "Data | None" = None,
    b: "Data | None" = None,
    lb: "Data | None" = None,
    ub: "Data | None" = None,
    h_lower: "Data | None" = None,
    ridge: "float | Data" = 0.0,
) -> LSQ:
    """Reduce a fit with more rows than memory to an `LSQ` with n + 1 rows.

    Each block becomes its triangular QR factor. The factors are merged in a tree, so rounding grows
    only with the logarithm of their number.

    Args:
        blocks: An iterable of pairs (C, d), or C as a Dask array.
        d: With a Dask array C, the Dask array d. Dask's current scheduler does the work.
        G: As in `LSQ`.
        h: As in `LSQ`.
        A: As in `LSQ`.
        b: As in `LSQ`.
        lb: As in `LSQ`.
        ub: As in `LSQ`.
        h_lower: As in `LSQ`.
        ridge: As in `LSQ`.

    Returns:
        An `LSQ` with the same objective at every x.

    Examples:
        >>> import qpbridge as qb
        >>> blocks = (([[1.0, t]], [2.0 + 3.0 * t]) for t in range(100))
        >>> qb.solve(qb.lsq_from_chunks(blocks, lb=0)).x.round(9)
        array([2., 3.])
    """
    pair = blocks if d is None and isinstance(blocks, tuple) else (blocks, d)
    if len(pair) == 2 and _is_dask(pair[0]) and _is_dask(pair[1]):
        R, rows = _reduce_on_dask(pair[0], pair[1])
    elif d is None and isinstance(blocks, Iterable) and not _is_dask(blocks):
        R, rows = _reduce(blocks)
    else:
        raise ProblemError("give an iterable of (C, d) blocks, or two Dask arrays")
    R = _without_noise(R, rows)
    return LSQ(R[:, :-1], R[:, -1], G, h, A, b, lb, ub, h_lower=h_lower, ridge=ridge)


def _is_dask(value: object) -> TypeGuard[DaskArray]:
    return hasattr(value, "to_delayed")


def _without_noise(R: Dense, rows: int) -> Dense:
    """Make columns dependent that are so but for rounding, which n + 1 rows no longer explain."""
    C = R[:, :-1]
    lengths = mx.column_norms(C)
    U, singular, Vt = la.svd(C * mx.reciprocal(lengths), full_matrices=False)
    real = singular > rank_threshold(len(lengths), rows) * mx.largest(singular)
    if not real.all():
        R[:, :-1] = (U * (singular * real)) @ Vt * lengths
    return R


def _leaf(index: int, block: object, advice: str = "") -> _Factor:
    try:
        if not isinstance(block, tuple | list) or len(block) != 2:
            raise ProblemError(f"expected a pair (C, d), not {type(block).__name__}")
        block = _computed(block)
        C, d = inputs.matrix("C", block[0]), inputs.vector("d", block[1])
        if len(d) != C.shape[0]:
            raise ProblemError(f"{inputs.mismatch('d', d, 'C', C.shape, 0)}{advice}")
    except ProblemError as error:
        raise ProblemError(f"block {index}: {error}") from None
    return triangular_factor(mx.beside([C, d[:, None]])), len(d)


def _computed(pair: Sequence[object]) -> Sequence[object]:
    """Compute a pair of Dask collections together, so that a source they share is read once."""
    graphs = (getattr(part, "__dask_graph__", lambda: None)() for part in pair)
    if any(graph is None for graph in graphs):
        return pair
    from dask.base import compute

    return tuple(compute(*map(_culled, pair), optimize_graph=False))


def _culled(collection: object) -> object:
    """Drop the tasks that an array does not need, which older versions of Dask would run."""
    from dask.array import Array
    from dask.core import flatten

    if not isinstance(collection, Array):
        return collection
    graph = collection.dask.cull(set(flatten(collection.__dask_keys__())))
    return Array(graph, collection.name, collection.chunks, meta=collection)


def _merge(*factors: _Factor) -> _Factor:
    return triangular_factor(np.vstack([R for R, _ in factors])), sum(rows for _, rows in factors)


def _reduce(blocks: Iterable[object]) -> _Factor:
    pending: list[_Factor] = []  # like the digits of a binary counter
    for index, block in enumerate(blocks):
        factor = _leaf(index, block)
        if pending and len(factor[0]) != len(pending[0][0]):
            own, n = len(factor[0]) - 1, len(pending[0][0]) - 1
            raise ProblemError(f"block {index}: C has {own} columns but the first block has {n}")
        while index % 2:
            factor, index = _merge(pending.pop(), factor), index // 2
        pending.append(factor)
    if not pending:
        raise ProblemError("there are no blocks")
    return _merge(*pending)


def _reduce_on_dask(C: DaskArray, d: DaskArray) -> _Factor:
    from dask.delayed import delayed

    if not (hasattr(C, "chunks") and hasattr(d, "chunks")):
        raise ProblemError("C and d must be Dask arrays; slice both from frame.to_dask_array()")
    if any(map(isnan, (*C.shape[1:], *d.shape[1:]))):
        raise ProblemError("the number of columns is unknown; call compute_chunk_sizes()")
    misfit = ProblemError(f"C has shape {C.shape} and d has shape {d.shape}; they must fit")
    if len(C.shape) != 2 or not d.shape or d.shape[1:] not in ((), (1,)):
        raise misfit
    if isnan(C.shape[0]) or isnan(d.shape[0]):
        # If each chunk of C turns out as long as that of d, all rows are paired rightly.
        advice, counts = f"; {_UNKNOWN_SIZES}", (len(C.chunks[0]), len(d.chunks[0]))
        if counts[0] != counts[1]:
            raise ProblemError(f"C has {counts[0]} chunks but d has {counts[1]}{advice}")
    elif C.shape[0] == d.shape[0]:
        advice, d = "", d.rechunk({0: C.chunks[0]})
    else:
        raise misfit
    # Optimising would fuse a source that C and d share into each of them. It would then be read
    # twice, and need not give its rows in the same order both times.
    blocks = (array.to_delayed(optimize_graph=False).flat for array in (C.rechunk({1: -1}), d))
    level = [delayed(_leaf)(k, pair, advice) for k, pair in enumerate(zip(*blocks, strict=True))]
    while len(level) > 1:
        level = [delayed(_merge)(*level[k : k + 4]) for k in range(0, len(level), 4)]
    R, rows = level[0].compute()
    return np.array(R), rows
