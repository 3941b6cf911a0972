"""What every problem shares: linear constraints, bounds, and replacement of data."""

import sys
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from math import inf
from types import MappingProxyType
from typing import ClassVar, Self, TypeVar

import numpy as np

from qpbridge.kernels.check import cost_of, diagonal_model_of
from qpbridge.kernels.data import bound_pattern, finite_copy, take_constraints
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.cones import Cones, no_cones, stack_cones
from qpbridge.problem.constraints import checked_constraints
from qpbridge.problem.curvature import Curvature, Definiteness
from qpbridge.problem.errors import ProblemError, unknown
from qpbridge.problem.immutable import Immutable, cached_property
from qpbridge.problem.inputs import INFINITE_FROM, absent_constraints
from qpbridge.problem.labels import Axis, gathered, names_or_labels
from qpbridge.problem.matrices import Matrix, Vector
from qpbridge.problem.names import Names, checked_names
from qpbridge.problem.traits import Form, Traits
from qpbridge.size_rules import SHARED_UP_TO

CONSTRAINT_FIELDS = ("G", "h", "A", "b", "lb", "ub", "h_lower")

_BOUNDS = frozenset({"h", "h_lower", "lb", "ub"})

_Kind = TypeVar("_Kind", bound="Problem")
_Value = TypeVar("_Value", float, Vector)


@dataclass(frozen=True, slots=True)
class Cost:
    """The objective at a point, with the sizes that errors are measured against."""

    value: float
    size: float
    gradient: Vector
    terms: Vector


