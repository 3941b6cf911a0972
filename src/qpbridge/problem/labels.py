"""The labels of pandas data. It is read by position, so labels serve only to warn and to name."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeGuard

import numpy as np

from qpbridge.problem.errors import BackendNotInstalledError, warn
from qpbridge.problem.names import Names

if TYPE_CHECKING:
    import pandas as pd

    from qpbridge.problem.matrices import Dense

Labels: TypeAlias = "pd.Index"

# What each axis of an argument counts: the variables, or the rows of a matrix.
_COUNTS = {
    **dict.fromkeys(("q", "lb", "ub"), ("x",)),
    **dict.fromkeys(("h", "h_lower"), ("G",)),
    **{name: (name, "x") for name in "CGA"},
    **{"P": ("x", "x"), "ridge": ("x", "x"), "b": ("A",), "d": ("C",), "weights": ("C", "C")},
}


class Axis(NamedTuple):
    place: str  # for messages
    labels: Labels
    arguments: frozenset[str] = frozenset()  # all those that came with labels for this axis


def has_real_columns(value: object) -> "TypeGuard[pd.DataFrame]":
    """Say whether a frame's columns are all of NumPy's real types. It has no one type for a mix."""
    if not is_pandas(value) or value.ndim != 2:
        return False
    return all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in value.dtypes)


def is_pandas(value: object) -> "TypeGuard[pd.Series[float] | pd.DataFrame]":
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def other_columns(value: object) -> list[str] | None:
    """Return the column names of a frame that is not pandas', such as one of polars or Arrow."""
    names = getattr(value, "column_names", None) or getattr(value, "columns", None)
    return names if isinstance(names, list) and not is_pandas(value) else None


def warn_of_categories(name: str, value: object) -> None:
    """Warn if pandas holds data as categories, whose labels would be read as numbers."""
    if is_pandas(value) and value.ndim == 2:
        found = [f"{name}[{k!r}]" for k, kind in value.dtypes.items() if kind.name == "category"]
    else:
        found = [name] * (getattr(getattr(value, "dtype", None), "name", "") == "category")
    if found:
        warn(
            f"{', '.join(found)} is categorical, and its labels are read as numbers. Use "
            "pd.get_dummies for a column for each category, or .astype(float) if this is meant"
        )


def axes_of(name: str, value: "pd.Series[float] | pd.DataFrame") -> list[Axis]:
    words = ("index", "columns")
    return [Axis(f"the {w} of {name}", axis) for w, axis in zip(words, value.axes, strict=False)]


def require_pandas() -> None:
    try:
        import pandas  # noqa: F401
    except ImportError:
        raise BackendNotInstalledError("pandas is missing; run: pip install pandas") from None


def is_numbering(labels: Labels) -> bool:
    """Say whether labels are just 0, 1, 2, ..., which pandas gives to data that has none."""
    return bool(labels.equals(sys.modules["pandas"].RangeIndex(len(labels))))


def warn_of_order(first: Axis, other: Axis) -> None:
    """Warn if two axes have the same labels in different orders."""
    if _are_the_same_set(first.labels, other.labels):
        template = "{} has the same labels as {}, in another order"
        _warn_of_difference(template, first, other, "reorder it with .reindex()")


def warn_of_labels(first: Axis, other: Axis) -> None:
    """Warn if two axes that count the same things have different labels."""
    a, b = first.labels, other.labels
    if len(a) != len(b) or a.equals(b) or _are_the_same_set(a, b):
        return
    if (is_numbering(a) or is_numbering(b)) and {*a}.isdisjoint(b):
        return
    _warn_of_difference("{} has other labels than {}", first, other, "align it with .reindex()")


def _are_the_same_set(a: Labels, b: Labels) -> bool:
    return len(a) == len(b) and (a.equals(b) or {*a} == {*b})


def _warn_of_difference(template: str, first: Axis, other: Axis, remedy: str) -> None:
    if first.labels.equals(other.labels):
        return
    for k, (own, theirs) in enumerate(zip(other.labels, first.labels, strict=True)):
        if str(own) != str(theirs):
            warn(
                f"{template.format(other.place, first.place)}: entry {k} is {own!r} in one and "
                f"{theirs!r} in the other. Data is read by position, so {remedy}, or pass "
                ".to_numpy() if this is meant"
            )
            return


def gathered(
    known: Mapping[str, Axis], arguments: Mapping[str, object], sizes: Mapping[str, int]
) -> dict[str, Axis]:
    """Return the labels of the variables and of each block of rows, and warn where they disagree.

    `known` are those so far, and `sizes` says how many there must be.
    """
    found = {key: axis for key, axis in known.items() if len(axis.labels) == sizes.get(key)}
    for name, value in arguments.items():
        if name not in _COUNTS or not is_pandas(value):
            continue
        for key, axis in _counted(name, value, sizes):
            first = found.get(key, axis)
            warn_of_order(first, axis)
            if first is known.get(key) and first.arguments <= arguments.keys():
                first = axis  # all data with the old labels is gone, as in a moving window
            warn_of_labels(first, axis)
            if is_numbering(first.labels):
                first = axis
            found[key] = first._replace(arguments=first.arguments | {name})
    _warn_of_column_order(found.get("x"), arguments)
    return found


class _Columns(list[str]):
    """As much of a pandas Index as `warn_of_order` needs."""

    def equals(self, other: Iterable[object]) -> bool:
        return self == list(other)


def _warn_of_column_order(labels: Axis | None, arguments: Mapping[str, object]) -> None:
    """Frames of other libraries have labels only for their columns, which count the variables."""
    axes = [(labels.place, list(labels.labels))] if labels else []
    for name, value in arguments.items():
        if "x" in _COUNTS.get(name, ()) and (names := other_columns(value)):
            axes.append((f"the columns of {name}", names))
            warn_of_order(*(Axis(place, _Columns(own)) for place, own in (axes[0], axes[-1])))


def names_or_labels(names: Names, labels: Mapping[str, Axis] | None) -> Names:
    """Return the names, with pandas' labels for each block that has none, if they are distinct."""
    for block, axis in (labels or {}).items():
        if block in Names._fields and not getattr(names, block) and not is_numbering(axis.labels):
            words = tuple(map(str, axis.labels))
            if len(set(words)) == len(words):
                names = names._replace(**{block: words})
    return names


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
    require_pandas()
    import pandas as pd

    if values.ndim == 1:
        return pd.Series(values.copy(), axes[0], name=name)
    return pd.DataFrame(values.copy(), *axes)
