"""A model's answers and conflicts, by name."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from qpbridge.model.atoms import FREE, reachable
from qpbridge.model.attributes import SETS_VALUE, refusing
from qpbridge.model.axis_labels import NewLabels, Selection, all_of, described, shared_axes
from qpbridge.model.expressions import Constraint, Expression, expression
from qpbridge.model.lowering import Stated
from qpbridge.model.reduction import Reduction
from qpbridge.model.symbols import Symbols
from qpbridge.problem.answers import Status
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import heads_of
from qpbridge.problem.errors import ProblemError, unknown
from qpbridge.problem.labels import Labels, labelled
from qpbridge.problem.matrices import Dense, Mask, Vector
from qpbridge.problem.solution import MOST_SHOWN, Solution
from qpbridge.solving.conflict import Conflict
from qpbridge.support.tables import printable

if TYPE_CHECKING:
    import pandas as pd

# A conflict names this many constraints, and as many variables.
MOST_NAMED = 8
# Up to this many items of a list get a line each.
MOST_ITEMS = 2


@dataclass(frozen=True)
class Contents:
    """A model as it stood when it was reduced."""

    reduction: Reduction
    table: Symbols
    variables: int
    symbols: Mapping[str, Expression]
    stated: Mapping[str, Stated]
    sense: float

    @cached_property
    def firsts(self) -> dict[str, int]:
        """Where each name's entries begin, among those of all constraints."""
        sizes = [group.size for group in self.stated.values()]
        return dict(zip([*self.stated, ""], np.cumsum([0, *sizes]).tolist(), strict=True))

    def axes_of(self, e: Expression, new: NewLabels) -> "list[Labels | None]":
        """Return an expression's labels in one solve."""
        return [None if each is None else each.labels(new) for each in self._selections(e)]

    def axes_of_list(self, group: Stated, new: NewLabels) -> "list[Labels | None]":
        """Return the labels that all constraints of a list share. Its own axis has none."""
        items = (self.axes_of(item._expression, new) for item in group.constraints)
        return [None] + [
            first if all(each is not None and each.equals(first) for each in rest) else None
            for first, *rest in zip(*items, strict=False)
        ]

    def _selections(self, e: Expression) -> list[Selection | None]:
        """Where an expression has no labels, its neighbours may."""
        own = e._axes
        if e._name:
            own = all_of([self.table.labels.get((e._name, k)) for k in range(e.ndim)], e._name)
        axes = list(own or [None] * e.ndim)
        for k, labels in self._lent(e) if any(each is None for each in axes) else ():
            axes[k] = axes[k] or labels
        return axes

    def _lent(self, e: Expression) -> Iterator[tuple[int, Selection | None]]:
        """Yield labels for axes: a variable's from its constraints, and others' from variables."""
        if e._name:
            for item in (item for group in self.stated.values() for item in group.constraints):
                if theirs := item._expression._axes:
                    yield from ((k, theirs[j]) for k, j in _in_step(e, item._expression))
        else:
            for symbol in self.symbols.values():
                yield from ((j, self._selections(symbol)[k]) for k, j in _in_step(symbol, e))

    def by_entry(self, blocks: Mapping[str, Vector]) -> Vector:
        """Add up a number for each row of the problem, by the constraints' entries."""
        totals = np.zeros(self.firsts[""])
        for block, positions, entries in self.reduction.placed:
            totals += np.bincount(entries, blocks[block][positions], len(totals))
        return totals

    def shaped(self, name: str, totals: Vector) -> list[Dense]:
        """Return the part of `by_entry` for each constraint of a name."""
        parts, first = [], self.firsts[name]
        for constraint in self.stated[name].constraints:
            rows = constraint._expression
            parts.append(_in_shape(totals[first : first + rows.size], rows))
            first += rows.size
        return parts

    def of_name(self, name: str, totals: Vector) -> Dense | list[Dense]:
        """Return the same as one array, unless a list's constraints differ in shape."""
        parts = self.shaped(name, totals)
        if not self.stated[name].listed:
            return parts[0]
        return np.array(parts) if len({np.shape(part) for part in parts}) == 1 else parts


def _in_step(symbol: Expression, e: Expression) -> Iterator[tuple[int, int]]:
    """Yield the axes of a variable and of an expression that go together in all its terms."""
    if symbol.size and symbol._has_variables:
        places = e._terms.columns - symbol._terms.columns[0]
        own = (places >= 0) & (places < symbol.size)
        yield from shared_axes(symbol.shape, places[own], e.shape, e._terms.rows[own])