class Problem(Immutable):  # no ABC, whose isinstance takes ten times as long
    """The base of `LSQ`, `QP` and `SOCP`.

    A problem is immutable. Each argument is an attribute too, as a read-only copy. A block that was
    left out has no rows, and a bound that was left out is infinite.

    Attributes:
        n: The number of variables.
        names: Tuples of names for `x`, `G`, `A` and `cones`. Each is empty if there are none.
        maximize: Whether a file stated a maximisation. P, q and constant then hold the negated
            objective, but objective values are reported in the file's sense.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP([[2]], [-4]).with_names(x=["speed"])
        >>> problem.objective([1]), qb.solve(problem.replace(ub=1)).by_name()
        (-3.0, {'speed': 1.0})
    """

    n: int
    G: Matrix
    h: Vector
    h_lower: Vector
    A: Matrix
    b: Vector
    lb: Vector
    ub: Vector
    names: Names = Names()
    maximize: bool = False
    has_cones = False
    _labels: Mapping[str, Axis] = MappingProxyType({})  # from pandas: of x, and of rows

    _OBJECTIVE_FIELDS: ClassVar[tuple[str, ...]]
    # The cached measurements of the objective, and the fields that they depend on.
    _MEASURED: ClassVar[tuple[str, ...]]
    _MEASURED_FROM: ClassVar[frozenset[str]]

    def __init__(self) -> None:
        raise TypeError("Problem is the base class; make an LSQ, a QP or an SOCP")

    @cached_property
    def cones(self) -> Cones:
        """The second-order cones. Only an SOCP has any."""
        return no_cones(self.n)

    @cached_property
    def traits(self) -> Traits:
        """Size, sparsity and curvature, measured on first use. Raises `NonConvexError`."""
        return Traits.measure(self, self._form, self.curvature)

    @cached_property
    def structure(self) -> Traits:
        """The traits without curvature, which can cost as much to measure as a solve."""
        known: Traits | None = vars(self).get("traits")
        return known or self.traits_given(Curvature(Definiteness.PSD))

    def traits_given(self, curvature: Curvature) -> Traits:
        return Traits.measure(self, self._form, curvature)

    def objective(self, x: inputs.Data) -> float:
        """Return the value of the objective at x."""
        x = inputs.vector("x", x)
        if len(x) != self.n:
            raise ProblemError(f"x has {len(x)} entries but the problem has {self.n} variables")
        return self.in_stated_sense(self.cost_at(x).value)

    def with_names(
        self,
        *,
        x: Iterable[str] | None = None,
        G: Iterable[str] | None = None,
        A: Iterable[str] | None = None,
        cones: Iterable[str] | None = None,
    ) -> Self:
        """Return the problem with names for its variables, the rows of G or A, or its cones."""
        blocks = zip(Names._fields, (x, G, A, cones), self.block_sizes, strict=True)
        given = {k: checked_names(k, names, size) for k, names, size in blocks if names is not None}
        result = self.derived().marked(self.names._replace(**given), self.maximize)
        result.take_labels({}, self._labels)
        return result

    def replace(self, **changes: object) -> Self:
        """Return a problem with some arguments changed. None for G or A removes their bounds too.

        The names of a block stay as long as its size does.
        """
        result = self._replaced(changes)
        if any(self.names) or self.maximize:
            blocks = zip(self.names, result.block_sizes, strict=True)
            kept = Names(*(names if len(names) == size else () for names, size in blocks))
            result.marked(kept, self.maximize)
        if self._labels or "pandas" in sys.modules:
            result.take_labels(changes, self._labels)
        return result

    def _replaced(self, changes: dict[str, object]) -> Self:
        checked = self._checked_alone(changes)
        if checked is not None:  # the other matrices are shared, and with them all work on them
            return self.derived(**checked)
        arguments = {name: getattr(self, name) for name in self.argument_names()}
        for name in changes.keys() - arguments.keys():
            raise ProblemError(unknown(f"{type(self).__name__} argument", name, arguments))
        # Limits that were never given do not hold a new matrix to the old size.
        for name, absent in (("h", inf), ("h_lower", -inf), ("lb", -inf), ("ub", inf)):
            if (arguments[name] == absent).all():
                arguments[name] = None
        if len(self.h) and "G" not in changes and arguments["h"] is None:
            arguments["h"] = inf
        for matrix, limits in (("G", ("h", "h_lower")), ("A", ("b",))):
            if matrix in changes and inputs.is_empty(changes[matrix]):
                arguments.update(dict.fromkeys(limits))
        return self._inherit(type(self)(**arguments | changes), set(changes))

    def _checked_alone(self, changes: dict[str, object]) -> dict[str, object] | None:
        """Validate changes that keep their shapes. None leaves the rest to the constructor."""
        checked: dict[str, object] = {}
        for name, value in changes.items():
            old = vars(self).get(name)
            new: Matrix | None = None
            if old is None or inputs.is_empty(value):
                return None
            if name in ("h", "h_lower", "b", "lb", "ub") and len(old):
                new = inputs.limits(name, value, len(old), 0.0)
                new = None if name == "b" and finite_copy(new, 1) is None else new
            elif name in ("q", "d"):
                new = inputs.vector(name, value)
            elif name in ("P", "C", "G", "A") and getattr(value, "shape", None) == old.shape:
                new = inputs.matrix(name, value)
                new = inputs.symmetric(name, new) if name == "P" else new
            elif (
                name == "cones"
                and isinstance(value, Cones | list)
                and name in self.argument_names()
            ):
                checked[name] = cones = stack_cones(value, self.n)
                if cones.matrix.shape == old.matrix.shape:
                    continue
            if new is None or new.shape != old.shape:
                return None
            checked[name] = new
        return checked

    def __getstate__(self) -> dict[str, object]:
        """Only the data is pickled, and nothing that was measured or derived."""
        state = {
            name: getattr(self, name) for name in ("n", "names", "maximize", *self.argument_names())
        }
        return state | {"_labels": self._labels} if self._labels else state

    def __repr__(self) -> str:
        cones = f", cones={len(self.cones)}" if self.has_cones else ""
        return (
            f"<{type(self).__name__}: n={self.n}, inequalities={len(self.h)}, "
            f"equalities={len(self.b)}{cones}>"
        )

    @property
    @abstractmethod
    def _form(self) -> Form: ...

    @property
    @abstractmethod
    def objective_matrix(self) -> Matrix:
        """P, or C for a least-squares problem."""

    @property
    @abstractmethod
    def curvature(self) -> Curvature: ...

    @property
    def known_curvature(self) -> Curvature | None:
        """The curvature, if it has been measured."""
        return vars(self).get("curvature")

    def cost_at(self, x: Vector) -> Cost:
        """Return the objective at x, with its gradient and their terms."""
        return Cost(*cost_of(self, x))

    def diagonal_model(self) -> tuple[Vector, Vector]:
        """Return the Hessian's diagonal, and the gradient at 0, or for a fit its terms."""
        return diagonal_model_of(self)

    def with_curvature(self, curvature: Curvature) -> Self:
        """Finish a problem that nobody else holds yet, with a curvature that is known."""
        vars(self)["curvature"] = curvature
        return self

    def with_objective_matrix(self, matrix: Matrix) -> Self:
        """The same, with the objective matrix in another storage."""
        vars(self)["objective_matrix"] = matrix
        return self

    def with_traits(self, traits: Traits) -> Self:
        """The same, with traits that are known."""
        vars(self)["traits"] = traits
        return self

    @classmethod
    def argument_names(cls) -> tuple[str, ...]:
        return cls._OBJECTIVE_FIELDS + CONSTRAINT_FIELDS

    @property
    def block_sizes(self) -> tuple[int, int, int, int]:
        """The size of each block of `Names`."""
        return self.n, len(self.h), len(self.b), len(self.cones)

    @property
    def labels(self) -> Mapping[str, Axis]:
        """Those of the pandas arguments: for x, and for the rows of each matrix."""
        return self._labels

    @property
    def shown_names(self) -> Names:
        """What results and messages call the variables and the constraints."""
        return names_or_labels(self.names, self._labels)

    def marked(self, names: Names, maximize: bool) -> Self:
        """Finish a problem that nobody else holds yet. Passes carry neither of these forward."""
        vars(self).update(names=names, maximize=maximize)
        return self

    def take_labels(self, arguments: Mapping[str, object], known: Mapping[str, Axis]) -> None:
        """Finish such a problem with the labels of its pandas arguments, after the `known` ones."""
        if known or any(type(value) is not np.ndarray for value in arguments.values()):
            sizes = {
                "x": self.n,
                "G": len(self.h),
                "A": len(self.b),
                "C": len(vars(self).get("d", ())),
            }
            if found := gathered(known, arguments, sizes):
                vars(self)["_labels"] = found

    def in_stated_sense(self, value: _Value) -> _Value:
        """Turn minimised values into those of the objective as it was stated, or back."""
        return 0.0 - value if self.maximize else value

    def derived(self, **changes: object) -> Self:
        """`replace` for passes: the data is canonical and is neither checked nor copied."""
        result, known = object.__new__(type(self)), vars(self)
        state = vars(result)
        for name in self.argument_names():
            state[name] = mx.frozen(changes[name]) if name in changes else known[name]
        state["n"] = len(state["lb"])
        if "_bound_pattern" in known and _BOUNDS.isdisjoint(changes):
            state["_bound_pattern"] = known["_bound_pattern"]
        return self._inherit(result, changes.keys())

    def converted(self, kind: type[_Kind], **fields: object) -> _Kind:
        """Like `derived`, as another kind of problem. Missing fields are taken from this one."""
        result = object.__new__(kind)
        state = vars(result)
        for name in kind.argument_names():
            state[name] = mx.frozen(fields[name]) if name in fields else getattr(self, name)
        state["n"] = len(state["lb"])
        return result

    def recession(self) -> Self:
        """Return the problem whose feasible points are the directions that stay feasible here."""
        names = ("h", "h_lower", "b", "lb", "ub")
        bounds = {k: np.where(np.isinf(v := getattr(self, k)), v, 0.0) for k in names}
        cones = self.cones.derived(self.cones.matrix, np.zeros(len(self.cones.offset)))
        return self.derived(cones=cones, **bounds)

    def same_matrices(self, other: "Problem") -> bool:
        return (
            self.G is other.G
            and self.A is other.A
            and (
                self.objective_matrix is other.objective_matrix
                or getattr(self, "P", self) is getattr(other, "P", other) is None
            )
            and type(self) is type(other)
            and ("cones" not in self._OBJECTIVE_FIELDS or self.cones.matrix is other.cones.matrix)
        )

    def same_structure(self, other: "Problem") -> bool:
        """Say whether only vectors differ, with the same bounds finite, equal, crossed, or 0."""
        return self.same_matrices(other) and self._bound_pattern == other._bound_pattern

    def same_shapes(self, other: "Problem") -> bool:
        """The same, where the values and the patterns of the matrices may differ too."""
        return (
            type(self) is type(other)
            and self.objective_matrix.shape == other.objective_matrix.shape
            and len(self.b) == len(other.b)
            and (
                "cones" not in self._OBJECTIVE_FIELDS
                or mx.equal(self.cones.sizes, other.cones.sizes)
            )
            and self._bound_pattern == other._bound_pattern
        )

    @cached_property
    def _bound_pattern(self) -> bytes:
        return bound_pattern(self)

    def sharing_with(self, *others: Self) -> Self:
        """Finish a problem that nobody else holds yet: take over equal matrices from others.

        Whatever was computed from them, here or by a pass or a backend, then still holds.
        """
        own = vars(self)
        for name in ("P", "C", "weights", "G", "A"):
            if own.get(name) is vars(others[-1]).get(name):
                continue
            for other in others:
                if mx.equal(own[name], vars(other)[name]):
                    own[name] = vars(other)[name]
                    other._inherit(
                        self, {k for k in self.argument_names() if own[k] is not vars(other)[k]}
                    )
                    break
        for other in others if "cones" in self.argument_names() else ():
            theirs = other.cones
            if mx.equal(self.cones.matrix, theirs.matrix) and mx.equal(
                self.cones.sizes, theirs.sizes
            ):
                own["cones"] = theirs.derived(theirs.matrix, self.cones.offset)
                break
        return self

    def _inherit(self, successor: Self, changed: Set[str]) -> Self:
        if self._MEASURED_FROM.isdisjoint(changed) and successor.n == self.n:
            known, state = vars(self), vars(successor)
            for name in self._MEASURED:
                if name in known:
                    state[name] = known[name]
        return successor

    def _set_constraints(
        self,
        source: str,
        shape: tuple[int, ...],
        G: object,
        h: object,
        A: object,
        b: object,
        lb: object,
        ub: object,
        h_lower: object,
        objective: Mapping[str, object] | None,
    ) -> None:
        """Validate the constraints. The last axis of the argument `source` counts the variables.

        `objective` holds the other arguments, unless they are plain arrays.
        """
        n = shape[-1]
        if n <= SHARED_UP_TO and take_constraints(
            vars(self), n, G, h, A, b, lb, ub, h_lower, INFINITE_FROM, absent_constraints
        ):
            if objective is not None:
                self.take_labels(objective, {})
            return
        given = {"G": G, "h": h, "h_lower": h_lower, "A": A, "b": b, "lb": lb, "ub": ub}
        vars(self).update(checked_constraints(source, shape, **given))
        if "pandas" in sys.modules:
            self.take_labels({**(objective or {}), **given}, {})


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        message = f"expected an LSQ, QP or SOCP, not {type(problem).__name__}"
        if isinstance(problem, list) or hasattr(problem, "shape"):
            message += "; state the problem first, as in qb.QP(P, q, G, h) or qb.LSQ(C, d)"
        raise ProblemError(message)
