"""The labels of pandas data. It is read by position, so labels serve only to warn and to name."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeGuard

from qpbridge.problem.errors import BackendNotInstalledError, warn

if TYPE_CHECKING:
    import pandas as pd

    from qpbridge.problem.matrices import Dense

Labels: TypeAlias = "pd.Index"

# What each axis of an argument counts: the variables, or the rows of a matrix.
_COUNTS = {
    **dict.fromkeys(("q", "lb", "ub"), ("x",)),
    **dict.fromkeys(("h", "h_lower"), ("G",)),
    **{name: (name, "x") for name in "CGA"},
    **{"P": ("x", "x"), "b": ("A",), "d": ("C",), "weights": ("C", "C")},
}


class Axis(NamedTuple):
    place: str  # for messages
    labels: Labels


def is_pandas(value: object) -> "TypeGuard[pd.Series[float] | pd.DataFrame]":
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def axes_of(name: str, value: "pd.Series[float] | pd.DataFrame") -> list[Axis]:
    words = ("index", "columns")
    return [Axis(f"the {w} of {name}", axis) for w, axis in zip(words, value.axes, strict=False)]


def warn_of_order(first: Axis, other: Axis) -> None:
    a, b = first.labels, other.labels
    if len(a) != len(b) or a.equals(b) or not (a.isin(b).all() and b.isin(a).all()):
        return
    k, (own, theirs) = next(
        (
            (k, pair)
            for k, pair in enumerate(zip(b, a, strict=True))
            if str(pair[0]) != str(pair[1])
        ),
        (None, (None, None)),
    )
    if k is not None:
        warn(
            f"{other.place} has the same labels as {first.place}, in another order: entry {k} is "
            f"{own!r} in one and {theirs!r} in the other. Data is read by position, so reorder it "
            "with .reindex(), or pass .to_numpy() if this is meant"
        )


def gathered(
    known: Mapping[str, Axis], arguments: Mapping[str, object], sizes: Mapping[str, int]
) -> dict[str, Axis]:
    """Return the first labels of the variables and of each block of rows, and warn of other orders.

    `known` are those so far, and `sizes` says how many there must be.
    """
    found = {key: axis for key, axis in known.items() if len(axis.labels) == sizes.get(key)}
    for name, value in arguments.items():
        if name in _COUNTS and is_pandas(value):
            for key, axis in _counted(name, value, sizes):
                first = found.setdefault(key, axis)
                warn_of_order(first, axis)
                if type(first.labels).__name__ == "RangeIndex":  # which labels nothing
                    found[key] = axis
    return found


def _counted(
    name: str, value: "pd.Series[float] | pd.DataFrame", sizes: Mapping[str, int]
) -> Iterator[tuple[str, Axis]]:
    keys, axes = _COUNTS[name], axes_of(name, value)
    if len(axes) < len(keys):  # a Series is one row, or the diagonal of the weights
        keys = keys[1:]
    elif len(axes) > len(keys):  # a frame of one column, or of one row
        axes = axes[:1] if value.shape[1] == 1 else axes[1:]
    for key, axis in zip(keys, axes, strict=False):
        if len(axis.labels) == sizes.get(key):
            yield key, axis


def cell(value: object, position: Sequence[int]) -> str:
    """Return the labels of an entry, for a message. A vector may have been a frame's one column."""
    if not is_pandas(value):
        return ""
    if len(position) != value.ndim:
        k = max(position)
        position = [k if size > 1 else 0 for size in value.shape]
    names = [axis[k : k + 1].tolist()[0] for axis, k in zip(value.axes, position, strict=True)]
    if value.ndim == 1 and value.name is not None:
        names.append(value.name)
    return f" ({', '.join(f'{w} {n!r}' for w, n in zip(('row', 'column'), names, strict=False))})"


def labelled(
    values: "Dense", axes: Sequence["Labels | Sequence[str] | None"], name: str | None
) -> "pd.Series[float] | pd.DataFrame":
    try:
        import pandas as pd
    except ImportError:
        raise BackendNotInstalledError("pandas is missing; run: pip install pandas") from None
    if values.ndim == 1:
        return pd.Series(values.copy(), axes[0], name=name)
    return pd.DataFrame(values.copy(), *axes)
