"""Nonlinear functions inside expressions, and how to evaluate them.

Each value of such a function is one more symbol. So an expression is always linear in its symbols,
and indexing, sums and weights need no rules of their own.
"""

from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from math import frexp
from typing import Literal, NamedTuple

import numpy as np

from qpbridge.model.terms import Terms
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.curvature import require_convex
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.matrices import Dense, Indices, Vector
from qpbridge.problem.roots import square_root

# An atom's symbols are its numbers beyond one of these. A convex atom becomes a variable that
# bounds it from above, and a free one a plain variable. One without variables is like a parameter.
FREE, CONVEX, DATA = 2**40, 2**41, -(2**42)

Kind = Literal[
    "max", "squares", "norm2", "excess", "reciprocal", "sqrt", "root", "power", "quotient", "rest",
    "total", "norm", "sum_largest", "geo_mean",
]  # fmt: skip

# These are affine. They stand for terms that are not yet known, or too many to repeat.
AFFINE = ("rest", "total")

# These take no negative argument, or first one. An answer may miss that by this share of x.
WITH_DOMAIN, DOMAIN_SLACK = ("power", "quotient", "geo_mean"), 1e-8

# An exponent takes a cone for each bit of its fraction. Any float near 1 needs under 30.
MOST_BITS = 40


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
    def name(self) -> str:
        if self.kind == "power":
            return name_of_power(float(self.constant[:1, 1].sum()))
        names = {
            "max": "a maximum or magnitude",
            "squares": "a square",
            "quotient": "quad_over_lin",
        }
        return names.get(self.kind, self.kind)

    @property
    def is_negated(self) -> bool:
        """Whether the function that was written is concave, and so the negative of this one."""
        return self.kind in ("power", "geo_mean") and not self.nonnegative

    @property
    def symbols(self) -> Indices:
        return self.base + self.number + np.arange(self.size)


def as_fraction(p: float) -> Fraction:
    """Return a simplest fraction that rounds to an exponent."""
    for bits in range(MOST_BITS):
        fraction = Fraction(p).limit_denominator(2**bits)
        if float(fraction) == p and abs(fraction.numerator) < 2**MOST_BITS:
            return fraction
    raise ProblemError(f"the exponent {p:g} is too large or too small for second-order cones")


def is_even_power(p: float) -> bool:
    """Say whether p is 2, 4, 8 and so on, which take negative numbers too."""
    return p > 1.0 and frexp(p)[0] == 0.5


def name_of_power(p: float) -> str:
    return {0.5: "sqrt", -1.0: "inv_pos"}.get(p, f"power(e, {p:g})")


def _power(rows: Dense) -> Vector:
    """Return the power for each row (e, p), negated where it is concave."""
    e, p = rows[:, 0], float(rows[:1, 1].sum())
    with np.errstate(all="ignore"):
        values = np.where((e >= 0.0) | is_even_power(p), np.abs(e) ** p, np.nan)
    return -values if 0.0 < p < 1.0 else values


def _quotient(rows: Dense) -> Vector:
    """Return ‖e‖²/t for each row (t, e)."""
    squares = np.einsum("ij,ij->i", rows[:, 1:], rows[:, 1:])
    with np.errstate(all="ignore"):
        return np.where(rows[:, 0] < 0.0, np.nan, np.where(squares, squares / rows[:, 0], 0.0))


def _norm(rows: Dense) -> Vector:
    """Return the norm for each row (p, e)."""
    p, sizes = rows[:, 0], np.abs(rows[:, 1:])
    largest = sizes.max(axis=1)
    shares = sizes * mx.reciprocal(largest, 0.0)[:, None]
    return np.asarray(largest * (shares ** p[:, None]).sum(axis=1) ** (1.0 / p))


def _sum_largest(rows: Dense) -> Vector:
    """Return that for each row (k, e)."""
    shares = (rows[:, :1] - np.arange(rows.shape[1] - 1)).clip(0.0, 1.0)
    return np.asarray((shares * np.sort(rows[:, 1:])[:, ::-1]).sum(axis=1))


def _geo_mean(rows: Dense) -> Vector:
    """Return its negative, for each row (e, weights)."""
    e, weights = np.hsplit(rows, 2)
    with np.errstate(all="ignore"):
        return np.asarray(-np.exp(np.average(np.log(e), axis=1, weights=weights)))


def _totals(rows: Dense) -> Vector:
    """Return the running totals of e, for rows (e, the number of entries in one sum)."""
    return rows[:, 0].reshape(-1, int(rows[0, 1])).cumsum(axis=1).ravel()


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
    "power": _power,
    "quotient": _quotient,
    "total": _totals,
    "norm": _norm,
    "sum_largest": _sum_largest,
    "geo_mean": _geo_mean,
    "rest": lambda rows: rows[:, 0],  # see sparse_parameter.py
}


def value_of_data(kind: Kind, rows: Dense) -> Vector:
    values = VALUE[kind](rows)
    if kind in WITH_DOMAIN and not np.isfinite(values).all():
        if kind == "geo_mean":
            raise ProblemError(f"geo_mean has no finite value at {rows.min():g}")
        name = name_of_power(rows[0, 1]) if kind == "power" else "quad_over_lin"
        raise ProblemError(f"{name} has no finite value at {rows[~np.isfinite(values)][0, 0]:g}")
    return values


def _within_domain(kind: Kind, rows: Dense, slack: float) -> Dense:
    """Round to 0 what misses the domain by no more than an answer may."""
    if kind == "geo_mean":
        return np.where((rows < 0.0) & (rows >= -slack), 0.0, rows)
    if kind == "quotient":  # where 0/0 is 0
        rows[(np.abs(rows) <= slack).all(axis=1) & (rows[:, 0] <= DOMAIN_SLACK * slack)] = 0.0
    if kind == "quotient" or not (len(rows) and is_even_power(rows[0, 1])):
        rows[(rows[:, 0] < 0.0) & (rows[:, 0] >= -slack), 0] = 0.0
    return rows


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
            if atom.base < 0:
                values[first : first + atom.size] = value_of_data(atom.kind, rows)
                continue
            if atom.kind in WITH_DOMAIN:
                size = mx.largest(inside.values) * mx.largest(values[: len(x)])
                rows = _within_domain(atom.kind, rows, DOMAIN_SLACK * size)
            values[first : first + atom.size] = VALUE[atom.kind](rows)
        return values


_ONE = np.ones(1)
