"""What every problem shares: linear constraints, bounds, and replacement of data."""

import sys
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Set
from math import inf
from types import MappingProxyType
from typing import ClassVar, Self

import numpy as np
import scipy.sparse as sp

from qpbridge.kernels.check import cost_of
from qpbridge.kernels.data import bound_pattern, finite_copy, take_constraints
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.cones import Cones, no_cones, stack_cones
from qpbridge.problem.constraints import checked_constraints
from qpbridge.problem.curvature import USUAL, Curvature, Definiteness, Limits
from qpbridge.problem.errors import ProblemError, unknown
from qpbridge.problem.immutable import Immutable, cached_property
from qpbridge.problem.inputs import INFINITE_FROM, absent_constraints
from qpbridge.problem.labels import Axis, gathered
from qpbridge.problem.matrices import Matrix, Vector
from qpbridge.problem.names import Names, checked_names
from qpbridge.problem.traits import Form, Traits, measured_traits
from qpbridge.size_rules import ALWAYS_MEASURED, SHARED_UP_TO, may_factor_for_curvature

CONSTRAINT_FIELDS = ("G", "h", "A", "b", "lb", "ub", "h_lower")

_BOUNDS = frozenset({"h", "h_lower", "lb", "ub"})
_UNLABELLED = frozenset({np.ndarray, type(None), sp.csr_array, sp.csr_matrix, sp.csc_matrix})


