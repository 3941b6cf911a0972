"""From convex expressions to linear rows, cones and squares, with few new variables."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from fractions import Fraction
from math import inf, sqrt
from typing import Literal, NamedTuple

import numpy as np

from qpbridge.model.atoms import (
    CONVEX,
    FREE,
    Atom,
    Evaluator,
    as_fraction,
    is_even_power,
    reachable,
)
from qpbridge.model.expressions import Constraint, Expression, expression, flatten
from qpbridge.model.functions import norm1, sum_squares
from qpbridge.model.sparse_parameter import without_rests
from qpbridge.model.symbols import Symbols
from qpbridge.model.terms import Terms, spans
from qpbridge.problem.matrices import Indices, Mask, Vector
from qpbridge.problem.rotated import mean_steps, rotated_rows, unit_of
from qpbridge.size_rules import DENSE_UP_TO, MOST_FILL

# The weights of a geometric mean become fractions of up to this denominator: 12 digits.
LARGEST_DENOMINATOR = 2**20

Block = Literal["h", "b", "cones"]


class Stated(NamedTuple):
    """The constraints that were added under one name. With a penalty they are soft."""

    constraints: tuple[Constraint, ...]
    listed: bool
    penalty: Expression | None = None
    norm: int = 2

    @property
    def size(self) -> int:
        return sum(item._expression.size for item in self.constraints)


class Placed(NamedTuple):
    """Rows of a block, and the entry of the constraints whose multiplier each one's adds to."""

    block: Block
    positions: Indices
    entries: Indices


class _Curved(NamedTuple):
    """The convex terms of a vector: entry `rows[k]` has `weights[k]` times `values[k]`."""

    rows: Indices
    values: Indices
    weights: Expression

    def take(self, chosen: Mask) -> "_Curved":
        return _Curved(self.rows[chosen], self.values[chosen], self.weights[chosen])


class _Values:
    """The values of all atoms with variables, each with its kind and its row of arguments."""

    def __init__(self, atoms: Sequence[Atom], owner: Symbols) -> None:
        sizes = np.array([atom.size for atom in atoms], dtype=np.intp)
        self.numbers = spans(np.array([atom.number for atom in atoms], dtype=np.intp), sizes)
        self.within = spans(0 * sizes, sizes)  # each one's place in its atom
        self.kinds = np.repeat([atom.kind for atom in atoms], sizes).astype(str)
        self.widths = np.repeat([atom.constant.shape[1] for atom in atoms], sizes).astype(np.intp)
        self.starts = self.widths.cumsum() - self.widths
        self.pool = flatten([Expression(atom.terms, atom.constant, owner) for atom in atoms])

    def find(self, symbols: Indices) -> Indices:
        return np.asarray(self.numbers.searchsorted(symbols % FREE))

    def arguments(self, values: Indices) -> tuple[Expression, Indices]:
        """Return the arguments of some values, and which of them each belongs to."""
        widths = self.widths[values]
        places = spans(self.starts[values], widths)
        return self.pool._rearranged(places), np.arange(len(values)).repeat(widths)


