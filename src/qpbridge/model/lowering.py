"""From a model's cost and constraints to the narrowest problem that states them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf, sqrt
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from qpbridge.model.expressions import Affine, Constraint, Convex, Part, affine, flatten
from qpbridge.model.terms import Terms
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import Cones
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Matrix, Sparse, Vector
from qpbridge.problem.quadratic import QP, SOCP

# A problem with up to this many dense entries is stored dense, which the compiled path needs.
DENSE_MODEL_ENTRIES = 100_000

# Beside a linear cost, squares go into P only if C'C has at most this many times the entries of C.
MOST_FILL = 10.0

# A cone is stated anew once its limit has moved by this factor, which costs as many digits.
MOST_DRIFT = 1e3

Block = Literal["h", "b", "cones"]


class Stated(NamedTuple):
    """A constraint as it was added. With a penalty it is soft."""

    constraint: Constraint
    penalty: float | None = None
    norm: int = 2


class Place(NamedTuple):
    """Where a named constraint's multipliers are. On a cone, `length` leading entries add up."""

    block: Block
    first: int
    length: int
    shape: tuple[int, ...]


class _Varying(NamedTuple):
    """A vector of the problem: base + slope @ parameters."""

    base: Vector
    slope: Matrix


@dataclass(frozen=True)
class Lowered:
    problem: Problem
    cost: Convex  # with the penalties of soft constraints
    places: dict[str, Place]
    # The constraint behind each row of G, row of A, and cone. None for the cost.
    owners: dict[Block, list[str | None]]
    _varying: dict[str, _Varying]
    # The limits of quadratic constraints that hold parameters, with the units chosen for them.
    _rooms: list[tuple[Affine, float]]

    def suits(self, parameters: Vector) -> bool:
        """Say whether the cones are still balanced for these values."""
        ratios = (_unit(room, self.problem.n, parameters) / unit for room, unit in self._rooms)
        return all(1.0 / MOST_DRIFT < ratio < MOST_DRIFT for ratio in ratios)

    def changes(self, parameters: Vector) -> dict[str, object]:
        """Return the arguments of `problem.replace` for other values of the parameters."""
        vectors = {name: base + slope @ parameters for name, (base, slope) in self._varying.items()}
        if "cones" in vectors:
            cones = self.problem.cones
            return {**vectors, "cones": cones._with(cones.matrix, vectors["cones"])}
        return dict(vectors)


def lower(
    cost: Convex, stated: Mapping[str, Stated], lb: Vector, ub: Vector, parameters: Vector
) -> Lowered:
    work = _Work(lb, ub, cost, parameters)
    places = {name: work.add(name, item) for name, item in stated.items()}
    return work.finish(places)


