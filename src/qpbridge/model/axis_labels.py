"""The pandas labels of an expression's axes. They name results, and never align anything."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from qpbridge.problem.errors import BackendNotInstalledError, ProblemError
from qpbridge.problem.labels import Labels, is_numbering
from qpbridge.problem.matrices import Indices, Mask

# An entry for each axis, or None if no axis has labels.
AxisLabels: TypeAlias = "tuple[Labels | None, ...] | None"
Shape: TypeAlias = tuple[int, ...]

# A message names this many stretches of labels on one axis.
MOST_STRETCHES = 4


def as_labels(what: str, given: object) -> Labels:
    try:
        import pandas as pd
    except ImportError:
        raise BackendNotInstalledError("pandas is missing; run: pip install pandas") from None
    try:
        return given if isinstance(given, pd.Index) else pd.Index(given)
    except (TypeError, ValueError):
        raise ProblemError(f"{what} must be a list of labels or a pandas Index") from None


def some(labels: "Sequence[Labels | None]") -> AxisLabels:
    return tuple(labels) if any(each is not None for each in labels) else None


def merged(shape: Shape, *operands: AxisLabels) -> AxisLabels:
    """Return those of a broadcast. The first operand's go first, unless they only count."""
    result: list[Labels | None] = [None] * len(shape)
    for labels in filter(None, operands):
        for k, own in enumerate(labels, len(shape) - len(labels)):
            known = result[k]
            if own is not None and len(own) == shape[k] and (known is None or is_numbering(known)):
                result[k] = own
    return some(result)


def without(
    labels: AxisLabels, axis: int | tuple[int, ...] | None, keepdims: bool = False
) -> AxisLabels:
    """Return those that a sum along some axes leaves."""
    if not labels or axis is None:
        return None
    gone = {k % len(labels) for k in np.atleast_1d(axis).tolist()}
    return some(
        [None if k in gone else own for k, own in enumerate(labels) if keepdims or k not in gone]
    )


def moved(labels: AxisLabels, shape: Shape, places: Indices) -> AxisLabels:
    """Return those of the entries at some places. An axis keeps them if it runs along one alone."""
    if not (labels and places.size and places.ndim):
        return None
    result: list[Labels | None] = [None] * places.ndim
    for own, positions in zip(labels, np.unravel_index(places, shape), strict=True):
        varying = [k for k in range(places.ndim) if np.ptp(positions, k).any()]
        # A slice of length 1 keeps its label too, if that leaves no doubt.
        single = [k for k, size in enumerate(places.shape) if size == 1 and result[k] is None]
        along = varying or single[:1] * (places.ndim == len(shape) or len(shape) == 1)
        if own is not None and len(along) == 1:
            line = np.moveaxis(positions, along[0], 0).reshape(places.shape[along[0]], -1)[:, 0]
            whole = len(line) == len(own) and (line == np.arange(len(line))).all()
            result[along[0]] = (own if whole else own[line]) if result[along[0]] is None else None
    return some(result)


def shared_axes(
    shape: Shape, places: Indices, other: Shape, others: Indices
) -> Iterator[tuple[int, int]]:
    """Yield the axes of two arrays along which some pairs of their entries go in step."""
    if len(places) and shape and other:
        own, theirs = np.unravel_index(places, shape), np.unravel_index(others, other)
        for k, j in np.ndindex(len(shape), len(other)):
            if shape[k] == other[j] and np.array_equal(own[k], theirs[j]):
                yield k, j


def described(labels: AxisLabels, chosen: Mask) -> str:
    """Name the labels of some entries, axis by axis."""
    parts = []
    for k, own in enumerate(labels or ()):
        positions = np.unique(np.nonzero(chosen)[k])
        names = range(chosen.shape[k]) if own is None else own
        stretches = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
        words = [
            f"{names[each[0]]} to {names[each[-1]]}"
            if len(each) > 3
            else ", ".join(str(names[j]) for j in each)
            for each in stretches[:MOST_STRETCHES]
        ]
        rest = sum(map(len, stretches[MOST_STRETCHES:]))
        parts.append(", ".join(words) + f" and {rest} more" * bool(rest))
    return "; ".join(parts)