class Problem(Immutable):  # no ABC, whose isinstance takes ten times as long
    """The base of `LSQ`, `QP` and `SOCP`.

    A problem is immutable. Each argument is an attribute too, as a read-only copy. A block that was
    left out has no rows, and a bound that was left out is infinite.

    Attributes:
        n: The number of variables.
        G: The rows of the inequalities.
        h: Their upper bounds.
        h_lower: Their lower bounds.
        A: The rows of the equalities.
        b: Their right side.
        lb: The lower bounds of x.
        ub: The upper bounds of x.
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
    _has_cones = False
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
        return measured_traits(self, self._form, self._curvature)

    @cached_property
    def _structure(self) -> Traits:
        """The traits without curvature, which can cost as much to measure as a solve."""
        known: Traits | None = vars(self).get("traits")
        return known or measured_traits(self, self._form, Curvature(Definiteness.PSD))

    def objective(self, x: inputs.Data) -> float:
        """Return the value of the objective at x."""
        x = inputs.vector("x", x)
        if len(x) != self.n:
            raise ProblemError(f"x has {len(x)} entries but the problem has {self.n} variables")
        value = cost_of(self, x)[0]
        return 0.0 - value if self.maximize else value

    def with_names(
        self,
        *,
        x: Iterable[str] | None = None,
        G: Iterable[str] | None = None,
        A: Iterable[str] | None = None,
        cones: Iterable[str] | None = None,
    ) -> Self:
        """Return the problem with names for its variables, the rows of G or A, or its cones."""
        blocks = zip(Names._fields, (x, G, A, cones), self._block_sizes, strict=True)
        given = {k: checked_names(k, names, size) for k, names, size in blocks if names is not None}
        result = self._derived({})
        vars(result).update(names=self.names._replace(**given), maximize=self.maximize)
        result._take_labels({}, self._labels)
        return result

    def replace(self, **changes: object) -> Self:
        """Return a problem with some arguments changed. None for G or A removes their bounds too.

        The names of a block stay as long as its size does.
        """
        result = self._replaced(changes)
        if any(self.names) or self.maximize:
            blocks = zip(self.names, result._block_sizes, strict=True)
            kept = Names(*(names if len(names) == size else () for names, size in blocks))
            vars(result).update(names=kept, maximize=self.maximize)
        if self._labels or "pandas" in sys.modules:
            result._take_labels(changes, self._labels)
        return result

    def _replaced(self, changes: dict[str, object]) -> Self:
        checked = self._checked_alone(changes)
        if checked is not None:  # the other matrices are shared, and with them all work on them
            return self._derived(checked)
        arguments = {name: getattr(self, name) for name in self._argument_names()}
        for name in changes.keys() - arguments.keys():
            raise ProblemError(unknown(f"{type(self).__name__} argument", name, arguments))
        # Limits that were never given do not hold a new matrix to the old size.
        for name, absent in (("h", inf), ("h_lower", -inf), ("lb", -inf), ("ub", inf)):
            if (arguments[name] == absent).all():
                arguments[name] = None
        if len(self.h) and arguments["h"] is None:  # rows that are switched off stay so
            G = changes.get("G", self.G)
            if not inputs.is_empty(G) and inputs.matrix("G", G).shape[0] == len(self.h):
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
                and name in self._argument_names()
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
            name: getattr(self, name)
            for name in ("n", "names", "maximize", *self._argument_names())
        }
        return state | {"_labels": self._labels} if self._labels else state

    def __repr__(self) -> str:
        cones = f", cones={len(self.cones)}" if self._has_cones else ""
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
        """The matrix of the objective: P, or for an `LSQ` C with its weights and ridge."""

    @abstractmethod
    def _measure(self, limits: Limits) -> Curvature: ...

    @cached_property
    def _curvature(self) -> Curvature:
        return self._measure(self._limited(USUAL) if self.n > ALWAYS_MEASURED else USUAL)

    def _limited(self, limits: Limits) -> Limits:
        """Allow no factorisation where the solve itself will do without one."""
        only_bounds = not (len(self.h) or len(self.b) or type(self.objective_matrix) is np.ndarray)
        iterates = only_bounds and not may_factor_for_curvature(self._structure)
        return limits._replace(flops=0.0) if iterates else limits

    @property
    def _known_curvature(self) -> Curvature | None:
        """The curvature, if it has been measured."""
        return vars(self).get("_curvature")

    @classmethod
    def _argument_names(cls) -> tuple[str, ...]:
        return cls._OBJECTIVE_FIELDS + CONSTRAINT_FIELDS

    @property
    def _block_sizes(self) -> tuple[int, int, int, int]:
        """The size of each block of `Names`."""
        return self.n, len(self.h), len(self.b), len(self.cones)

    def _take_labels(self, arguments: Mapping[str, object], known: Mapping[str, Axis]) -> None:
        """Finish a new problem with the labels of its pandas arguments, after the `known` ones."""
        if known or not _UNLABELLED.issuperset(map(type, arguments.values())):
            sizes = {
                "x": self.n,
                "G": len(self.h),
                "A": len(self.b),
                "C": len(vars(self).get("d", ())),
            }
            if found := gathered(known, arguments, sizes):
                vars(self)["_labels"] = found

    def _derived(self, changes: Mapping[str, object]) -> Self:
        """Return a problem with canonical data, which is neither checked nor copied."""
        result, known = object.__new__(type(self)), vars(self)
        state = vars(result)
        for name in self._argument_names():
            state[name] = mx.frozen(changes[name]) if name in changes else known[name]
        state["n"] = len(state["lb"])
        if "_bound_pattern" in known and _BOUNDS.isdisjoint(changes):
            state["_bound_pattern"] = known["_bound_pattern"]
        return self._inherit(result, changes.keys())

    @cached_property
    def _bound_pattern(self) -> bytes:
        return bound_pattern(self)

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
                self._take_labels(objective, {})
            return
        given = {"G": G, "h": h, "h_lower": h_lower, "A": A, "b": b, "lb": lb, "ub": ub}
        vars(self).update(checked_constraints(source, shape, **given))
        if "pandas" in sys.modules:
            self._take_labels({**(objective or {}), **given}, {})


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        message = f"expected an LSQ, QP or SOCP, not {type(problem).__name__}"
        if isinstance(problem, list) or hasattr(problem, "shape"):
            message += "; state the problem first, as in qb.QP(P, q, G, h) or qb.LSQ(C, d)"
        raise ProblemError(message)