@refusing(SETS_VALUE)
@dataclass(frozen=True, repr=False)
class ModelSolution:
    """What `Model.solve` returns.

    `result["x"]`, `result[x]` and `result[any expression]` give values. A convex expression with
    one entry gives a number, whatever its shape. Values and multipliers raise `SolveError` where
    there is no point.

    Attributes:
        solution: The `Solution` of the problem that the model was reduced to.
    """

    solution: Solution
    _contents: Contents
    _parameters: Vector
    _new_labels: NewLabels = None

    @property
    def status(self) -> Status:
        """As in `Solution`."""
        return self.solution.status

    @property
    def message(self) -> str:
        """As in `Solution`."""
        return self.solution.message

    @property
    def objective(self) -> float | None:
        """The cost as it was written, with the penalties of soft constraints."""
        if self.solution.x is None:
            return None
        cost = self._contents.reduction.cost._at(self._x, self._parameters)
        return self._contents.sense * float(cost)

    def raise_for_status(self) -> Self:
        """Raise `SolveError` unless the status is `optimal`. Return the result."""
        self.solution.raise_for_status()
        return self

    def __getitem__(self, key: str | Expression) -> Dense:
        e, contents = self._symbol(key), self._contents
        if e._owner not in (None, contents.table):
            raise ProblemError("this expression belongs to another model")
        if e._name in contents.symbols and e._has_variables:
            return self._x[e._terms.columns].reshape(e.shape)[()]
        for terms in (e._terms, *(atom.terms for atom in reachable(e._atoms))):
            own = terms.symbols[np.abs(terms.symbols) < FREE]
            parameters = len(contents.table.padded(self._parameters))
            if ((own >= contents.variables) | (own < -1 - parameters)).any():
                raise ProblemError("this expression has variables that were added after the solve")
        return _in_shape(e._at(self._x, self._parameters), e)

    def dual(self, name: str | Constraint | Expression, *, labelled: bool = False) -> Any:
        """Return a constraint's multipliers, or those of a variable's bounds.

        They are not negative for <= and >=. For a == b they go with a − b, and for bounds they are
        positive at an upper one. A list of constraints gives one array with a leading axis if
        their shapes agree, and otherwise a list. With `labelled`, they are a Series or a frame.
        """
        values, contents = self._dual(name), self._contents
        if not labelled:
            return values
        if isinstance(name, str) and (group := contents.stated.get(name)):
            if isinstance(values, list) or not group.constraints:
                raise ProblemError(f"the constraints of {name!r} make no table; ask for each one")
            axes = contents.axes_of_list(group, self._new_labels)
            return _as_pandas(values, axes[not group.listed :], name)
        e = name._expression if isinstance(name, Constraint) else self._symbol(name)
        return _as_pandas(
            np.reshape(values, e.shape), contents.axes_of(e, self._new_labels), e._name
        )

    def _dual(self, name: str | Constraint | Expression) -> Dense | list[Dense]:
        contents, totals = self._contents, self._multipliers
        if isinstance(name, Constraint):
            for label, group in contents.stated.items():
                if name in group.constraints:
                    return contents.shaped(label, totals)[group.constraints.index(name)]
            raise ProblemError("this constraint was not in the model when it was solved")
        if isinstance(name, str) and name in contents.stated:
            return contents.of_name(name, totals)
        label = name if isinstance(name, str) else name._name
        variable = contents.symbols.get(label)
        if variable is None or not variable._has_variables or self._symbol(name) is not variable:
            raise ProblemError(unknown("constraint", label, [*contents.stated, *contents.symbols]))
        return np.asarray(self.solution.z_box)[variable._terms.columns].reshape(variable.shape)[()]

    def to_pandas(self, key: str | Expression) -> "pd.Series[float] | pd.DataFrame":
        """Return a vector or a matrix, with its own labels or those of the data that it has met."""
        e = self._symbol(key)
        axes = self._contents.axes_of(e, self._new_labels)
        return _as_pandas(np.reshape(self[e], e.shape), axes, e._name)

    def _symbol(self, key: object) -> Expression:
        if not isinstance(key, str):
            return expression(key)
        if key not in self._contents.symbols:
            raise ProblemError(unknown("variable", key, self._contents.symbols))
        return self._contents.symbols[key]

    @property
    def _x(self) -> Vector:
        if self.solution.x is None:
            self.solution.raise_for_status()
        return np.asarray(self.solution.x)

    @cached_property
    def _multipliers(self) -> Vector:
        found = self.solution if self.solution.x is not None else self.raise_for_status().solution
        parts = {"h": found.z, "b": found.y, "cones": found.z_cone}
        return self._contents.by_entry({name: np.asarray(part) for name, part in parts.items()})

    def __repr__(self) -> str:
        value = "" if self.objective is None else f", objective {self.objective:.10g}"
        return f"<ModelSolution: {self.status} on {self.solution.backend}{value}>"

    def __str__(self) -> str:
        lines = [repr(self)]
        for name, symbol in self._contents.symbols.items():
            if self.solution.x is not None and symbol._has_variables:
                start = f"{printable(name)} = "
                values = np.asarray(self[name])
                lines.append(start + np.array2string(values, prefix=start, threshold=MOST_SHOWN))
        return "\n".join(lines)


