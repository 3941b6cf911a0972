"""`conflict`: an irreducible set of constraints that cannot all hold."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf
from time import perf_counter
from typing import NamedTuple, Unpack

import numpy as np

from qpbridge.planning.registry import AUTO
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Certificate
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.cones import heads_of, owners_of, unchecked_cones
from qpbridge.problem.derived import converted
from qpbridge.problem.errors import SolveError
from qpbridge.problem.facts import shown_names
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Mask, Matrix, Vector
from qpbridge.problem.names import label
from qpbridge.problem.quadratic import QP, SOCP
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.size_rules import DENSE_NNLS_UP_TO, SIMPLEX_FROM
from qpbridge.solving.config import (
    Config,
    ConfigSource,
    backends_of,
    overridden_by,
    resolve,
    without,
)
from qpbridge.solving.feasibility import feasibility, nearest_point_problem
from qpbridge.solving.loop import Role, Solve
from qpbridge.solving.settings import Settings
from qpbridge.solving.solve import solve_with
from qpbridge.solving.strategies import new_solve
from qpbridge.support.tables import printable
from qpbridge.verify.balance import RotatedConeScaling
from qpbridge.verify.certificates import as_certificate, as_point, checked_farkas

# A row prints with this many terms at most.
MOST_TERMS = 8
# A conflict prints in about this many lines.
MOST_LINES = 21

_BLOCKS = {"h": "G", "h_lower": "G", "b": "A", "lb": "x", "ub": "x", "cones": "cones"}


class Member(NamedTuple):
    """One constraint: the argument that holds its limit, and the position in it."""

    kind: str  # "h", "h_lower", "b", "lb", "ub" or "cones"
    position: int


@dataclass(frozen=True, repr=False)
class Conflict:
    """Constraints that cannot all hold. It has a length, and iterating gives its members.

    Attributes:
        members: Each has a `kind`, which is "h", "h_lower", "b", "lb", "ub" or "cones", and its
            `position` in that argument.
        irreducible: Whether, without any one of them, the others were shown to hold. It is False
            only if time ran out, or a test was too close to call.
        certificate: The proof that they conflict.

    Examples:
        >>> import qpbridge as qb
        >>> found = qb.conflict(qb.QP(None, [1], A=[[1]], b=2, ub=1))
        >>> [tuple(member) for member in found]
        [('b', 0), ('ub', 0)]
    """

    members: tuple[Member, ...]
    irreducible: bool
    certificate: Certificate | None
    _problem: Problem

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each member's row, cone or variable."""
        names = shown_names(self._problem)
        return tuple(label(names, _BLOCKS[kind], k) for kind, k in self.members)

    def __len__(self) -> int:
        return len(self.members)

    def __iter__(self) -> Iterator[Member]:
        return iter(self.members)

    def __repr__(self) -> str:
        if not self.members:
            return "The constraints can all hold."
        count = len(self.members)
        head = f"These {count} constraints cannot all hold:"
        head = "This constraint cannot hold:" if count == 1 else head
        lines = [head, *(f"  {printable(line)}" for line in self._lines())]
        if not self.irreducible:
            lines.append("Some of them may be unnecessary.")
        return "\n".join(lines)

    def _lines(self) -> list[str]:
        """Of many members, show the first and last of those whose names differ only in digits."""
        problem, groups = self._problem, dict[tuple[str, str], list[Member]]()
        if len(self) <= MOST_LINES:
            return [_describe(problem, member) for member in self]
        for member, name in zip(self, self.names, strict=True):
            groups.setdefault((member.kind, re.sub(r"\[.*|[\d\W_]+", "", name)), []).append(member)
        lines, shown = [], list(groups.values())[: MOST_LINES // 3]
        for first, *others in shown:
            between = [f"  ... {len(others) - 1} more like these ..."] * (len(others) > 1)
            lines += [
                _describe(problem, first),
                *between,
                *(_describe(problem, k) for k in others[-1:]),
            ]
        rest = len(self) - sum(map(len, shown))
        return [
            *lines,
            f"and {rest} others; `members` has them all" if rest else "`members` has them all",
        ]


def conflict(
    problem: Problem, *, config: "ConfigSource | None" = None, **settings: Unpack[Settings]
) -> Conflict:
    """Find constraints that cannot all hold, but can once any one of them is removed.

    Args:
        problem: Any problem.
        config: As in `solve`.
        **settings: As in `solve`. `time_limit` holds for the whole search.

    Returns:
        A `Conflict`. It is empty, and false, for a feasible problem.

    Raises:
        SolveError: Feasibility itself could not be decided.

    Examples:
        >>> import qpbridge as qb
        >>> print(qb.conflict(qb.QP(None, [1, 1], G=[[1, 0], [0, 2]], h=[9, -1], lb=0)))
        These 2 constraints cannot all hold:
          row 1 of G: 2 x[1] <= -1
          lb[1]: x[1] >= 0
    """
    require_problem(problem)
    resolved = resolve(None, config, settings)
    with np.errstate(all="ignore"):
        scaling = RotatedConeScaling.of(problem).by_units(cost=False)
        found = _Search(scaling.constraints.problem, resolved).run()
    return replace(found, certificate=scaling.restore_proof(found.certificate))


class _Search:
    """A set of constraints is a mask over the lower limits, the upper limits, and the cones."""

    def __init__(self, problem: Problem, config: Config) -> None:
        self.problem, self.constraints, self.config = problem, StackedConstraints(problem), config
        self.deadline = perf_counter() + (inf if config.time_limit is None else config.time_limit)
        kinds = "h_lower", "b", "lb", "h", "b", "ub", "cones"
        self.members = [Member(k, i) for k in kinds for i in range(len(getattr(problem, k)))]

    def run(self) -> Conflict:
        proof, feasible = self._test(np.ones(len(self.members), dtype=bool))
        if proof is None and not feasible:
            raise SolveError("found neither a feasible point nor a certificate of infeasibility")
        if proof is None:
            return Conflict((), True, None, self.problem)
        if proof.crossed is not None:
            return Conflict(self._crossed(*proof.crossed), True, proof, self.problem)
        vertex = self._vertex(proof)
        proof, irreducible = (vertex, True) if vertex else self._filter(proof)
        chosen = {self.members[k] for k in np.flatnonzero(self._support(proof))}
        order = ("b", "h", "h_lower", "cones", "lb", "ub")
        members = sorted(chosen, key=lambda member: (order.index(member.kind), member.position))
        return Conflict(tuple(members), irreducible, proof, self.problem)

    def _crossed(self, block: str, k: int) -> tuple[Member, ...]:
        low, high = ("h_lower", "h") if block == "G" else ("lb", "ub")
        if getattr(self.problem, low)[k] == inf:
            return (Member(low, k),)
        if getattr(self.problem, high)[k] == -inf:
            return (Member(high, k),)
        return Member(low, k), Member(high, k)

    def _support(self, proof: Certificate) -> Mask:
        point = as_point(self.problem, proof)
        w, heads = self.constraints.multipliers(point), point.z_cone[heads_of(self.problem.cones)]
        return np.concatenate([w < 0.0, w > 0.0, heads > 0.0])

    def _vertex(self, proof: Certificate) -> Certificate | None:
        """Reduce a certificate to one with independent columns, which makes it irreducible.

        Those are the vertices of the set of certificates (Gleeson and Ryan), and Lawson and
        Hanson's method and the simplex method both end on one.
        """
        constraints, point = self.constraints, as_point(self.problem, proof)
        if point.z_cone.any():
            return None
        used = np.flatnonzero(w := constraints.multipliers(point))
        normals = mx.transpose(mx.scaled(mx.take_rows(constraints.normals, used), w[used]))
        normals = mx.take_rows(normals, mx.row_counts(normals) > 0)
        E = mx.stack([normals, mx.sparse((w * constraints.at(w))[None, used])])
        scale = mx.reciprocal(mx.row_max(E))
        E, f = mx.scaled(E, scale), np.append(np.zeros(len(scale) - 1), -scale[-1])
        for u, is_basis in self._solutions(E, f):
            multipliers = mx.scatter(u * w[used], used, len(w))
            reduced = constraints.point(point.x, multipliers, point.z_cone)
            found = checked_farkas(constraints, reduced, self.config.tol)
            if found is None:
                continue
            kept = constraints.multipliers(as_point(self.problem, found)) != 0.0
            if kept.sum() == kept[used][u > 0.0].sum() and (is_basis or _is_circuit(E, kept[used])):
                return found
        return None

    def _solutions(self, E: Matrix, f: Vector) -> Iterator[tuple[Vector, bool]]:
        """Yield u >= 0 with Eu = f and few nonzeros, and whether they are known to be a basis."""
        entries = E.shape[0] * E.shape[1]
        if entries > SIMPLEX_FROM:
            from scipy.optimize import linprog  # on first use, to keep the import short

            cost = np.ones(E.shape[1])
            left = {"time_limit": max(self.deadline - perf_counter(), 0.0)}
            u = linprog(cost, A_eq=E, b_eq=f, method="highs-ds", options=left).x  # type: ignore[call-overload]
            if u is not None:
                yield u, True
        if entries <= DENSE_NNLS_UP_TO:
            u = solve_with(LSQ(mx.dense(E), f, lb=0.0), self._settings("nnls", refine=False)).x
            if u is not None:
                yield u, False

    def _filter(self, proof: Certificate) -> tuple[Certificate, bool]:
        """Try without each member in turn. Each new certificate drops what it does not use."""
        needed, sure = np.zeros(len(self.members), dtype=bool), True
        while len(untested := np.flatnonzero((support := self._support(proof)) & ~needed)):
            if perf_counter() >= self.deadline:
                return proof, False
            support[untested[0]] = False
            smaller, feasible = self._test(support)
            if smaller is not None and self._support(smaller)[~support].sum() == 0:
                proof = smaller
            else:
                needed[untested[0]] = True
                sure &= feasible
        return proof, sure

    def _test(self, chosen: Mask) -> tuple[Certificate | None, bool]:
        """Return a certificate for some constraints, or whether a point satisfies them.

        The certificate fits the full problem.
        """
        problem, constraints, cones = self.problem, self.constraints, self.problem.cones
        count, rows = len(constraints.lower), constraints.rows
        lower = np.where(chosen[:count], constraints.lower, -inf)
        upper = np.where(chosen[count : 2 * count], constraints.upper, inf)
        used = np.flatnonzero((lower > -inf)[:rows] | (upper < inf)[:rows])
        in_cones = chosen[2 * count :][owners_of(cones)]
        sizes = cones.sizes[chosen[2 * count :]]
        subset = nearest_point_problem(problem)
        if not chosen.all():
            matrix = mx.take_rows(cones.matrix, in_cones)
            subset = converted(
                subset,
                SOCP if len(sizes) else QP,
                cones=unchecked_cones(matrix, cones.offset[in_cones], sizes),
                G=mx.take_rows(constraints.matrix, used),
                h_lower=lower[used],
                h=upper[used],
                A=mx.take_rows(problem.A, slice(0)),
                b=np.empty(0),
                lb=lower[rows:],
                ub=upper[rows:],
            )
        proof, point = feasibility(subset, self._solve)
        if proof is not None and not chosen.all():
            part = as_point(subset, proof)
            w = np.append(mx.scatter(part.z, used, rows), part.z_box)
            full = constraints.point(part.x, w, mx.scatter(part.z_cone, in_cones, len(in_cones)))
            proof = as_certificate(full)
        return proof, point is not None

    def _solve(self, problem: Problem) -> Solve:
        """The automatic backends follow the caller's, which may give no certificates."""
        backends = tuple(dict.fromkeys((*backends_of(self.config), AUTO)))
        return new_solve(problem, self._settings(backends), Role.FEASIBLE_POINT).run()

    def _settings(self, backend: str | tuple[str, ...], *, refine: bool = True) -> Config:
        left = max(self.deadline - perf_counter(), 0.0)
        own = Config(backend, time_limit=left, refine=refine, via=None, abs_tol=None)
        return overridden_by(without(self.config, "record", "least_norm"), own)


def _is_circuit(E: Matrix, chosen: Mask) -> bool:
    """Say whether some columns, without the last row, have just one dependence among them."""
    columns = mx.dense(mx.take_columns(E, chosen))[:-1]
    columns = columns * mx.reciprocal(mx.column_norms(columns))
    return bool(chosen.sum() == 1 + (np.linalg.matrix_rank(columns) if columns.size else 0))


def _describe(problem: Problem, member: Member) -> str:
    kind, k = member
    block, names = _BLOCKS[kind], shown_names(problem)
    own = getattr(names, block)
    if kind == "cones":
        return f"cone {own[k] if own else k}"
    relation = {"b": "=", "h": "<=", "ub": "<=", "h_lower": ">=", "lb": ">="}[kind]
    limit = f"{relation} {getattr(problem, kind)[k]:.12g}"
    if block == "x":
        return f"{'bound' if own else f'{kind}[{k}]'}: {label(names, 'x', k)} {limit}"
    _, columns, values = mx.triplets(mx.take_rows(getattr(problem, block), slice(k, k + 1)))
    terms = " ".join(
        f"{'-' if value < 0 else '+'} {'' if abs(value) == 1 else f'{abs(value):g} '}"
        + label(names, "x", column)
        for column, value in zip(columns[:MOST_TERMS].tolist(), values, strict=False)
    )
    more = f" + ... ({len(columns)} terms)" if len(columns) > MOST_TERMS else ""
    row = own[k] if own else f"row {k} of {block}"
    return f"{row}: {terms.removeprefix('+ ') or '0'}{more} {limit}"
