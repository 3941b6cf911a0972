"""Nonlinear functions inside expressions, and how to evaluate them.

Each value of such a function is one more symbol. So an expression is always linear in its symbols,
and indexing, sums and weights need no rules of their own.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Literal, NamedTuple

import numpy as np

from qpbridge.model.terms import Terms
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.curvature import require_convex
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.factors import square_root
from qpbridge.problem.matrices import Dense, Indices, Vector

# An atom's symbols are its numbers beyond one of these. A convex atom becomes a variable that
# bounds it from above, and a free one a plain variable. One without variables is like a parameter.
FREE, CONVEX, DATA = 2**40, 2**41, -(2**42)

Kind = Literal["max", "squares", "norm2", "excess", "reciprocal", "sqrt", "root"]


class Atom(NamedTuple):
    """A function of each row of a matrix of expressions, which `terms` and `constant` hold."""

    kind: Kind
    base: int
    number: int  # of its first value, among all atoms of the model
    terms: Terms
    constant: Dense
    inner: tuple["Atom", ...]
    nonnegative: bool

    @property
    def size(self) -> int:
        return len(self.constant) ** (2 if self.kind == "root" else 1)

    @property
    def symbols(self) -> Indices:
        return self.base + self.number + np.arange(self.size)


def _reciprocal(rows: Dense) -> Vector:
    if not rows.all():
        raise ProblemError("an expression is divided by zero")
    return 1.0 / rows[:, 0]


def _root(Q: Dense) -> Vector:
    """Return a square F with F'F = Q, by rows."""
    Q = mx.dense(inputs.symmetric("Q", inputs.matrix("Q", Q)))
    require_convex("Q", Q)
    F = mx.dense(square_root(Q))
    return np.append(F, np.zeros(Q.size - F.size))


VALUE: Mapping[Kind, Callable[[Dense], Vector]] = {
    "max": lambda rows: rows.max(axis=1),
    "squares": lambda rows: np.einsum("ij,ij->i", rows, rows),
    "norm2": lambda rows: np.linalg.norm(rows, axis=1),
    # What lies beyond ±M of each row (e, M).
    "excess": lambda rows: rows[:, 0] - rows[:, 0].clip(-rows[:, 1], rows[:, 1]),
    "reciprocal": _reciprocal,
    "sqrt": lambda rows: np.sqrt(rows[:, 0].clip(0.0)),  # of weights, whose sign is checked
    "root": _root,
}


def reachable(atoms: Iterable[Atom]) -> list[Atom]:
    """Return some atoms and all those inside them, each once and after those that it needs."""
    found: dict[int, Atom] = {}
    waiting = list(atoms)
    while waiting:
        atom = waiting.pop()
        if atom.number not in found:
            found[atom.number] = atom
            waiting += atom.inner
    return [found[number] for number in sorted(found)]


class Evaluator:
    """Lays out the values of all symbols as `Terms.evaluate` reads them, with atoms after x."""

    def __init__(self, atoms: Iterable[Atom], variables: int) -> None:
        self._atoms, self._variables = reachable(atoms), variables
        self._numbers = np.array([atom.number for atom in self._atoms], dtype=np.intp)
        self._ends = variables + np.cumsum([0, *(atom.size for atom in self._atoms)])
        self._insides = [self.compact(atom.terms) for atom in self._atoms]

    def compact(self, terms: Terms) -> Terms:
        return terms.renumbered(self._position) if self._atoms else terms

    def _position(self, symbols: Indices) -> Indices:
        is_atom = np.abs(symbols) >= FREE
        if not is_atom.any():
            return symbols
        numbers = symbols % FREE
        which = np.searchsorted(self._numbers, numbers, side="right") - 1
        return np.where(is_atom, self._ends[which] + numbers - self._numbers[which], symbols)

    def symbols(self, x: Vector, parameters: Vector) -> Vector:
        room = np.empty(self._ends[-1] - self._variables)
        values = np.concatenate((x, room, parameters[::-1], _ONE))
        for atom, inside, first in zip(self._atoms, self._insides, self._ends, strict=False):
            rows = inside.evaluate(values).reshape(atom.constant.shape) + atom.constant
            values[first : first + atom.size] = VALUE[atom.kind](rows)
        return values


_ONE = np.ones(1)
