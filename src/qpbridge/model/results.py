"""A model's answers and conflicts, by name."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from qpbridge.model.atoms import FREE, reachable
from qpbridge.model.attributes import SETS_VALUE, refusing
from qpbridge.model.expressions import Constraint, Expression, expression
from qpbridge.model.lowering import Stated
from qpbridge.model.reduction import Reduction
from qpbridge.model.symbols import Symbols
from qpbridge.problem.answers import Status
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import heads_of
from qpbridge.problem.errors import ProblemError, unknown
from qpbridge.problem.labels import labelled
from qpbridge.problem.matrices import Dense, Vector
from qpbridge.problem.solution import MOST_SHOWN, Solution
from qpbridge.solving.conflict import Conflict
from qpbridge.support.tables import printable

if TYPE_CHECKING:
    import pandas as pd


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

    def dual(self, name: str | Constraint | Expression) -> Dense | list[Dense]:
        """Return a constraint's multipliers, or those of a variable's bounds.

        They are not negative for <= and >=. For a == b they go with a − b, and for bounds they are
        positive at an upper one. A list of constraints gives one array with a leading axis if
        their shapes agree, and otherwise a list.
        """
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
        """Return a vector or a matrix, with the labels of the pandas data that the variable met."""
        e, known = self._symbol(key), self._contents.table.labels
        if e.ndim not in (1, 2):
            raise ProblemError(f"pandas takes a vector or a matrix, not the shape {e.shape}")
        axes = [known.get((e._name, axis)) for axis in range(e.ndim)]
        return labelled(np.reshape(self[e], e.shape), axes, e._name or None)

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


def _in_shape(values: Dense, e: Expression) -> Dense:
    """One convex entry is a number, whatever its shape."""
    return values.reshape(() if e.size == 1 and e._is_curved else e.shape)[()]


@refusing(SETS_VALUE)
@dataclass(frozen=True, repr=False)
class ModelConflict:
    """What `Model.conflict` returns. It prints a sentence, and is false if nothing conflicts.

    Attributes:
        constraints: The names of the constraints that cannot all hold.
        bounds: The names of the variables whose bounds take part.
        rows: The `Conflict` of the reduced problem.
    """

    constraints: tuple[str, ...]
    bounds: tuple[str, ...]
    rows: Conflict

    def __bool__(self) -> bool:
        return bool(self.rows)

    def __repr__(self) -> str:
        items = [f"`{name}`" for name in self.constraints]
        items += [f"the bounds of `{name}`" for name in self.bounds]
        if len(items) < 2:
            return f"{items[0]} cannot hold" if items else "the constraints can all hold"
        which = "both" if len(items) == 2 else "all"
        return f"{', '.join(items[:-1])} and {items[-1]} cannot {which} hold"


def named(rows: Conflict, problem: Problem, contents: Contents) -> ModelConflict:
    marks = {"h": np.zeros(len(problem.h)), "b": np.zeros(len(problem.b))}
    marks["cones"] = np.zeros(len(problem.cones.offset))
    for kind, position in rows:
        if kind in marks:
            marks[kind][heads_of(problem.cones)[position] if kind == "cones" else position] = 1.0
    guilty = contents.by_entry(marks)
    limited = [position for kind, position in rows if kind in ("lb", "ub")]
    return ModelConflict(
        tuple(name for name in contents.stated if any(map(np.any, contents.shaped(name, guilty)))),
        tuple(k for k, s in contents.symbols.items() if np.isin(s._terms.columns, limited).any()),
        rows,
    )
