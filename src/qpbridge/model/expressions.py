"""Arrays of expressions, which act like NumPy's, and the constraints that comparing them makes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from sys import _getframe
from typing import Any, Literal, NoReturn, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray

from qpbridge.model import axis_labels
from qpbridge.model.atoms import CONVEX, DATA, FREE, Atom, Evaluator, Kind, value_of_data
from qpbridge.model.attributes import SETS_BOUND, SETS_VALUE, refusing
from qpbridge.model.axis_labels import AxisLabels
from qpbridge.model.numpy_protocols import ArrayMethods, NumPyFunctionError, NumPyOperand, summands
from qpbridge.model.symbols import Symbols
from qpbridge.model.terms import Terms
from qpbridge.problem import inputs
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.labels import axes_of, is_pandas
from qpbridge.problem.matrices import Dense, Indices, Vector
from qpbridge.size_rules import repeats_too_much

Operand: TypeAlias = "Expression | inputs.Data"
Axes: TypeAlias = int | tuple[int, ...] | None
Order: TypeAlias = Literal["C", "F"]
_Result = TypeVar("_Result")


class TruthValueError(ProblemError):
    """A constraint was taken for a bool."""

    MESSAGE = (
        "a constraint has no truth value; write a <= x <= b as two: a <= x, and x <= b. If NumPy "
        "or pandas asks for it, compare an expression in place of their array of objects: "
        "sum([x, y]) for np.sum([x, y], axis=0), np.stack([x, y]) for np.array([x, y]), and "
        "frame.to_numpy() @ x for frame @ x"
    )


class _NumPyHooks(NumPyOperand):
    """Receives every NumPy function and ufunc that has it as an argument."""

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        arguments: Sequence[object],
        keywords: Mapping[str, object],
    ) -> object:
        return numpy_functions.call_function(function, arguments, keywords)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *operands: object, **keywords: object
    ) -> object:
        return numpy_functions.call_ufunc(ufunc, method, operands, keywords)


def as_object_array(
    expression: "Expression", dtype: DTypeLike | None = None, copy: bool | None = None
) -> NDArray[np.object_]:
    """Serve `__array__`, which is all that NumPy asks of an expression inside a list."""
    object_arrays.wrap_operators()  # pandas may have been imported after the model was made
    caller = _getframe(1)
    module = caller.f_globals.get("__name__", "")
    if module.startswith("pandas") and caller.f_code.co_name == "dot":  # it defers for all but @
        data = caller.f_locals["self"]
        inputs.matrix("data", data)  # for an error that names a blank cell
        expression._note(data, own=0, theirs=-1)
        return summands(expression)
    if module.startswith("scipy.sparse"):  # its operators defer only to an array without axes
        box = np.empty((), dtype=object)
        box[()] = expression
        return box
    if dtype is not None and np.dtype(dtype) != object:
        raise NumPyFunctionError(
            f"an expression cannot be converted to {np.dtype(dtype)}; "
            "result[expression] gives numbers after a solve"
        )
    entries = numpy_functions.entries(expression)
    return entries.copy() if copy else entries


@refusing(SETS_VALUE | SETS_BOUND)
class Expression(_NumPyHooks, ArrayMethods):
    """An array of functions of a model's variables and parameters, each affine, convex or concave.

    It has NumPy's operators, indexing and broadcasting. `<=`, `>=` and `==` make constraints.
    """

    _terms: Terms
    _constant: Dense
    _owner: Symbols | None
    _atoms: tuple[Atom, ...]
    _name = ""  # of a variable or a parameter
    _axes: AxisLabels = None
    _origin: "tuple[Expression, Operand] | None" = None  # e and M, if this vector is e @ M

    __array__ = as_object_array
    __hash__ = object.__hash__

    def __init__(
        self, terms: Terms, constant: Dense, owner: Symbols | None, atoms: tuple[Atom, ...] = ()
    ) -> None:
        vars(self).update(_terms=terms, _constant=constant, _owner=owner, _atoms=atoms)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._constant.shape

    @property
    def ndim(self) -> int:
        return self._constant.ndim

    @property
    def size(self) -> int:
        return self._constant.size

    def __len__(self) -> int:
        return len(self._constant)

    def __iter__(self) -> Iterator["Expression"]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<{convexity.describe(self)} expression of shape {self.shape}>"

    def __bool__(self) -> NoReturn:
        raise ProblemError("an expression has no truth value")

    def __getitem__(self, key: object) -> "Expression":
        try:
            places = self._places[key]  # type: ignore[call-overload]
        except IndexError as error:
            advice = "; for a label, use its position, from .get_loc()" * bool(self._axes)
            raise IndexError(f"{error}{advice}") from None
        return self._taken(np.asarray(places))

    @property
    def T(self) -> "Expression":
        return self if self.ndim < 2 else self._taken(self._places.T)

    def reshape(self, *shape: int | tuple[int, ...], order: Order = "C") -> "Expression":
        constant = fitting(self._constant.reshape, *shape)
        if order == "C":
            result = self._like(self._terms, constant)
            if self._axes is None:
                return result
            return result._with_axes(axis_labels.moved(self._axes, self.shape, result._places))
        return self._taken(self._places.reshape(constant.shape, order=order))

    def ravel(self, order: Order = "C") -> "Expression":
        return self.reshape(-1, order=order)

    def sum(
        self, axis: Axes = None, dtype: object = None, out: None = None, keepdims: bool = False
    ) -> "Expression":
        constant = np.asarray(fitting(self._constant.sum, axis))
        places = np.arange(constant.size).reshape(constant.shape)
        places = places if axis is None else np.expand_dims(places, axis)
        rows = np.broadcast_to(places, self.shape).ravel()[self._terms.rows]
        constant = self._constant.sum(axis, keepdims=True) if keepdims else constant
        total = self._like(self._terms.moved(rows, constant.size), np.asarray(constant))
        return total._with_axes(axis_labels.without(self._axes, axis, keepdims))

    def mean(self, axis: Axes = None, *, keepdims: bool = False) -> "Expression":
        total = self.sum(axis, keepdims=keepdims)
        return total / (self.size / max(total.size, 1))

    def max(self, axis: Axes = None) -> "Expression":
        return functions.largest(self, axis)

    def min(self, axis: Axes = None) -> "Expression":
        return -(-self).max(axis)

    def __abs__(self) -> "Expression":
        return functions.magnitude(self)

    def __pow__(self, exponent: object) -> "Expression":
        return powers.raised(self, exponent)

    def __add__(self, other: Operand) -> "Expression":
        other = self._meet(other)
        shape = common_shape(self, other)
        whole, operand = self._broadcast(shape), other
        terms = whole._terms
        if len(other._terms.rows):
            other = other._broadcast(shape)
            terms = terms.plus(other._terms)
        total = joint(terms, np.asarray(whole._constant + other._constant), whole, other)
        if self._atoms and other._atoms:
            convexity.require_one_curvature(total)
        return total._labelled_as(self, operand) if self._axes or operand._axes else total

    __radd__ = __add__

    def __neg__(self) -> "Expression":
        return self._like(self._terms.times(-1.0), np.asarray(-self._constant))._with_axes(
            self._axes
        )

    def __pos__(self) -> "Expression":
        return self

    def __sub__(self, other: Operand) -> "Expression":
        return self + -self._meet(other)

    def __rsub__(self, other: Operand) -> "Expression":
        return -self + self._meet(other)

    def __mul__(self, other: Operand) -> "Expression":
        if isinstance(other, sp.spmatrix | np.matrix) and self.ndim:
            raise ProblemError(f"* is ambiguous with a {type(other).__name__}; for a product use @")
        other = self._meet(other)
        if len(other._terms.rows):
            product = products.elementwise(self, other) if len(self._terms.rows) else other * self
            return product._labelled_as(self, other)
        shape = common_shape(self, other)
        whole, factors = self._broadcast(shape), np.broadcast_to(finite(other), shape)
        return whole._like(
            whole._terms.times(factors.ravel()), np.asarray(whole._constant * factors)
        )._labelled_as(self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> "Expression":
        return self * functions.reciprocal(self._meet(other))

    def __rtruediv__(self, other: Operand) -> "Expression":
        return functions.reciprocal(self) * other

    def __matmul__(self, other: Operand) -> "Expression":
        self._note(other, own=-1, theirs=0)
        return products.matrix_product(self, other)

    def __rmatmul__(self, other: Operand) -> "Expression":
        self._note(other, own=0, theirs=-1)
        return products.matrix_product(other, self)

    def __le__(self, other: Operand) -> "Constraint":
        return Constraint._of(self - other, "<=")

    def __ge__(self, other: Operand) -> "Constraint":
        return Constraint._of((self._meet(other) - self)._labelled_as(self), "<=")

    def __eq__(self, other: Operand) -> "Constraint":  # type: ignore[override]
        return Constraint._of(self - other, "==")

    def __lt__(self, other: object) -> NoReturn:
        raise ProblemError("a constraint needs <=, >= or ==; <, > and != are not supported")

    __gt__ = __ne__ = __lt__

    @cached_property
    def _places(self) -> Indices:
        return np.arange(self.size).reshape(self.shape)

    @property
    def _has_variables(self) -> bool:
        return bool((self._terms.columns >= 0).any())

    @property
    def _is_curved(self) -> bool:
        return bool(self._atoms) and bool((self._terms.columns >= CONVEX).any())

    def _like(self, terms: Terms, constant: Dense) -> "Expression":
        return Expression(terms, constant, self._owner, self._atoms)

    def _with_axes(self, axes: AxisLabels) -> "Expression":
        if axes is None:
            return self
        result = self._like(self._terms, self._constant)
        vars(result).update(_axes=axes, _origin=self._origin)
        return result

    def _labelled_as(self, *operands: "Expression") -> "Expression":
        """Return a result with the labels of its operands, which broadcast to it."""
        labels = [each._axes for each in operands if each._axes]
        return (
            self._with_axes(axis_labels.merged(self.shape, *labels, self._axes)) if labels else self
        )

    def _reduced_from(self, operand: "Expression", axis: Axes) -> "Expression":
        return self._with_axes(axis_labels.without(operand._axes, axis))

    def _taken(self, places: Indices) -> "Expression":
        """Return the entries at some places, with their labels."""
        labels = axis_labels.moved(self._axes, self.shape, places)
        return self._rearranged(places)._with_axes(labels)

    def _rearranged(self, places: Indices) -> "Expression":
        flat = places.ravel()
        terms = self._terms.combine(np.arange(flat.size), flat, None, flat.size)
        return self._like(terms, self._constant.take(flat).reshape(places.shape))

    def _broadcast(self, shape: tuple[int, ...]) -> "Expression":
        if shape == self.shape:
            return self
        terms, places = len(self._terms.rows), np.broadcast_to(self._places, shape)
        if repeats_too_much(terms * places.size / max(self.size, 1), terms + places.size):
            return (self._by_totals(1) if self._may_be_totalled else self)._rearranged(places)
        return self._rearranged(places)

    @property
    def _may_be_totalled(self) -> bool:
        return self._has_variables and not self._is_curved

    def _by_totals(self, length: int) -> "Expression":
        """Replace the terms with variables by their running totals over each `length` entries."""
        assert self._owner is not None
        own = self._terms.columns >= 0
        terms, constant = self._terms.take(own), np.tile([0.0, length], (self.size, 1))
        parts = terms.rows, terms.columns, terms.values, terms.factors, constant
        inside = terms.moved(2 * terms.rows, 2 * self.size)
        number = self._owner.atom_for(self.size, *parts)
        atom = Atom("total", FREE, number, inside, constant, self._atoms, False)
        whole = Terms.of_symbols(atom.symbols).plus(self._terms.take(~own))
        return Expression(whole, self._constant, self._owner, (*self._atoms, atom))

    def _meet(self, other: object) -> "Expression":
        """Return the other operand of an elementwise operation."""
        if type(other) is Expression:
            return other
        self._note(other, own=-1, theirs=-1)
        return expression(other)

    def _note(self, other: object, *, own: int, theirs: int) -> None:
        """Tell the model of pandas labels, and that an axis of a symbol goes with one of them."""
        if self._owner is not None and is_pandas(other):
            axes = axes_of("a pandas operand", other)
            for axis in axes:
                self._owner.note(axis)
            if self._name and self.ndim and self.shape[own] == len(axes[theirs].labels):
                self._owner.label(self._name, own % self.ndim, axes[theirs])

    def _apply(self, kind: Kind, *, nonnegative: bool = False) -> "Expression":
        """Return a function of each row of this matrix, as a vector."""
        if self._owner is None or not len(self._terms.rows):
            return expression(value_of_data(kind, self._constant))
        base = (FREE if kind == "excess" else CONVEX) if self._has_variables else DATA
        atom = Atom(kind, base, 0, self._terms, self._constant, self._atoms, nonnegative)
        atom = atom._replace(number=self._owner.new_atom(atom.size))
        return Expression(Terms.of_symbols(atom.symbols), np.zeros(atom.size), self._owner, (atom,))

    def _at(self, x: Vector, parameters: Vector) -> Dense:
        terms, evaluator = self._terms, Evaluator(self._atoms, len(x))
        parameters = self._owner.padded(parameters) if self._owner else parameters
        values = evaluator.compact(terms).evaluate(evaluator.symbols(x, parameters))
        return values.reshape(self.shape) + self._constant


class Stacked(Expression):
    """What NumPy's functions build from scalar expressions. It acts as their object array too."""

    def __setitem__(self, key: object, value: Operand) -> None:
        new, places = expression(value), self._places.copy()
        fitting(places.__setitem__, key, self.size + new._places)
        vars(self).update(vars(flatten([self, new])._rearranged(places)))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"an expression has no attribute {name!r}")
        return getattr(np.asarray(self), name)


