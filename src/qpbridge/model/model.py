"""`Model`: named variables, parameters and constraints."""

from collections.abc import Iterable, Mapping, Sequence
from math import inf, prod
from typing import TypeAlias, Unpack

import numpy as np
import scipy.sparse as sp

from qpbridge.model.attributes import SETS_VALUE, refusing
from qpbridge.model.axis_labels import NewLabels, all_of, as_labels
from qpbridge.model.convexity import require_convex
from qpbridge.model.expressions import (
    Constraint,
    Expression,
    Operand,
    expression,
    finite,
    flatten,
    holds_expressions,
)
from qpbridge.model.lowering import Lowering, Stated
from qpbridge.model.object_arrays import wrap_operators
from qpbridge.model.reduction import InfiniteParameterError, Reduction
from qpbridge.model.relaxing import ModelRelaxation, relax_model
from qpbridge.model.results import Contents, ModelConflict, ModelSolution, named
from qpbridge.model.sparse_parameter import Pattern, SparseParameter
from qpbridge.model.symbols import Symbols
from qpbridge.model.terms import Terms
from qpbridge.problem import inputs
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import ProblemError, unknown, warn
from qpbridge.problem.inputs import Data
from qpbridge.problem.labels import Axis, axes_of, is_numbering, is_pandas
from qpbridge.problem.matrices import Dense, Indices, Vector
from qpbridge.size_rules import DENSE_UP_TO
from qpbridge.solving.config import DEFAULTS, Backend, ConfigSource, resolve, without
from qpbridge.solving.conflict import conflict
from qpbridge.solving.prepare import Prepared, prepared_model
from qpbridge.solving.settings import Settings

Constraints: TypeAlias = Constraint | Iterable[Constraint]
Values: TypeAlias = (
    "Mapping[str, Data] | Mapping[Expression, Data] | Mapping[str | Expression, Data] | None"
)


