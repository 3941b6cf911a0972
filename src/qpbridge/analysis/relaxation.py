"""`relax`: the least change of some constraints that lets all of them hold.

Constraints are numbered as the rows of G, the rows of A, the variables, and then the cones. Each
side has a weight, which is infinite where it may not move.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import TypeAlias, Unpack

import numpy as np

from qpbridge.analysis.least_moves import Weights, relaxed
from qpbridge.problem import inputs
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.cones import heads_of
from qpbridge.problem.errors import ProblemError, unknown
from qpbridge.problem.facts import shown_names
from qpbridge.problem.inputs import Data
from qpbridge.problem.matrices import Indices, Vector
from qpbridge.problem.names import label
from qpbridge.problem.solution import MOST_SHOWN
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.solving.config import Backend, ConfigSource, resolve
from qpbridge.solving.settings import Settings
from qpbridge.support.tables import printable

WeightsByName: TypeAlias = "Mapping[str, Data] | Data | None"

BLOCKS = ("G", "A", "x", "cones")
# What else `soft` may name: a block, and which of its sides, the lower and the upper.
_LOWER, _UPPER, _BOTH = slice(0, 1), slice(1, 2), slice(0, 2)
_ALIASES = {
    "h_lower": ("G", _LOWER), "h": ("G", _UPPER), "b": ("A", _BOTH),
    "lb": ("x", _LOWER), "ub": ("x", _UPPER), "bounds": ("x", _BOTH),
}  # fmt: skip


def relax(
    problem: Problem,
    soft: str | Iterable[str] = ("G", "A"),
    *,
    weights: WeightsByName = None,
    norm: int = 2,
    backend: Backend = None,
    config: "ConfigSource | None" = None,
    **settings: Unpack[Settings],
) -> "Relaxation":
    """Move the bounds of some constraints as little as makes the problem feasible.

    Args:
        problem: Any problem. Its objective plays no part.
        soft: What may move. A block is `"G"`, `"A"`, `"bounds"` or `"cones"`, and one side of a
            block is `"h"`, `"h_lower"`, `"lb"` or `"ub"`. One constraint goes by its name, or by
            its place, as in `"G[3]"`. The name of a variable means its bounds.
        weights: The price of a move, 1 by default. A dict has the same keys as `soft`, each with
            a number or one for each constraint. A list has one for each soft constraint, in the
            order G, A, bounds, cones. An infinite weight makes a constraint hard.
        norm: 2 minimises Σ weight × move², which spreads the change. 1 minimises Σ weight × |move|,
            which moves few constraints.
        backend: As in `solve`.
        config: As in `solve`.
        **settings: As in `solve`.

    Returns:
        A `Relaxation`. For a feasible problem it is false, and holds that same problem.

    Raises:
        SolveError: The hard constraints alone conflict, or the least moves were not found.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP(None, [1.0], G=[[1.0]], h_lower=[3.0], ub=2).with_names(G=["demand"])
        >>> relaxation = qb.relax(problem)
        >>> print(relaxation)
        `demand` must give way by 1, from >= 3 to >= 2
        >>> qb.solve(relaxation.problem).x.round(9)
        array([2.])
    """
    require_problem(problem)
    chosen = weights_of(problem, soft, weights)
    return Relaxation(*relaxed(problem, chosen, norm, resolve(backend, config, settings)), problem)


def weights_of(problem: Problem, soft: str | Iterable[str], given: WeightsByName) -> Weights:
    if not isinstance(soft, Iterable):
        raise ProblemError(f"soft must name blocks or constraints, not {soft!r}")
    places = _Places(problem)
    is_soft = np.zeros((2, places.count), dtype=bool)
    for key in [soft] if isinstance(soft, str) else soft:
        is_soft[places.find(key)] = True
    weights = np.where(is_soft, 1.0, inf)
    if isinstance(given, Mapping):
        for key, value in given.items():
            sides, chosen = places.find(key)
            if len(chosen) and not is_soft[sides, chosen].any():
                raise ProblemError(f"{key!r} has a weight, but is not among the soft constraints")
            weights[sides, chosen] = positive(f"the weights of {key!r}", value, len(chosen))
    elif given is not None:
        any_soft = is_soft.any(axis=0)
        weights[:, any_soft] = positive("weights", given, int(any_soft.sum()))
    return np.where(is_soft, weights, inf)


def positive(name: str, value: object, count: int) -> Vector:
    """Return `count` weights, from as many or from one."""
    values = inputs.real_array(name, value).ravel()
    if len(values) not in (1, count):
        raise ProblemError(f"{name}: there are {len(values)} for {count} soft constraints")
    if not (values > 0.0).all():
        raise ProblemError(f"{name} must be positive, not {values[~(values > 0.0)][0]:g}")
    return np.broadcast_to(values, count)


class _Places:
    """Where blocks and names are among a problem's constraints."""

    def __init__(self, problem: Problem) -> None:
        counts = len(problem.h), len(problem.b), problem.n, len(problem.cones)
        self.names, self.count = shown_names(problem), sum(counts)
        self.blocks = dict(
            zip(BLOCKS, np.split(np.arange(self.count), np.cumsum(counts)[:-1]), strict=True)
        )

    @cached_property
    def labels(self) -> list[str]:
        """A name that two blocks share gets its block, as in G[budget]."""
        labels: dict[str, None] = {}
        for block in BLOCKS:
            for k in range(len(self.blocks[block])):
                name = label(self.names, block, k)
                while name in labels:
                    name = f"{block}[{name}]"
                labels[name] = None
        return list(labels)

    @cached_property
    def by_name(self) -> dict[str, int]:
        numbered = (f"{b}[{k}]" for b in BLOCKS for k in range(len(self.blocks[b])))
        return {name: k for names in (numbered, self.labels) for k, name in enumerate(names)}

    def find(self, key: object) -> tuple[slice, Indices]:
        """Return the sides and the constraints that a key stands for."""
        if isinstance(key, str):
            block, sides = _ALIASES.get(key, (key, _BOTH))
            if block in BLOCKS and (block != key or key != "x" or "x" not in self.by_name):
                return sides, self.blocks[block]
            if key in self.by_name:
                return sides, np.array([self.by_name[key]])
        raise ProblemError(unknown("constraint", key, [*BLOCKS, *_ALIASES, *self.labels[:1000]]))