class Lowering:
    """A model as `blocks` of rows, and the cost ½‖squares‖² + linear. Parameters are still open.

    The rows are h <= 0, b == 0, and cones whose first row bounds the norm of the others. New
    variables come after the model's own. The entries of the `movable` constraints get `slacks` on
    their right sides, which are held at zero.
    """

    def __init__(
        self,
        owner: Symbols,
        cost: Expression,
        stated: Mapping[str, Stated],
        bounds: tuple[Expression, Expression],
        parameters: Vector,
        movable: Collection[str] = (),
    ) -> None:
        self._owner, self._parameters, self.n = owner, parameters, owner.variables
        self.lb, self.ub = [bounds[0]], [bounds[1]]
        self.blocks: dict[Block, list[Expression]] = {"h": [], "b": [], "cones": []}
        self.cone_sizes: list[int] = []
        self.placed: list[Placed] = []
        self.weights: list[Expression] = []  # of convex terms, where they hold parameters
        self.rooms: list[tuple[Expression, Vector]] = []  # the bounds on squares, and their units
        self._counts: dict[Block, int] = {"h": 0, "b": 0, "cones": 0}

        items = [(item, group) for group in stated.values() for item in group.constraints]
        self.slacks = {name: self._held_at_zero(stated[name]) for name in movable}
        softened = [part for name, group in stated.items() for part in self._softened(name, group)]
        self.cost = flatten([cost, *(charge for _, charge in softened if charge is not None)]).sum()
        rows = flatten([difference for difference, _ in softened])
        atoms = reachable(flatten([self.cost, rows, *bounds])._atoms)
        self.data = [atom for atom in atoms if atom.base < 0]
        self._values = _Values([atom for atom in atoms if atom.base > 0], owner)
        self._stand_ins = np.full(len(self._values.numbers), -1)
        totals = np.flatnonzero(self._values.kinds == "total")
        if len(totals):
            self._stand_ins[totals] = self._variable(np.full(len(totals), -inf))._terms.columns
        self.cost, rows, self._values.pool = (
            self._with_totals(without_rests(e, atoms), totals)
            for e in (self.cost, rows, self._values.pool)
        )
        self._undefined: list[Indices] = []

        sizes = [item._expression.size for item, _ in items]
        equal = np.repeat([item._relation == "==" for item, _ in items], sizes).astype(bool)
        self._put("b", rows[equal], np.flatnonzero(equal))
        self._define_totals(totals)
        self._constrain(*self._split(rows[~equal]), np.flatnonzero(~equal))
        self.squares, self.linear = self._split_cost()
        while self._undefined:
            values, self._undefined = np.concatenate(self._undefined), []
            kinds = self._values.kinds[values]
            self._bound_quotients(values[kinds == "quotient"])
            self._bound_powers(values[kinds == "power"])
            for kind, bound in (
                ("norm", self._bound_norms),
                ("sum_largest", self._bound_sums_of_largest),
                ("geo_mean", self._bound_means),
            ):
                for alike in self._of_one_atom(values[kinds == kind]):
                    rows = self._values.arguments(alike)[0].reshape(len(alike), -1)
                    bound(self._symbols(self._stand_ins[alike]), rows)
            values = values[np.isin(kinds, ("max", "squares", "norm2"))]
            curved = _Curved(np.arange(len(values)), values, expression(np.ones(len(values))))
            self._constrain(-self._symbols(self._stand_ins[values]), curved, None)
        if self.squares.size and not self.is_fit and _fills(self.squares):
            residual = self._variable(np.full(self.squares.size, -inf))
            self._put("b", self.squares - residual, None)
            self.squares = residual

    @property
    def is_fit(self) -> bool:
        return bool(self.squares.size) and not (self.linear._has_variables or self.cone_sizes)

    def _symbols(self, columns: Indices) -> Expression:
        return Expression(Terms.of_symbols(columns), np.zeros(len(columns)), self._owner)

    def _variable(self, lb: Vector, ub: float = inf) -> Expression:
        self.lb.append(expression(lb))
        self.ub.append(expression(np.full(len(lb), ub)))
        self.n += len(lb)
        return self._symbols(np.arange(self.n - len(lb), self.n))

    def _with_totals(self, e: Expression, totals: Indices) -> Expression:
        """Put their variables in place of the symbols of running totals."""
        if not len(totals):
            return e
        terms = e._terms.take(np.arange(len(e._terms.rows)))
        chosen = np.isin(terms.columns, FREE + self._values.numbers[totals])
        terms.columns[chosen] = self._stand_ins[self._values.find(terms.columns[chosen])]
        return e._like(terms, e._constant)

    def _define_totals(self, totals: Indices) -> None:
        if len(totals):
            pairs = self._values.arguments(totals)[0].reshape(-1, 2)
            sums, within = self._symbols(self._stand_ins[totals]), self._values.within[totals]
            goes_on = 1.0 * (within % pairs._constant[:, 1] > 0)
            self._put("b", sums - goes_on * sums[np.arange(len(totals)) - 1] - pairs[:, 0], None)

    def _held_at_zero(self, group: Stated) -> Indices:
        return self._variable(np.zeros(group.size), 0.0)._terms.columns

    def _softened(self, name: str, group: Stated) -> Iterator[tuple[Expression, Expression | None]]:
        """Yield the rows of each constraint, less any slack, and what that slack costs."""
        first = 0
        for item in group.constraints:
            rows, charge = item._expression, None
            if name in self.slacks:
                rows = rows.ravel() - self._symbols(self.slacks[name][first : first + rows.size])
                first += rows.size
            if group.penalty is not None:
                slack = self._variable(np.full(rows.size, -inf))
                rows = rows.ravel() - slack
                charge = group.penalty * (sum_squares(slack) if group.norm == 2 else norm1(slack))
            yield rows, charge

    def _put(self, block: Block, rows: Expression, entries: Indices | None) -> None:
        if entries is not None:
            self.placed.append(Placed(block, self._counts[block] + np.arange(rows.size), entries))
        self.blocks[block].append(rows)
        self._counts[block] += rows.size

    def _put_cones(
        self, heads: list[Expression], tails: Expression, which: Indices, entries: Indices | None
    ) -> None:
        """Add a cone for each entry of the heads, with the tails that `which` gives to it."""
        count, first = heads[0].size, self._counts["cones"]
        owners = np.concatenate([np.tile(np.arange(count), len(heads)), which])
        order = np.argsort(owners, kind="stable")
        self._put("cones", flatten([*heads, tails])._rearranged(order), None)
        self.cone_sizes += np.bincount(owners, minlength=count).tolist()
        if entries is not None:
            leading = np.flatnonzero(order < count * len(heads))
            self.placed.append(Placed("cones", first + leading, entries[owners[order[leading]]]))

    def _split(self, vector: Expression) -> tuple[Expression, _Curved]:
        """Return the affine part of a vector, and its convex terms, each once in each entry."""
        terms = vector._terms
        is_curved = terms.columns >= CONVEX
        curved, width = terms.take(is_curved), len(self._stand_ins)
        keys = curved.rows * width + self._values.find(curved.columns)
        pairs, which = np.unique(keys, return_inverse=True)
        varying, numbers = curved.collected(which, len(pairs))
        weights = Expression(varying, numbers, self._owner)
        if len(varying.rows):
            self.weights.append(weights)
        found = _Curved(*np.divmod(pairs, max(width, 1)), weights)
        found = found.take((numbers != 0.0) | (np.bincount(varying.rows, None, len(pairs)) > 0))
        rest = terms.take(~is_curved)
        if (free := rest.columns >= FREE).any():
            rest.columns[free] = self._stand_in(self._values.find(rest.columns[free]))
        return Expression(rest, vector._constant, self._owner), found

    def _stand_in(self, values: Indices) -> Indices:
        """Return a variable for each value. That of a convex one will bound it from above."""
        new = np.unique(values[self._stand_ins[values] < 0])
        if len(new):
            # A constant among the arguments of a maximum makes a bound, which holds exactly.
            arguments, which = self._values.arguments(new)
            constant = _constant_entries(arguments) & (self._values.kinds[new[which]] == "max")
            lb = np.full(len(new), -inf)
            np.maximum.at(lb, which[constant], arguments._constant[constant])
            self._stand_ins[new] = self._variable(lb)._terms.columns
            self._undefined.append(new[self._values.kinds[new] != "excess"])
        return np.asarray(self._stand_ins[values])

    def _bounded(self, rest: Expression, curved: _Curved) -> Expression:
        """Return an affine vector that is at least rest + curved, and can equal it."""
        if not len(curved.rows):
            return rest
        terms = (curved.weights * self._symbols(self._stand_in(curved.values)))._terms
        return rest + rest._like(
            terms.moved(curved.rows[terms.rows], rest.size), np.zeros(rest.size)
        )

    def _weighted_arguments(self, curved: _Curved, *, root: bool) -> tuple[Expression, Indices]:
        """Return the arguments, times each term's weight or its root, and their rows."""
        arguments, which = self._values.arguments(curved.values)
        weights = curved.weights
        if root:
            weights = weights.reshape(-1, 1)._apply("sqrt")
            self.data += weights._atoms
        finite = np.isfinite(arguments._constant)  # −inf is never the maximum
        arguments = self._above(arguments[finite])
        return weights[which[finite]] * arguments, curved.rows[which[finite]]

    def _constrain(self, rest: Expression, curved: _Curved, entries: Indices | None) -> None:
        """Add rest + curved <= 0. Squares need no new variable, nor does a term that is alone."""
        kinds = self._values.kinds[curved.values]
        squared = kinds == "squares"
        alone = (np.bincount(curved.rows)[curved.rows] == 1) & np.isin(kinds, ("max", "norm2"))
        rest = self._bounded(rest, curved.take(~(squared | alone)))

        def of(rows: Indices) -> Indices | None:
            return None if entries is None else entries[rows]

        linear = np.setdiff1d(np.arange(rest.size), curved.rows[squared | alone])
        self._put("h", rest[linear], of(linear))
        if (chosen := alone & (kinds == "max")).any():
            arguments, rows = self._weighted_arguments(curved.take(chosen), root=False)
            needed = ~_constant_entries(arguments) | (entries is not None)  # or it is a bound
            self._put("h", arguments[needed] + rest[rows[needed]], of(rows[needed]))
        if (chosen := alone & (kinds == "norm2")).any():
            arguments, rows = self._weighted_arguments(curved.take(chosen), root=False)
            heads = curved.rows[chosen]
            self._put_cones([-rest[heads]], arguments, heads.searchsorted(rows), of(heads))
        if squared.any():
            arguments, rows = self._weighted_arguments(curved.take(squared), root=True)
            heads = np.unique(curved.rows[squared])
            room, which = -rest[heads], heads.searchsorted(rows)
            unit = self._unit(room)
            *sides, tails = rotated_rows(room, expression(unit), arguments * np.sqrt(unit[which]))
            self._put_cones(sides, tails, which, of(heads))

    def _above(self, convex: Expression) -> Expression:
        return self._bounded(*self._split(convex))

    def _put_rotated(
        self, u: Expression, v: Expression, w: Expression, which: Indices | None = None
    ) -> None:
        *sides, tails = rotated_rows(u, v, w)
        self._put_cones(sides, tails, np.arange(w.size) if which is None else which, None)

    def _bound_quotients(self, values: Indices) -> None:
        """Make the variables that stand for ‖e‖²/t at least that."""
        if len(values):
            arguments, which = self._values.arguments(values)
            first = np.diff(which, prepend=-1) > 0
            t, e = -self._above(-arguments[first]), self._above(arguments[~first])
            self._put_rotated(self._symbols(self._stand_ins[values]), t, e, which[~first])

    def _bound_powers(self, values: Indices) -> None:
        """The same for powers, each as a bound on a weighted geometric mean."""
        pairs = self._values.arguments(values)[0].reshape(-1, 2)
        for p in np.unique(pairs._constant[:, 1]).tolist():
            chosen, exact = pairs._constant[:, 1] == p, as_fraction(p)
            t, one = (
                self._symbols(self._stand_ins[values[chosen]]),
                expression(np.ones(chosen.sum())),
            )
            e = self._above(pairs[chosen, 0]) if p > 1.0 else -self._above(-pairs[chosen, 0])
            if p > 1.0:
                if not (is_even_power(p) or _implies_sign(1 / exact)):
                    self._put("h", -e, None)
                self._put_mean(t, one, e, 1 / exact)
            elif p > 0.0:
                self._put_mean(e, one, -t, exact)
            else:
                self._put_mean(e, t, one, exact / (exact - 1))

    def _put_mean(self, u: Expression, v: Expression, w: Expression, share: Fraction) -> None:
        """Add |w| <= u^share v^(1 − share), for vectors."""
        terms, steps = [u, v, w], mean_steps(share)
        for k, (i, j) in enumerate(steps, 1):
            terms.append(w if k == len(steps) else self._free(w.size))
            self._put_rotated(terms[i], terms[j], terms[-1])

    def _free(self, count: int) -> Expression:
        return self._variable(np.full(count, -inf))

    def _of_one_atom(self, values: Indices) -> list[Indices]:
        """Group values by their atom, whose rows have one width and one order."""
        atoms = values - self._values.within[values]
        return [values[atoms == atom] for atom in np.unique(atoms)]

    def _bound_norms(self, t: Expression, rows: Expression) -> None:
        """‖e‖ <= t means that |eᵢ| <= rᵢ^(1/p) t^(1 − 1/p) for some r whose sum is t."""
        share, shape = 1 / as_fraction(float(rows._constant[0, 0])), rows[:, 1:].shape
        e = self._above(rows[:, 1:].ravel())
        if _implies_sign(share):
            e, signed = self._free(e.size), e
            self._put("h", flatten([signed - e, -signed - e]), None)
        r = self._free(e.size)
        self._put("b", r.reshape(shape).sum(axis=1) - t, None)
        self._put_mean(r, t[np.arange(t.size).repeat(shape[1])], e, share)

    def _bound_sums_of_largest(self, t: Expression, rows: Expression) -> None:
        """Each is the least of k level + Σ max(eᵢ − level, 0)."""
        shape, level = rows[:, 1:].shape, self._free(t.size)
        e = self._above(rows[:, 1:].ravel()).reshape(shape)
        excess = self._variable(np.zeros(e.size)).reshape(shape)
        total = rows._constant[:, 0] * level + excess.sum(axis=1)
        self._put("h", flatten([e - level[:, None] - excess, total - t]), None)

    def _bound_means(self, t: Expression, rows: Expression) -> None:
        """Join neighbours into means of two, until one is left. It is at least −t."""
        e, weights = -self._above(-rows[0, : rows.size // 2]), rows._constant[0, rows.size // 2 :]
        while e.size > 1:
            left = np.arange(0, e.size - 1, 2)
            means = -t if e.size == 2 else self._free(len(left))
            sums = weights[left] + weights[left + 1]
            for share in np.unique(shares := weights[left] / sums).tolist():
                k, least = np.flatnonzero(shares == share), Fraction(1, LARGEST_DENOMINATOR)
                exact = Fraction(share).limit_denominator(LARGEST_DENOMINATOR)
                self._put_mean(
                    e[left[k]], e[left[k] + 1], means[k], min(max(exact, least), 1 - least)
                )
            e, weights = (
                flatten([means, e[2 * len(left) :]]),
                np.append(sums, weights[2 * len(left) :]),
            )

    def _unit(self, room: Expression) -> Vector:
        data = room._like(room._terms.take(room._terms.columns < 0), room._constant)
        evaluator = Evaluator(self.data, 0)
        symbols = evaluator.symbols(np.empty(0), self._parameters)
        unit = unit_of(evaluator.compact(data._terms).evaluate(symbols) + data._constant)
        if len(data._terms.rows):
            self.rooms.append((data, unit))
        return unit

    def _split_cost(self) -> tuple[Expression, Expression]:
        rest, curved = self._split(self.cost.reshape(1))
        squared = self._values.kinds[curved.values] == "squares"
        squares = sqrt(2.0) * self._weighted_arguments(curved.take(squared), root=True)[0]
        return squares, self._bounded(rest, curved.take(~squared))


def _implies_sign(share: Fraction) -> bool:
    """Say whether the cones of a mean have w on a side too, and so keep it from being negative."""
    return any(2 in step for step in mean_steps(share))


def _constant_entries(vector: Expression) -> Mask:
    return np.asarray(np.bincount(vector._terms.rows, minlength=vector.size) == 0)


def _fills(squares: Expression) -> bool:
    counts = np.bincount(squares._terms.rows).astype(float)
    width = len(np.unique(squares._terms.columns))
    return bool(min(counts @ counts, width**2) > max(MOST_FILL * counts.sum(), DENSE_UP_TO))