@refusing(SETS_VALUE)
@dataclass(frozen=True, eq=False)
class Constraint(_NumPyHooks):
    """expression <= 0, or expression == 0."""

    _expression: Expression
    _relation: Literal["<=", "=="]
    _was_added = False

    @classmethod
    def _of(cls, difference: Expression, relation: Literal["<=", "=="]) -> "Constraint":
        if difference._is_curved:
            convexity.require_convex_set(difference, relation)
        return cls(difference, relation)

    def __bool__(self) -> NoReturn:
        raise TruthValueError(TruthValueError.MESSAGE)


def expression(value: object) -> Expression:
    """Return an expression, or numbers as one. Infinity is for the bound of a constraint."""
    if isinstance(value, Expression):
        return value
    if is_pandas(value):
        return _unlabelled(value)._with_axes(axis_labels.all_of(value.axes))
    return _unlabelled(value)


def _unlabelled(value: object) -> Expression:
    if holds_expressions(value):
        if isinstance(value, list | tuple):
            return joined(np.stack, value, 0)
        array = np.asarray(value)
        return flatten([expression(item) for item in array.flat]).reshape(array.shape)
    constant = np.array(inputs.real_array("data", value))
    if np.isnan(constant).any():
        raise inputs.not_finite("data", np.where(np.isinf(constant), 0.0, constant), value)
    return Expression(Terms.none(constant.size), constant, None)