@refusing(SETS_VALUE, unless=Expression)
class Model:
    """Named variables, parameters and constraints, reduced to an `LSQ`, a `QP` or an `SOCP`.

    The reduction and its factorisations are kept until the model changes, so solving again with
    other parameters is cheap.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> x = model.variable("x", 2, lb=0)
        >>> model.add(budget=x.sum() == 1)
        >>> model.minimize(qb.sum_squares(x - [2, 1.5]))
        >>> model.solve()["x"].round(9)
        array([0.75, 0.25])
    """

    _table: Symbols
    _symbols: dict[str, Expression]
    _lb: list[Expression]
    _ub: list[Expression]
    _stated: dict[str, Stated]
    _added: int
    _cost: Expression
    _sense: float
    _contents: Contents | None
    _prepared: Prepared | None

    def __init__(self) -> None:
        wrap_operators()
        self._table, self._symbols, self._stated, self._added = Symbols(), {}, {}, 0
        self._lb, self._ub = [], []
        self._cost, self._sense = expression(0.0), 1.0
        self._contents = self._prepared = None

    def __setstate__(self, state: dict[str, object]) -> None:
        wrap_operators()
        vars(self).update(state)

    def variable(
        self,
        name: str,
        shape: int | Sequence[int] = (),
        lb: "Operand | None" = None,
        ub: "Operand | None" = None,
        *,
        index: "Iterable[object] | None" = None,
        columns: "Iterable[object] | None" = None,
    ) -> Expression:
        """Add and return an array of variables.

        Args:
            name: Any text that is new in the model.
            shape: By default that of the labels, or else a scalar.
            lb: The lower bounds. They broadcast, and may hold parameters.
            ub: The upper bounds.
            index: Labels for the first axis, as in pandas. Values and multipliers get them back.
            columns: Labels for the second.

        Returns:
            An expression.
        """
        self._require_new(name)
        given = {f"the index of {name!r}": index, f"the columns of {name!r}": columns}
        axes = {
            k: Axis(place, as_labels(place, each))
            for k, (place, each) in enumerate(given.items())
            if each is not None
        }
        try:
            zeros = np.zeros(
                [len(axis.labels) for axis in axes.values()] if np.size(shape) == 0 else shape
            )
        except (TypeError, ValueError):
            raise ProblemError(
                f"the shape of {name!r} must be whole numbers, not {shape!r}"
            ) from None
        if columns is not None and zeros.ndim < 2:
            raise ProblemError(f"{name!r} has columns, so it needs an index or a shape of two axes")
        for k, axis in axes.items():
            if zeros.shape[k : k + 1] != (len(axis.labels),):
                raise ProblemError(
                    f"{axis.place} has {len(axis.labels)} labels, but the shape is {zeros.shape}"
                )
        lower = self._bound(f"lb of {name!r}", -inf if lb is None else lb, zeros.shape)
        upper = self._bound(f"ub of {name!r}", inf if ub is None else ub, zeros.shape)
        self._lb.append(lower)
        self._ub.append(upper)
        for k, axis in axes.items():
            self._table.note(axis)
            self._table.label(name, k, axis)
        return self._symbol(name, self._table.new_variables(zeros.size), zeros, lb, ub)

    def parameter(self, name: str, value: Data) -> Expression:
        """Add data that `solve` may replace, and return it. `value` gives its shape and default.

        A sparse matrix stays sparse in products, also when transposed or times a scalar.
        """
        self._require_new(name)
        if sp.issparse(value) and value.ndim == 2 and prod(value.shape) > DENSE_UP_TO:
            pattern = Pattern(f"the parameter {name!r}", value, value.shape, self._table)
            self._symbols[name] = SparseParameter(pattern, False, expression(1.0))
            vars(self._symbols[name])["_name"] = name
            self._changed()
            return self._symbols[name]
        shape = inputs.real_array(name, value).shape
        columns = self._table.new_parameters(inputs.spread(f"the parameter {name!r}", value, shape))
        return self._symbol(name, columns, np.zeros(shape), value)

    def add(
        self,
        *constraints: Constraints,
        name: str | None = None,
        penalty: "Operand | None" = None,
        norm: int = 2,
        **by_name: Constraints,
    ) -> None:
        """Add constraints.

        Args:
            *constraints: Constraints, or lists of them, that get a name such as "constraint 1".
            name: The name of one such constraint or list, which may be any text.
            penalty: Makes linear constraints soft, at this price for their violations.
            norm: 2 charges for the squares of the violations, and 1 for their magnitudes.
            **by_name: Constraints or lists, each under its keyword.
        """
        for word, value in (("name", name), ("penalty", penalty), ("norm", norm)):
            if isinstance(value, Constraint):
                raise ProblemError(f"{word}= is an option; write add(constraint, name={word!r})")
        if name is not None and len(constraints) != 1:
            raise ProblemError(
                f"name={name!r} goes with one constraint or one list, not {len(constraints)}"
            )
        charge = None if penalty is None else self._penalty(penalty, norm)
        first = self._added + 1
        items = [(name or f"constraint {first + k}", item) for k, item in enumerate(constraints)]
        new: dict[str, Stated] = {}
        for label, given in [*items, *by_name.items()]:
            self._require_new(label, new)
            listed = isinstance(given, Iterable) and not isinstance(given, Expression | str)
            group = tuple(given) if isinstance(given, Iterable) and listed else (given,)
            new[label] = Stated(self._checked(label, group, charge), listed, charge, norm)
        self._stated.update(new)
        for constraint in (item for group in new.values() for item in group.constraints):
            vars(constraint)["_was_added"] = True
        self._added += len(new)
        self._changed()

    def remove(self, *constraints: str | Constraint) -> None:
        """Remove constraints, given by name or as they were added."""
        stated = dict(self._stated)
        for key in constraints:
            if isinstance(key, str):
                if stated.pop(key, None) is None:
                    raise ProblemError(unknown("constraint", key, stated))
                continue
            names = [k for k, group in stated.items() if key in group.constraints]
            if not names:
                raise ProblemError("this constraint is not in the model")
            for name in names:
                kept = tuple(item for item in stated[name].constraints if item is not key)
                stated[name] = stated[name]._replace(constraints=kept)
                if not kept:
                    del stated[name]
        self._stated = stated
        self._changed()

    def minimize(self, cost: Operand) -> None:
        """Set the cost, in place of any earlier one."""
        self._aim(cost, 1.0, "a concave term can be maximised, but not minimised")

    def maximize(self, gain: Operand) -> None:
        """Set a linear or concave objective."""
        self._aim(gain, -1.0, "a convex term can be minimised, but not maximised")

    def problem(self, parameters: Values = None) -> Problem:
        """Return the reduced problem. The model's variables come first, in their order, by rows.

        It minimises, and its objective may differ from the model's by a constant.
        """
        contents, changes = self._reduce(self._values(parameters))
        return contents.reduction.problem.replace(**changes)

    def solve(
        self,
        backend: Backend = None,
        *,
        parameters: Values = None,
        config: "ConfigSource | None" = None,
        **settings: Unpack[Settings],
    ) -> ModelSolution:
        """Solve, as `qpbridge.solve` does, and return a `ModelSolution`.

        `parameters` maps names or parameters to values. The others have their defaults.
        """
        if isinstance(guess := settings.get("warm_start"), ModelSolution):
            settings["warm_start"] = guess.solution
        resolved, values = resolve(backend, config, settings), self._values(parameters)
        contents, changes = self._reduce(values)
        if resolved is not DEFAULTS:  # these two may differ from one step to the next
            own = {"time_limit": resolved.time_limit, "warm_start": resolved.warm_start}
            resolved, changes = without(resolved, *own), changes | own
        prepared, problem = self._prepared, contents.reduction.problem  # other threads may set both
        if prepared is None or prepared.problem is not problem or prepared.config != resolved:
            prepared = self._prepared = prepared_model(problem, resolved, self._table.variables)
        solution = prepared.solve(**changes)  # type: ignore[arg-type]
        return ModelSolution(solution, contents, values, self._new_labels(parameters))

    def conflict(self, parameters: Values = None, **settings: Unpack[Settings]) -> ModelConflict:
        """Name the constraints that cannot all hold, in a `ModelConflict`."""
        contents, changes = self._reduce(self._values(parameters))
        problem = contents.reduction.problem.replace(**changes)
        return named(conflict(problem, **settings), problem, contents, self._new_labels(parameters))

    def relax(
        self,
        soft: str | Iterable[str] | None = None,
        *,
        weights: "Mapping[str, Data] | None" = None,
        norm: int = 2,
        parameters: Values = None,
        backend: Backend = None,
        config: "ConfigSource | None" = None,
        **settings: Unpack[Settings],
    ) -> ModelRelaxation:
        """Move some constraints as little as lets all of them hold, as `qpbridge.relax` does.

        Args:
            soft: The names of the constraints that may move, or of variables whose bounds may. By
                default all constraints, and no bounds.
            weights: For some of those names, a price, or one for each entry.
            norm: 2 spreads the change, and 1 moves few constraints.
            parameters: As in `solve`.
            backend: As in `solve`.
            config: As in `solve`.
            **settings: As in `solve`.

        Returns:
            A `ModelRelaxation`, whose `solve` minimises the cost under the moved constraints.

        Examples:
            >>> import qpbridge as qb
            >>> model = qb.Model()
            >>> x = model.variable("x", 2, lb=0, ub=1)
            >>> model.add(demand=x.sum() >= 2.5)
            >>> print(model.relax())
            `demand` must give way by 0.5
        """
        given = self._stated if soft is None else [soft] if isinstance(soft, str) else soft
        names = list(dict.fromkeys(given))
        known = [*self._stated, *(k for k, s in self._symbols.items() if s._has_variables)]
        for name in (name for name in names if not isinstance(name, str) or name not in known):
            raise ProblemError(unknown("constraint", name, known))
        values = self._values(parameters)
        contents = self._lowered(values, [name for name in names if name in self._stated])
        resolved = resolve(backend, config, settings)
        return relax_model(contents, values, names, weights, norm, resolved)

    def __repr__(self) -> str:
        return f"<Model: {', '.join(self._symbols) or 'empty'}; {len(self._stated)} constraints>"

    def _require_new(self, name: str, also: Mapping[str, Stated] | None = None) -> None:
        if not isinstance(name, str):
            raise ProblemError(f"a name must be text, not {name!r}")
        if name in self._symbols or name in self._stated or name in (also or ()):
            raise ProblemError(f"the name {name!r} is taken")

    def _own(self, value: object) -> Expression:
        result = expression(value)
        if result._owner not in (None, self._table):
            raise ProblemError("this expression belongs to another model")
        return result

    def _checked(
        self, label: str, group: tuple[object, ...], penalty: Expression | None
    ) -> tuple[Constraint, ...]:
        checked = []
        for item in group:
            if not isinstance(item, Constraint):
                raise ProblemError(f"{label!r} is a {type(item).__name__}, not a constraint")
            if self._own(item._expression)._is_curved and penalty is not None:
                raise ProblemError(f"{label!r} is not linear, so it cannot be soft")
            checked.append(item)
        return tuple(checked)

    def _penalty(self, penalty: Operand, norm: int) -> Expression:
        varies = holds_expressions(penalty)
        charge = self._own(penalty if varies else inputs.number("penalty", penalty))
        if charge._has_variables or charge.size != 1 or norm not in (1, 2):
            raise ProblemError("penalty must be one number or parameter, and norm 1 or 2")
        if not (varies or charge._constant > 0.0):
            raise ProblemError("penalty must be positive")
        return charge.reshape(())

    def _bound(self, label: str, value: Operand, shape: tuple[int, ...]) -> Expression:
        if not holds_expressions(value):
            return expression(inputs.spread(label, value, shape))
        bound = self._own(value)
        if bound._has_variables:
            raise ProblemError(f"{label} has variables; add it as a constraint")
        return bound.ravel()[inputs.spread(label, bound._places, shape).astype(np.intp)]

    def _symbol(self, name: str, columns: Indices, zeros: Dense, *data: object) -> Expression:
        symbol = self._symbols[name] = Expression(Terms.of_symbols(columns), zeros, self._table)
        vars(symbol)["_name"] = name
        for value in data:
            symbol._note(value, own=-1, theirs=-1)
            if getattr(value, "ndim", 0) == 2:
                symbol._note(value, own=0, theirs=0)
        if axes := all_of([self._table.labels.get((name, k)) for k in range(zeros.ndim)], name):
            vars(symbol)["_axes"] = axes
        self._changed()
        return symbol

    def _aim(self, objective: Operand, sense: float, wrong_way: str) -> None:
        cost = self._own(objective)
        if cost.size != 1:
            raise ProblemError(f"the objective must be a scalar, but has shape {cost.shape}")
        cost = sense * cost.reshape(())
        finite(cost)
        require_convex(cost, "the objective", wrong_way)
        self._cost, self._sense = cost, sense
        self._changed()

    def _changed(self) -> None:
        self._contents = self._prepared = None

    def _reduce(self, values: Vector) -> tuple[Contents, dict[str, object]]:
        """Return the reduction, and its changes for these values of the parameters."""
        kept = self._contents
        try:
            if kept is not None and (changes := kept.reduction.changes(values)) is not None:
                return kept, changes
        except InfiniteParameterError as error:
            raise self._infinite(error, values) from None
        kept = self._contents = self._lowered(values)
        return kept, {}

    def _lowered(self, values: Vector, movable: Sequence[str] = ()) -> Contents:
        if not self._table.variables:
            raise ProblemError("the model has no variables")
        self._warn_of_unused()
        bounds = flatten(self._lb), flatten(self._ub)
        try:
            with np.errstate(invalid="ignore"):
                lowering = Lowering(self._table, self._cost, self._stated, bounds, values, movable)
                reduction = Reduction(lowering, values)
        except InfiniteParameterError as error:
            raise self._infinite(error, values) from None
        return Contents(
            reduction, self._table, self._table.variables, dict(self._symbols),
            dict(self._stated), self._sense,
        )  # fmt: skip

    def _warn_of_unused(self) -> None:
        """In Pyomo, a constraint or an objective joins a model by being made its attribute."""
        has_no_cost = self._cost._owner is None
        for name, value in vars(self).items():
            if isinstance(value, Constraint) and not value._was_added:
                if not any(value in group.constraints for group in self._stated.values()):
                    warn(f"model.{name} is not among the constraints; pass it to model.add")
            elif name in ("obj", "objective") and isinstance(value, Expression) and has_no_cost:
                warn(f"model.{name} is not the objective; pass it to model.minimize")

    def _infinite(self, error: InfiniteParameterError, values: Vector) -> ProblemError:
        infinite = -2 - np.flatnonzero(np.isinf(values))
        names = [k for k, s in self._symbols.items() if np.isin(_own_symbols(s), infinite).any()]
        cause = f", as {' or '.join(map(repr, names))} is" if names else ""
        return ProblemError(f"{error}{cause}")

    def _new_labels(self, parameters: Values) -> NewLabels:
        if not (parameters and self._table.labels):
            return None
        by_name = {k._name if isinstance(k, Expression) else k: v for k, v in parameters.items()}
        return {
            (name, k): new
            for name, value in by_name.items()
            if is_pandas(value) and value.shape == self._symbols[name].shape
            for k, new in enumerate(value.axes)
            if not is_numbering(new)
        }

    def _values(self, parameters: Values) -> Vector:
        values = self._table.defaults.copy()
        for key, value in (parameters or {}).items():
            name = key._name if isinstance(key, Expression) else key
            symbol = self._symbols.get(name)
            if isinstance(key, Expression) and key is not symbol:
                raise ProblemError(
                    "a key of parameters must be a parameter of this model, or a name"
                )
            if isinstance(symbol, SparseParameter):
                values = symbol._pattern.assigned(value, values)
                continue
            if symbol is None or not (symbol.size and symbol._terms.columns[0] < 0):
                known = [key for key, item in self._symbols.items() if not item._has_variables]
                raise ProblemError(unknown("parameter", name, known))
            if is_pandas(value):
                variables = {k for k, item in self._symbols.items() if item._has_variables}
                self._table.note_values(name, axes_of(f"the parameter {name!r}", value), variables)
            first = -2 - symbol._terms.columns[0]
            values[first : first + symbol.size] = inputs.spread(
                f"the parameter {name!r}", value, symbol.shape
            )
        return values


def _own_symbols(symbol: Expression) -> Indices:
    return symbol._pattern.symbols if isinstance(symbol, SparseParameter) else symbol._terms.columns
