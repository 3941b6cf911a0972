"""`lsq_from_chunks`: a least-squares problem whose rows need not fit in memory."""

from collections.abc import Iterable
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


class DaskArray(Protocol):
    """As much of a Dask array as is used here."""

    shape: tuple[int, ...]
    chunks: tuple[tuple[int, ...], ...]

    def rechunk(self, chunks: object) -> "DaskArray": ...
    def to_delayed(self) -> np.ndarray[tuple[int, ...], np.dtype[np.object_]]: ...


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
    ridge: float = 0.0,
) -> LSQ:
    """Reduce blocks of rows to an LSQ with n + 1 rows, and the same objective at every x.

    Give an iterable of (C, d) blocks, or the Dask arrays C and d, which are reduced on Dask's
    current scheduler. Each block becomes its triangular factor, as in `compress`, and factors are
    merged in a tree, so rounding grows only with the logarithm of their number.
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


def _leaf(index: int, block: object) -> _Factor:
    try:
        if not isinstance(block, tuple | list) or len(block) != 2:
            raise ProblemError(f"expected a pair (C, d), not {type(block).__name__}")
        C, d = inputs.matrix("C", block[0]), inputs.vector("d", block[1])
        if len(d) != C.shape[0]:
            raise inputs.mismatch("d", d, "C", C.shape, 0)
    except ProblemError as error:
        raise ProblemError(f"block {index}: {error}") from None
    return triangular_factor(mx.beside([C, d[:, None]])), len(d)


def _merge(*factors: _Factor) -> _Factor:
    return triangular_factor(np.vstack([R for R, _ in factors])), sum(rows for _, rows in factors)


def _reduce(blocks: Iterable[object]) -> _Factor:
    pending: list[_Factor] = []  # like the digits of a binary counter
    for index, block in enumerate(blocks):
        factor = _leaf(index, block)
        if pending and len(factor[0]) != len(pending[0][0]):
            counts = (
                f"{len(factor[0]) - 1} columns but the first block has {len(pending[0][0]) - 1}"
            )
            raise ProblemError(f"block {index}: C has {counts}")
        while index % 2:
            factor, index = _merge(pending.pop(), factor), index // 2
        pending.append(factor)
    if not pending:
        raise ProblemError("there are no blocks")
    return _merge(*pending)


def _reduce_on_dask(C: DaskArray, d: DaskArray) -> _Factor:
    from dask.delayed import delayed

    if len(C.shape) != 2 or d.shape not in ((C.shape[0],), (C.shape[0], 1)):
        raise ProblemError(f"C has shape {C.shape} and d has shape {d.shape}; they must fit")
    C = C.rechunk({1: -1})
    pairs = zip(C.to_delayed().flat, d.rechunk({0: C.chunks[0]}).to_delayed().flat, strict=True)
    level = [delayed(_leaf)(index, pair) for index, pair in enumerate(pairs)]
    while len(level) > 1:
        level = [delayed(_merge)(*level[k : k + 4]) for k in range(0, len(level), 4)]
    R, rows = level[0].compute()
    return np.array(R), rows
