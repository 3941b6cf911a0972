"""The pandas labels of an expression's axes. They name results, and never align anything."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from qpbridge.problem.errors import ProblemError
from qpbridge.problem.labels import Axis, Labels, is_numbering, require_pandas, warn_of_labels
from qpbridge.problem.matrices import Indices, Mask

Shape: TypeAlias = tuple[int, ...]
# Those that parameters have in one solve, by name and axis.
NewLabels: TypeAlias = "Mapping[tuple[str, int], Labels] | None"

# A message names this many stretches of labels on one axis.
MOST_STRETCHES = 4


class Selection(NamedTuple):
    """The labels of one axis: some of those of a variable, a parameter or pandas data."""

    whole: Labels
    positions: Indices
    source: tuple[str, int] | None  # a symbol's name and axis

    def labels(self, new: NewLabels = None) -> Labels:
        whole = new.get(self.source, self.whole) if new and self.source else self.whole
        is_all = np.array_equal(self.positions, np.arange(len(whole)))
        return whole if is_all else whole[self.positions]


# An entry for each axis, or None if no axis has labels.
AxisLabels: TypeAlias = tuple[Selection | None, ...] | None


def all_of(axes: "Sequence[Labels | None]", name: str = "") -> AxisLabels:
    """Return those of pandas data, or of the symbol with a name."""
    return some([
        None if each is None else Selection(each, np.arange(len(each)), (name, k) if name else None)
        for k, each in enumerate(axes)
    ])  # fmt: skip


def as_labels(what: str, given: object) -> Labels:
    require_pandas()
    import pandas as pd

    try:
        return given if isinstance(given, pd.Index) else pd.Index(given)
    except (TypeError, ValueError):
        raise ProblemError(f"{what} must be a list of labels or a pandas Index") from None


def some(labels: Sequence[Selection | None]) -> AxisLabels:
    return tuple(labels) if any(each is not None for each in labels) else None


def merged(shape: Shape, *operands: AxisLabels) -> AxisLabels:
    """Return those of a broadcast."""
    result: list[Selection | None] = [None] * len(shape)
    for labels in filter(None, operands):
        for k, own in enumerate(labels, len(shape) - len(labels)):
            if own is not None and len(own.positions) == shape[k]:
                result[k] = _preferred(result[k] or own, own)
    return some(result)


def _preferred(first: Selection, other: Selection) -> Selection:
    """Of two slices of the same labels take the later, so that the terms' order does not matter."""
    if first.whole is other.whole or first.whole.equals(other.whole):
        return other if other.positions.sum() > first.positions.sum() else first
    if first.source and other.source and first.source[0] == other.source[0]:
        places = (f"axis {k} of {name!r}" for name, k in (first.source, other.source))
        warn_of_labels(*map(Axis, places, (first.labels(), other.labels())))
    return other if is_numbering(first.whole) else first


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
    result: list[Selection | None] = [None] * places.ndim
    for own, positions in zip(labels, np.unravel_index(places, shape), strict=True):
        varying = [k for k in range(places.ndim) if np.ptp(positions, k).any()]
        # A slice of length 1 keeps its label too, if that leaves no doubt.
        single = [k for k, size in enumerate(places.shape) if size == 1 and result[k] is None]
        along = varying or single[:1] * (places.ndim == len(shape) or len(shape) == 1)
        if own is not None and len(along) == 1:
            line = np.moveaxis(positions, along[0], 0).reshape(places.shape[along[0]], -1)[:, 0]
            taken = own._replace(positions=own.positions[line])
            result[along[0]] = taken if result[along[0]] is None else None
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


def described(labels: "Sequence[Labels | None]", chosen: Mask) -> str:
    """Name the labels of some entries, axis by axis."""
    parts = []
    for k, own in enumerate(labels):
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