def holds_expressions(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_expressions, value))
    array = np.asarray(value) if is_pandas(value) else value
    if isinstance(array, np.ndarray):
        return array.dtype == object and any(isinstance(item, Expression) for item in array.flat)
    return isinstance(value, Expression)


def joint(terms: Terms, constant: Dense, *parts: Expression) -> Expression:
    """Return an expression whose symbols are those of some others."""
    owners = {part._owner for part in parts} - {None}
    if len(owners) > 1:
        raise ProblemError("an expression mixes the variables of different models")
    groups = list({id(part._atoms): part._atoms for part in parts if part._atoms}.values())
    atoms = sum(groups, ()) if len(groups) < 3 else tuple(a for group in groups for a in group)
    return Expression(terms, constant, owners.pop() if owners else None, atoms)


def joined(join: Callable[..., Indices], items: Sequence[object], axis: int) -> Expression:
    parts = [expression(item) for item in items]
    ends = np.cumsum([0, *(part.size for part in parts)])
    places = [part._places + end for part, end in zip(parts, ends, strict=False)]
    return flatten(parts)._rearranged(fitting(join, places, axis))


def flatten(parts: Sequence[Expression]) -> Expression:
    """Return all entries of some expressions as one vector."""
    constant = np.concatenate([np.empty(0), *(part._constant.ravel() for part in parts)])
    return joint(Terms.stack([part._terms for part in parts]), constant, *parts)


def common_shape(*parts: Expression) -> tuple[int, ...]:
    shapes = [part.shape for part in parts]
    if shapes.count(shapes[0]) == len(shapes):
        return shapes[0]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ProblemError(
            f"the shapes {' and '.join(map(str, shapes))} do not broadcast"
        ) from None


def finite(value: Expression) -> Dense:
    if not np.isfinite(value._constant).all():
        raise ProblemError("only the bound of a linear constraint may be infinite")
    return value._constant


def fitting(function: Callable[..., _Result], *arguments: object) -> _Result:
    """Call NumPy, and turn its complaint about shapes into ours."""
    try:
        return function(*arguments)
    except ValueError as error:
        raise ProblemError(str(error)) from None


# The operators call these modules, which build on the names above, so they are imported last.
# One of them may be only half loaded at this point: none may use another's names as it loads.
from qpbridge.model import (  # noqa: E402
    convexity,
    functions,
    numpy_functions,
    object_arrays,
    powers,
    products,
)
