"""`Model`: named variables, parameters and constraints."""

from collections.abc import Mapping, Sequence
from math import inf
from typing import Unpack

import numpy as np

from qpbridge.model.attributes import fixed_attributes
from qpbridge.model.expressions import Affine, Constraint, Convex, Operand, convex
from qpbridge.model.lowering import Lowered, Stated, lower
from qpbridge.model.results import ModelConflict, ModelSolution, named
from qpbridge.model.terms import Terms
from qpbridge.problem import inputs
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import NonConvexError, ProblemError, unknown
from qpbridge.problem.inputs import Data
from qpbridge.problem.matrices import Dense, Indices, Vector
from qpbridge.solving.config import Backend, ConfigSource, resolve
from qpbridge.solving.conflict import conflict
from qpbridge.solving.prepare import Prepared
from qpbridge.solving.settings import Settings


@fixed_attributes
class Model:
    """A small modelling layer. It reduces to the narrowest of `LSQ`, `QP` and `SOCP`.

    The reduction and its factorisations are kept until the model changes, so solving again with
    other parameters is cheap.
    """

    _symbols: dict[str, Affine]
    _lb: list[Vector]
    _ub: list[Vector]
    _variables: int
    _defaults: Vector
    _stated: dict[str, Stated]
    _cost: Convex
    _sense: float
    _lowered: Lowered | None
    _prepared: Prepared | None

    def __init__(self) -> None:
        self._symbols, self._stated = {}, {}
        self._lb, self._ub, self._variables = [], [], 0
        self._defaults = np.empty(0)
        self._cost, self._sense = convex(0.0), 1.0
        self._lowered = self._prepared = None

    def variable(
        self,
        name: str,
        shape: int | Sequence[int] = (),
        lb: "Data | None" = None,
        ub: "Data | None" = None,
    ) -> Affine:
        """Add an array of variables. The bounds broadcast against its shape."""
        self._require_new(name)
        try:
            constant = np.zeros(shape)
        except (TypeError, ValueError):
            raise ProblemError(
                f"the shape of {name!r} must be whole numbers, not {shape!r}"
            ) from None
        lower_, upper = (
            inputs.limits(
                f"{side} of {name}", _spread(f"{side} of {name!r}", bound, constant.shape), 0, 0.0
            )
            for side, bound in (
                ("lb", -inf if lb is None else lb),
                ("ub", inf if ub is None else ub),
            )
        )
        self._lb.append(lower_)
        self._ub.append(upper)
        self._variables += constant.size
        return self._symbol(
            name, self._variables - constant.size + np.arange(constant.size), constant
        )

    def parameter(self, name: str, value: Data) -> Affine:
        """Add data that `solve` may replace: in a limit, in a target, or as a linear cost."""
        self._require_new(name)
        shape, first = inputs.real_array(name, value).shape, len(self._defaults)
        self._defaults = np.append(self._defaults, _finite(name, value, shape))
        return self._symbol(name, -1 - np.arange(first, len(self._defaults)), np.zeros(shape))

    def add(
        self,
        *constraints: Constraint,
        name: str | None = None,
        penalty: float | None = None,
        norm: int = 2,
        **by_name: Constraint,
    ) -> None:
        """Add constraints: `add(budget=x.sum() == 1)`, or `add(constraint, name=...)`, or unnamed.

        With a `penalty` linear constraints are soft: their violations cost that times their
        squares, or with `norm=1` times their magnitudes.
        """
        for word, value in (("name", name), ("penalty", penalty), ("norm", norm)):
            if isinstance(value, Constraint):
                raise ProblemError(f"{word}= is an option; write add(constraint, name={word!r})")
        if name is not None and len(constraints) != 1:
            raise ProblemError(f"name={name!r} goes with one constraint, not {len(constraints)}")
        if penalty is not None and not (inputs.number("penalty", penalty) > 0.0 and norm in (1, 2)):
            raise ProblemError("penalty must be positive, and norm 1 or 2")
        first = len(self._stated) + 1
        items = [(name or f"constraint {first + k}", item) for k, item in enumerate(constraints)]
        new: dict[str, Stated] = {}
        for label, item in [*items, *by_name.items()]:
            self._require_new(label, new)
            if not isinstance(item, Constraint):
                raise ProblemError(f"{label!r} is a {type(item).__name__}, not a constraint")
            self._require_own(item._expression)
            if penalty is not None and isinstance(item._expression, Convex):
                raise ProblemError(f"{label!r} is not linear, so it cannot be soft")
            new[label] = Stated(item, penalty, norm)
        self._stated.update(new)
        self._changed()

    def minimize(self, cost: Operand) -> None:
        """Set the cost, in place of any earlier one."""
        self._aim(convex(cost), 1.0)

    def maximize(self, gain: Operand) -> None:
        """Set a linear or concave objective."""
        self._aim(-convex(gain), -1.0)

    def problem(self, parameters: Mapping[str, Data] | None = None) -> Problem:
        """Return the reduced problem. The model's variables come first, in their order, by rows.

        It minimises, and its objective may differ from the model's by a constant.
        """
        values = self._values(parameters)
        lowered = self._reduce(values)
        return lowered.problem.replace(**lowered.changes(values))

    def solve(
        self,
        backend: Backend = None,
        *,
        parameters: Mapping[str, Data] | None = None,
        config: "ConfigSource | None" = None,
        **settings: Unpack[Settings],
    ) -> ModelSolution:
        """Solve. Parameters that are not given have the values that they were made with."""
        if isinstance(guess := settings.get("warm_start"), ModelSolution):
            settings["warm_start"] = guess.solution
        resolved, values = resolve(backend, config, settings), self._values(parameters)
        lowered = self._reduce(values)
        if self._prepared is None or self._prepared._config != resolved:
            self._prepared = Prepared(lowered.problem, resolved)
        solution = self._prepared.solve(**lowered.changes(values))
        counts = (self._variables, self._sense)
        return ModelSolution(solution, lowered, self, self._symbols, values, *counts)

    def conflict(
        self, parameters: Mapping[str, Data] | None = None, **settings: Unpack[Settings]
    ) -> ModelConflict:
        """Name constraints that cannot all hold."""
        rows = conflict(self.problem(parameters), **settings)
        return named(rows, self._reduce(self._values(parameters)), self._symbols)

    def __repr__(self) -> str:
        return f"<Model: {', '.join(self._symbols) or 'empty'}; {len(self._stated)} constraints>"

    def _require_new(self, name: str, also: Mapping[str, Stated] | None = None) -> None:
        if not isinstance(name, str):
            raise ProblemError(f"a name must be text, not {name!r}")
        if name in self._symbols or name in self._stated or name in (also or ()):
            raise ProblemError(f"the name {name!r} is taken")

    def _require_own(self, expression: Affine | Convex) -> None:
        linear = expression._linear if isinstance(expression, Convex) else expression
        if linear._owner not in (None, self):
            raise ProblemError("this expression belongs to another model")

    def _symbol(self, name: str, columns: Indices, zeros: Dense) -> Affine:
        terms = Terms(np.arange(zeros.size), columns, np.ones(zeros.size), zeros.size)
        self._symbols[name] = Affine(terms, zeros, self)
        self._changed()
        return self._symbols[name]

    def _aim(self, cost: Convex, sense: float) -> None:
        self._require_own(cost)
        if cost._is_concave:
            raise NonConvexError("a square or a norm can be minimised, but not maximised")
        self._cost, self._sense = cost, sense
        self._changed()

    def _changed(self) -> None:
        self._lowered = self._prepared = None

    def _reduce(self, values: Vector) -> Lowered:
        if self._lowered is None or not self._lowered.suits(values):
            self._changed()
            if not self._variables:
                raise ProblemError("the model has no variables")
            bounds = np.concatenate(self._lb), np.concatenate(self._ub)
            self._lowered = lower(self._cost, self._stated, *bounds, values)
        return self._lowered

    def _values(self, parameters: Mapping[str, Data] | None) -> Vector:
        values = self._defaults.copy()
        for name, value in (parameters or {}).items():
            symbol = self._symbols.get(name)
            if symbol is None or not (symbol.size and symbol._terms.columns[0] < 0):
                known = [key for key, item in self._symbols.items() if not item._has_variables]
                raise ProblemError(unknown("parameter", name, known))
            first = -1 - symbol._terms.columns[0]
            values[first : first + symbol.size] = _finite(name, value, symbol.shape)
        return values


def _spread(label: str, value: object, shape: tuple[int, ...]) -> Vector:
    array = inputs.real_array(label, value)
    try:
        return (array if array.shape == shape else np.broadcast_to(array, shape)).ravel()
    except ValueError:
        raise ProblemError(f"{label} has shape {array.shape}, which does not fit {shape}") from None


def _finite(name: str, value: object, shape: tuple[int, ...]) -> Vector:
    return inputs.vector(name, _spread(f"the parameter {name!r}", value, shape))