class Moves(Mapping[str, "float | Vector"]):
    """What `Relaxation.moves` describes."""

    def __init__(self, stated: Problem, moved: Problem) -> None:
        self._places, (self._old, self._new) = _Places(stated), map(_sides, (stated, moved))
        with np.errstate(invalid="ignore"):
            self._by_side = np.where(self._new == self._old, 0.0, np.abs(self._new - self._old))
        equalities = self._places.blocks["A"]
        self._by_side[0, equalities], self._by_side[1, equalities] = 0.0, moved.b - stated.b
        self._moved = np.flatnonzero(self._by_side.any(axis=0))

    def __getitem__(self, key: str) -> "float | Vector":
        try:
            sides, chosen = self._places.find(key)
        except ProblemError as error:
            raise KeyError(str(error)) from None
        values: Vector = self._by_side[sides, chosen].sum(axis=0)
        is_block = key in _ALIASES or any(chosen is block for block in self._places.blocks.values())
        return values if is_block else float(values[0])

    def __iter__(self) -> Iterator[str]:
        return (self._places.labels[k] for k in self._moved)

    def __len__(self) -> int:
        return len(self._moved)

    def __contains__(self, key: object) -> bool:
        return key in list(self)

    def __repr__(self) -> str:
        return repr(dict(self))

    def _lines(self) -> list[tuple[float, str]]:
        blocks, lines = self._places.blocks, []
        for side, k in zip(*np.nonzero(self._by_side), strict=True):
            relation = "=" if k in blocks["A"] else (">=", "<=")[side]
            old, new, size = self._old[side, k], self._new[side, k], abs(self._by_side[side, k])
            digits = min(6 + int(np.log10(max(abs(old) / size, 1.0))), 15)  # enough to differ
            change = f", from {relation} {old:.{digits}g} to {relation} {new:.{digits}g}"
            line = gives_way(f"`{self._places.labels[k]}`", size)
            lines.append((size, line + change * (k not in blocks["cones"])))
        return lines


def _sides(problem: Problem) -> Vector:
    """Return the lower and the upper bounds. A cone's e counts as an upper one."""
    constraints, heads = StackedConstraints(problem), problem.cones.offset[heads_of(problem.cones)]
    return np.array(
        [np.append(constraints.lower, 0.0 * heads), np.append(constraints.upper, heads)]
    )


def gives_way(name: str, size: float) -> str:
    return f"{printable(name)} must give way by {size:.6g}"


def summary(lines: list[tuple[float, str]]) -> str:
    shown = [line for _, line in sorted(lines, key=lambda pair: -pair[0])[:MOST_SHOWN]]
    if len(lines) > MOST_SHOWN:
        shown.append(f"and {len(lines) - MOST_SHOWN} more, by less")
    return "\n".join(shown) or "The constraints can all hold."


@dataclass(frozen=True, repr=False, eq=False)
class Relaxation:
    """The nearest feasible problem. It prints what gave way, and is false if nothing had to.

    Attributes:
        problem: The problem with its bounds moved, and the same objective and names.

    Examples:
        >>> import qpbridge as qb
        >>> relaxation = qb.relax(qb.QP(None, [0.0], A=[[1.0], [1.0]], b=[1.0, 2.0]))
        >>> relaxation.moves["A"].round(9)
        array([ 0.5, -0.5])
        >>> list(relaxation.moves)
        ['A[0]', 'A[1]']
    """

    problem: Problem
    _reported: Problem
    _stated: Problem

    @cached_property
    def moves(self) -> Moves:
        """A mapping from the name of each constraint that moved to how far.

        An inequality's move is not negative, and an equality's is the new b minus the old. Any key
        that `soft` takes can be looked up too: `moves["G"]` has an entry for each row of G.
        """
        return Moves(self._stated, self._reported)

    def __bool__(self) -> bool:
        return self.problem is not self._stated

    def __repr__(self) -> str:
        return summary(self.moves._lines())
