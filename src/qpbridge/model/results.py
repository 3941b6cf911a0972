"""A model's answers and conflicts, by name."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from qpbridge.model.attributes import fixed_attributes
from qpbridge.model.expressions import Affine, Convex
from qpbridge.model.lowering import Lowered
from qpbridge.problem.answers import Status
from qpbridge.problem.errors import ProblemError, unknown
from qpbridge.problem.matrices import Dense, Vector
from qpbridge.problem.solution import Solution
from qpbridge.solving.conflict import Conflict


@fixed_attributes
@dataclass(frozen=True, repr=False)
class ModelSolution:
    """`result["x"]` and `result[expression]` give values, and `result.dual("name")` multipliers.

    Both raise `SolveError` where there is no point. `solution` is that of the problem that the
    model was reduced to.
    """

    solution: Solution
    _lowered: Lowered
    _model: object
    _symbols: Mapping[str, Affine]
    _parameters: Vector
    _variables: int
    _sense: float

    @property
    def status(self) -> Status:
        return self.solution.status

    @property
    def message(self) -> str:
        return self.solution.message

    @property
    def objective(self) -> float | None:
        """The cost as it was written, with the penalties of soft constraints."""
        if self.solution.x is None:
            return None
        return self._sense * float(self._lowered.cost._at(self._values))

    def raise_for_status(self) -> Self:
        self.solution.raise_for_status()
        return self

    def __getitem__(self, key: str | Affine | Convex) -> Dense:
        if isinstance(key, str) and key not in self._symbols:
            raise ProblemError(unknown("variable", key, self._symbols))
        expression = self._symbols[key] if isinstance(key, str) else key
        linear = expression._linear if isinstance(expression, Convex) else expression
        if linear._owner not in (None, self._model):
            raise ProblemError("this expression belongs to another model")
        columns = linear._terms.columns
        if len(columns) and (
            columns.max() >= self._variables or -columns.min() > len(self._parameters)
        ):
            raise ProblemError("this expression has variables that were added after the solve")
        return expression._at(self._values)[()]

    def dual(self, name: str) -> Dense:
        """Return a constraint's multipliers, or those of a variable's bounds.

        They are not negative for <= and >=. For a == b they go with a − b, and for bounds they are
        positive at an upper one.
        """
        solution, places = self.solution, self._lowered.places
        self._values  # noqa: B018  (raises where there is no point)
        if name not in places:
            if name not in self._symbols or not self._symbols[name]._has_variables:
                raise ProblemError(unknown("constraint", name, [*places, *self._symbols]))
            variable = self._symbols[name]
            return np.asarray(solution.z_box)[variable._terms.columns].reshape(variable.shape)[()]
        block, first, count, shape = places[name]
        stacked = {"h": solution.z, "b": solution.y, "cones": solution.z_cone}[block]
        own = np.asarray(stacked)[first : first + count]
        return np.asarray(own.sum() if block == "cones" else own).reshape(shape)[()]

    @cached_property
    def _values(self) -> Vector:
        if self.solution.x is None:
            self.solution.raise_for_status()
        return np.concatenate([np.asarray(self.solution.x), self._parameters[::-1]])

    def __repr__(self) -> str:
        value = "" if self.objective is None else f", objective {self.objective:.10g}"
        return f"<ModelSolution: {self.status} on {self.solution.backend}{value}>"


@fixed_attributes
@dataclass(frozen=True, repr=False)
class ModelConflict:
    """The named constraints, and the variables whose bounds, cannot all hold. False if none."""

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


def named(rows: Conflict, lowered: Lowered, symbols: Mapping[str, Affine]) -> ModelConflict:
    guilty = {
        owners[position]
        for block, owners in lowered.owners.items()
        for kind, position in rows
        if kind == block
    }
    limited = [position for kind, position in rows if kind in ("lb", "ub")]
    return ModelConflict(
        tuple(name for name in lowered.places if name in guilty),
        tuple(
            name for name, item in symbols.items() if np.isin(item._terms.columns, limited).any()
        ),
        rows,
    )