class _Work:
    """Collects rows and cones, with new variables after the model's own."""

    def __init__(self, lb: Vector, ub: Vector, cost: Convex, parameters: Vector) -> None:
        self.parameters, self.rooms = parameters, list[tuple[Affine, float]]()
        self.lb, self.ub, self.n = [lb], [ub], len(lb)
        self.cost_parts, self.cost = list(cost._parts), cost
        self.blocks: dict[Block, list[Affine]] = {"h": [], "b": [], "cones": []}
        self.counts: dict[Block, int] = {"h": 0, "b": 0, "cones": 0}
        self.owners: dict[Block, list[str | None]] = {"h": [], "b": [], "cones": []}

    def variable(self, shape: tuple[int, ...], lb: float = -inf) -> Affine:
        size = int(np.prod(shape))
        self.lb.append(np.full(size, lb))
        self.ub.append(np.full(size, inf))
        self.n += size
        terms = Terms(np.arange(size), np.arange(self.n - size, self.n), np.ones(size), size)
        return Affine(terms, np.zeros(shape), None)

    def put(self, block: Block, rows: Affine, owner: str | None) -> Place:
        """Add rows <= 0, rows == 0, or a cone whose first row bounds the norm of the others."""
        place = Place(block, self.counts[block], rows.size, rows.shape)
        self.blocks[block].append(rows)
        self.counts[block] += rows.size
        self.owners[block] += [owner] * (1 if block == "cones" else rows.size)
        return place

    def add(self, name: str, stated: Stated) -> Place:
        expression, block = stated.constraint._expression, _block(stated.constraint)
        if isinstance(expression, Convex):
            return self._add_convex(name, expression)
        if stated.penalty is not None:
            slack = self.variable(expression.shape)
            self.cost_parts.append(
                Part(stated.penalty, "norm1" if stated.norm == 1 else "squares", slack)
            )
            expression = expression - slack
        return self.put(block, expression, name)

    def _add_convex(self, name: str, expression: Convex) -> Place:
        squares, others = _squares(expression._parts)
        if squares is None and [part.kind for part in others] == ["norm2"]:
            weight, _, inside = others[0]
            rows = flatten([-expression._linear, affine(weight * inside)])
            return self.put("cones", rows, name)._replace(length=1, shape=())
        room = -(expression._linear + self._epigraph(others, name))
        if squares is None:
            return self.put("h", -room, name)
        # ‖F‖² <= t as a rotated cone, which is best balanced where t is near the unit.
        unit = _unit(room, self.n, self.parameters)
        if (room._terms.columns < 0).any():
            self.rooms.append((room, unit))
        rows = flatten([room + unit, room - unit, affine(2.0 * sqrt(unit) * squares)])
        return self.put("cones", rows, name)._replace(length=2, shape=())

    def _epigraph(self, norms: Sequence[Part], owner: str | None) -> Affine:
        """Return an affine expression that is at least the sum of the norms, and can equal it."""
        bounds = []
        for weight, kind, inside in norms:
            above = self.variable(inside.shape if kind == "norm1" else ())
            if kind == "norm1":
                self.put("h", flatten([inside - above, -inside - above]), owner)
            else:
                self.put("cones", flatten([above, inside]), owner)
            bounds.append(affine(weight * above))
        return flatten(bounds).sum()

    def finish(self, places: dict[str, Place]) -> Lowered:
        parameters = self.parameters
        squares, norms = _squares(self.cost_parts)
        linear = self.cost._linear + self._epigraph(norms, None)
        plain = not (linear._has_variables or self.cost._products or self.blocks["cones"])
        if squares is not None and not plain and _fills(squares):
            residual = self.variable(squares.shape)
            self.put("b", squares - residual, None)
            squares = residual

        def split(rows: Affine) -> tuple[Sparse, _Varying]:
            return _split(rows, self.n, len(parameters))

        matrices, vectors = {}, {}
        for name, block in (("G", "h"), ("A", "b")):
            matrices[name], (base, slope) = split(flatten(self.blocks[block]))  # type: ignore[index]
            vectors[block] = _Varying(-base, mx.canonical(-slope))
        C, target = split(flatten([] if squares is None else [affine(sqrt(2.0) * squares)]))
        fit = plain and squares is not None
        if fit:
            matrices["C"], vectors["d"] = C, _Varying(-target.base, mx.canonical(-target.slope))
        else:
            matrices["P"] = mx.sparse(mx.gram(C))
            left, right = (flatten([pair[k] for pair in self.cost._products]) for k in (0, 1))
            by_variable = mx.transpose(mx.stack([C, split(right)[0], split(linear)[0]]))
            one = _Varying(np.ones(1), mx.zeros(1, len(parameters)))
            pieces = (target, split(left)[1], one)
            bases, slopes = [piece.base for piece in pieces], [piece.slope for piece in pieces]
            vectors["q"] = _Varying(
                mx.times(by_variable, np.concatenate(bases)),
                mx.multiply(by_variable, mx.stack(slopes)),
            )
        if self.blocks["cones"]:
            matrices["cones"], vectors["cones"] = split(flatten(self.blocks["cones"]))
        problem = self._problem(
            matrices, {k: v.base + v.slope @ parameters for k, v in vectors.items()}
        )
        varying = {
            name: _Varying(
                base,
                mx.dense(slope) if len(base) * len(parameters) <= DENSE_MODEL_ENTRIES else slope,
            )
            for name, (base, slope) in vectors.items()
            if mx.count(slope)
        }
        cost = replace(self.cost, _parts=tuple(self.cost_parts))
        return Lowered(problem, cost, places, self.owners, varying, self.rooms)

    def _problem(self, sparse: dict[str, Sparse], vectors: dict[str, Vector]) -> Problem:
        room = self.n * sum(M.shape[0] for M in sparse.values())
        dense = room <= max(DENSE_MODEL_ENTRIES, 2 * sum(M.nnz for M in sparse.values()))
        M: dict[str, Matrix] = {
            k: mx.dense(value) if dense else value for k, value in sparse.items()
        }
        rest = (
            M["G"],
            vectors["h"],
            M["A"],
            vectors["b"],
            np.concatenate(self.lb),
            np.concatenate(self.ub),
        )
        if "C" in M:
            return LSQ(M["C"], vectors["d"], *rest)
        P = M["P"] if mx.count(M["P"]) else None
        if "cones" not in M:
            return QP(P, vectors["q"], *rest)
        cones = Cones(M["cones"], vectors["cones"], [rows.size for rows in self.blocks["cones"]])
        return SOCP(vectors["q"], cones, *rest, P=P)


def _unit(room: Affine, variables: int, parameters: Vector) -> float:
    return abs(float(room._at(np.append(np.zeros(variables), parameters[::-1])))) or 1.0


def _block(constraint: Constraint) -> Block:
    return "h" if constraint._relation == "<=" else "b"


def _squares(parts: Sequence[Part]) -> tuple[Affine | None, list[Part]]:
    """Return one vector whose squared norm is all the squares, and the other parts."""
    squares = [part for part in parts if part.kind == "squares"]
    others = [part for part in parts if part.kind != "squares"]
    if not squares:
        return None, others
    weights = np.repeat([part.weight for part in squares], [part.inside.size for part in squares])
    return affine(flatten([part.inside for part in squares]) * np.sqrt(weights)), others


def _fills(squares: Affine) -> bool:
    counts = np.bincount(squares._terms.rows).astype(float)
    width = len(np.unique(squares._terms.columns))
    return bool(min(counts @ counts, width**2) > max(MOST_FILL * counts.sum(), DENSE_MODEL_ENTRIES))


def _split(rows: Affine, variables: int, parameters: int) -> tuple[Sparse, _Varying]:
    terms, own = rows._terms, rows._terms.columns >= 0

    def matrix(chosen: mx.Mask, columns: mx.Indices, width: int) -> Sparse:
        entries = (terms.values[chosen], (terms.rows[chosen], columns[chosen]))
        return mx.sparse(sp.csr_array(entries, shape=(rows.size, width)))

    slope = matrix(~own, -1 - terms.columns, parameters)
    return matrix(own, terms.columns, variables), _Varying(rows._constant.ravel(), slope)