def _as_pandas(
    values: Dense, axes: "list[Labels | None]", name: str
) -> "pd.Series[float] | pd.DataFrame":
    if values.ndim not in (1, 2):
        raise ProblemError(f"pandas takes a vector or a matrix, not the shape {values.shape}")
    return labelled(values, axes, name or None)


def _in_shape(values: Dense, e: Expression) -> Dense:
    """One convex entry is a number, whatever its shape."""
    return values.reshape(() if e.size == 1 and e._is_curved else e.shape)[()]


@refusing(SETS_VALUE)
@dataclass(frozen=True, repr=False)
class ModelConflict:
    """What `Model.conflict` returns. It is false if nothing conflicts.

    It prints a sentence, and then the labels of the entries concerned.

    Attributes:
        constraints: The names of the constraints that cannot all hold.
        bounds: The names of the variables whose bounds take part.
        rows: The `Conflict` of the reduced problem.
    """

    constraints: tuple[str, ...]
    bounds: tuple[str, ...]
    rows: Conflict
    _details: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.rows)

    def __repr__(self) -> str:
        return "\n".join(map(printable, (self._sentence, *self._details)))

    @property
    def _sentence(self) -> str:
        items = _first_few([f"`{name}`" for name in self.constraints], "constraints")
        items += _first_few([f"the bounds of `{name}`" for name in self.bounds], "bounds")
        if len(items) < 2:
            return f"{items[0]} cannot hold" if items else "the constraints can all hold"
        which = "both" if len(items) == 2 else "all"
        return f"{', '.join(items[:-1])} and {items[-1]} cannot {which} hold"


def _first_few(items: list[str], kind: str) -> list[str]:
    rest = len(items) - MOST_NAMED
    return items if rest < 2 else [*items[:MOST_NAMED], f"{rest} more {kind}"]


def named(rows: Conflict, problem: Problem, contents: Contents, new: NewLabels) -> ModelConflict:
    marks = {"h": np.zeros(len(problem.h)), "b": np.zeros(len(problem.b))}
    marks["cones"] = np.zeros(len(problem.cones.offset))
    for kind, position in rows:
        if kind in marks:
            marks[kind][heads_of(problem.cones)[position] if kind == "cones" else position] = 1.0
    guilty = contents.by_entry(marks)
    limited = [position for kind, position in rows if kind in ("lb", "ub")]
    groups = {name: contents.shaped(name, guilty) for name in contents.stated}
    groups = {name: parts for name, parts in groups.items() if any(map(np.any, parts))}
    bounds = {
        k: np.isin(s._terms.columns, limited)
        for k, s in contents.symbols.items()
        if s._has_variables
    }
    bounds = {name: chosen for name, chosen in bounds.items() if chosen.any()}
    details = [
        line
        for name in list(groups)[:MOST_NAMED]
        for line in _where(name, groups[name], contents, new)
    ]
    for name in list(bounds)[:MOST_NAMED]:
        if at := _at(contents.symbols[name], bounds[name], contents, new):
            details.append(f"  the bounds of `{name}`{at}")
    return ModelConflict(tuple(groups), tuple(bounds), rows, tuple(details))


def _where(name: str, parts: list[Dense], contents: Contents, new: NewLabels) -> Iterator[str]:
    """Say which entries of a constraint, or which items of a list, take part."""
    group, chosen = contents.stated[name], np.array([np.any(part) for part in parts])
    if chosen.sum() > MOST_ITEMS:
        yield f"  `{name}`, items {described([None], chosen)}"
        return
    for k in np.flatnonzero(chosen):
        at = _at(group.constraints[k]._expression, parts[k] != 0.0, contents, new)
        if at or group.listed:
            yield f"  `{name}`" + f", item {k}" * group.listed + at


def _at(e: Expression, chosen: Mask, contents: Contents, new: NewLabels) -> str:
    axes = contents.axes_of(e, new)
    is_labelled = any(each is not None for each in axes)
    return f" at {described(axes, np.reshape(chosen, e.shape))}" if is_labelled else ""
