"""Quadratic constraints and lists of variables, as files state cones, and the way back.

A row is lower <= ½x'Hx + a'x <= upper. With one side, and H semidefinite towards it, that is
‖Fx‖² <= t for an affine t. An indefinite H is convex in the two forms that Gurobi and CPLEX know:
‖Fx‖² <= y² and ‖Fx‖² <= yz, where bounds give y and z a sign. Their apex may be anywhere, as in
(x − 1)² <= (y + 2)² with y >= −2.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qpbridge.formats.lines import quoted
from qpbridge.formats.stated import from_ranges
from qpbridge.problem import matrices as mx
from qpbridge.problem.cones import Cones, derived_cones, heads_of
from qpbridge.problem.curvature import Definiteness, of_symmetric
from qpbridge.problem.derived import converted, derived, marked
from qpbridge.problem.errors import FormatError, NonConvexError
from qpbridge.problem.factors import sparse_ldl
from qpbridge.problem.inputs import INFINITE_FROM
from qpbridge.problem.matrices import Indices, Mask, Matrix, Vector
from qpbridge.problem.names import Names
from qpbridge.problem.quadratic import QP, SOCP, Quadratic
from qpbridge.problem.roots import square_root
from qpbridge.problem.rotated import rotated_rows, unit_of

# A file can put only variables in a cone. So each entry of a cone is written as a variable, and as
# an equality that defines it, both with a name that starts so.
ENTRY = "_cone_"

# Programs write numbers with 15 digits or more. Sums of them can miss zero by this share.
PRINTED_ROUNDING = 2e-14


class NonConvexRowError(NonConvexError, FormatError):
    """A file's quadratic constraint is not convex."""


class Entries(NamedTuple):
    rows: Indices
    columns: Indices
    values: Vector

    def matrix(self, height: int, width: int) -> mx.Sparse:
        return mx.sparse(sp.csr_array((self.values, self[:2]), shape=(height, width)))

    def take(self, chosen: Mask | Indices) -> "Entries":
        return Entries(self.rows[chosen], self.columns[chosen], self.values[chosen])


class QuadraticRow(NamedTuple):
    """`hessian` has both triangles, and no entry twice."""

    row: int
    hessian: Entries
    line: int


class Listed(NamedTuple):
    """x₀ >= ‖(x₁, ...)‖, or if rotated 2x₀x₁ >= ‖(x₂, ...)‖², for the variables `members`."""

    name: str
    members: Indices
    rotated: bool


@dataclass(frozen=True, slots=True)
class _Block:
    """Some rows of a cone."""

    entries: Entries
    offset: Vector

    def __add__(self, other: "_Block") -> "_Block":
        return _Block(_joined([self.entries, other.entries]), self.offset + other.offset)

    def __mul__(self, factor: float) -> "_Block":
        return _Block(
            self.entries._replace(values=factor * self.entries.values), factor * self.offset
        )

    def __sub__(self, other: "_Block") -> "_Block":
        return self + other * -1.0


def with_cones(
    hessian: Entries | None,
    q: Vector,
    constant: float,
    M: mx.Sparse,
    lower: Vector,
    upper: Vector,
    lb: Vector,
    ub: Vector,
    names: Names,
    rows: Sequence[QuadraticRow],
    listed: Sequence[Listed] = (),
    used: Mask | None = None,
) -> Quadratic:
    """Like `from_ranges`, where some rows are quadratic. Only those that are `used` count."""
    n, linear = len(q), np.ones(len(lower), dtype=bool) if used is None else used.copy()
    blocks, titles = list[_Block](), list[str]()
    for k, entries, line in rows:
        sides = [side if abs(side) < INFINITE_FROM else side * inf for side in (lower[k], upper[k])]
        if not (linear[k] and entries.values.any() and np.isfinite(sides).any()):
            continue
        part, sign = slice(M.indptr[k], M.indptr[k + 1]), 1.0 if sides[0] == -inf else -1.0
        slope = M.indices[part].astype(np.intp), sign * M.data[part]
        curved = entries._replace(values=0.5 * sign * entries.values).take(entries.values != 0.0)
        block = _cone_of(curved, *slope, sign * sides[sign > 0], lb, ub)
        if block is None or np.isfinite(sides).all():
            cause = "has two sides, or is an equality" if np.isfinite(sides).all() else _NO_FORM
            title = quoted(names.G[k]) if names.G else k + 1
            raise NonConvexRowError(
                f"line {line}: the quadratic row {title} is not convex: it {cause}"
            )
        blocks.append(block)
        titles += names.G[k : k + 1]
        linear[k] = False
    blocks += [_of_members(members, rotated) for _, members, rotated in listed]
    P = None if hessian is None or not hessian.values.any() else hessian.matrix(n, n)
    kept = tuple(names.G[k] for k in np.flatnonzero(linear).tolist()) if names.G else ()
    problem = from_ranges(
        P, q, constant, mx.take_rows(M, linear), lower[linear], upper[linear], lb, ub,
        Names(names.x, kept),
    )  # fmt: skip
    if not blocks:
        return problem
    whole, sizes = _stacked(blocks), [len(block.offset) for block in blocks]
    cones = Cones(whole.entries.matrix(len(whole.offset), n), whole.offset, sizes)
    titles += [cone.name for cone in listed]
    named = problem.names._replace(cones=tuple(titles) if len({*titles}) == len(blocks) else ())
    return _without_entries(marked(converted(problem, SOCP, cones=cones), named, False))


_NO_FORM = "curves the wrong way, and is no cone x'Qx <= y² or x'Qx <= yz with y, z >= 0"


def _cone_of(
    Q: Entries, columns: Indices, slope: Vector, room: float, lb: Vector, ub: Vector
) -> _Block | None:
    """Return x'Qx + slope'x <= room as a cone, if it is one."""
    if (F := _root(Q)) is not None:
        if not len(columns):
            return _stacked([_row([], [], np.copysign(sqrt(abs(room)), room)), F])
        unit = float(unit_of(room))
        return _stacked(
            rotated_rows(_row(columns, -slope, room), _row([], [], unit), F * sqrt(unit))
        )
    on_diagonal = Q.rows == Q.columns
    heads = np.setdiff1d(Q.rows, Q.rows[on_diagonal & (Q.values > 0.0)])
    involved = np.isin(Q.rows, heads) | np.isin(Q.columns, heads)
    own, F = Q.take(involved), _root(Q.take(~involved))
    # The heads have just one term: −y², or −yz with its mirror image.
    shape = len(heads), len(own.rows), int((own.rows == own.columns).sum())
    if F is None or shape not in ((1, 1, 1), (2, 2, 0)):
        return None
    # Completing the squares moves the apex: x'Qx + slope'x = (x − apex)'Q(x − apex) − constant.
    of_heads = np.isin(columns, heads)
    pull = mx.scatter(slope[of_heads], heads.searchsorted(columns[of_heads]), len(heads))
    apex = -0.5 * pull[::-1] / own.values[0]
    if (F := _shifted(F, columns[~of_heads], slope[~of_heads])) is None:
        return None
    constants = np.array([room, F.offset @ F.offset, -0.5 * (pull @ apex)])
    room, slack = float(constants.sum()), PRINTED_ROUNDING * np.abs(apex)
    above, below = lb[heads] >= apex - slack, ub[heads] <= apex + slack
    signs = np.where(above, 1.0, np.where(below, -1.0, 0.0))
    weight = -own.values[0] * (abs(signs[0]) if len(heads) == 1 else 0.5 * signs.prod())
    rounding = PRINTED_ROUNDING * np.abs(constants).sum()
    if room > rounding or not weight > 0.0:
        return None
    slopes = sqrt(weight) * signs
    sides = [_row([k], [s], 0.0 - s * at) for k, s, at in zip(heads, slopes, apex, strict=True)]
    blocks = [sides[0], F] if len(heads) == 1 else [*rotated_rows(sides[0], sides[1], F * 0.5)]
    if room < -rounding:
        blocks.append(_row([], [], sqrt(-room)))
    return _stacked(blocks)


def _shifted(F: _Block, columns: Indices, slope: Vector) -> _Block | None:
    """Return Fx + g with 2F'g = slope, if there is such a g."""
    if not len(columns):
        return F
    used, places = np.unique(np.append(F.entries.columns, columns), return_inverse=True)
    own, wanted = np.split(places, [len(F.entries.columns)])
    rows = F.entries._replace(columns=own).matrix(len(F.offset), len(used))
    target = mx.scatter(0.5 * slope, wanted, len(used))
    solver = sparse_ldl(mx.multiply(rows, mx.transpose(rows))) if len(F.offset) else None
    if solver is None:
        return None
    g = np.zeros(len(F.offset))
    for _ in range(3):  # refinement wins back the digits that FF' loses
        g += solver.solve(mx.times(rows, target - mx.transposed_times(rows, g)))
    miss = np.abs(target - mx.transposed_times(rows, g))
    terms = mx.transposed_times(abs(rows), np.abs(g))
    return _Block(F.entries, g) if (miss <= PRINTED_ROUNDING * terms).all() else None


def _root(Q: Entries) -> _Block | None:
    """Return F with F'F = Q, unless that is indefinite."""
    if (Q.rows == Q.columns).all():
        count = len(Q.rows)
        if (Q.values < 0.0).any():
            return None
        return _Block(Entries(np.arange(count), Q.columns, np.sqrt(Q.values)), np.zeros(count))
    used, places = np.unique(Q.rows, return_inverse=True)
    S: Matrix = Entries(places, used.searchsorted(Q.columns), Q.values).matrix(len(used), len(used))
    S = mx.dense(S) if 4 * len(places) >= len(used) ** 2 else S
    if of_symmetric(S).definiteness is Definiteness.INDEFINITE:
        return None
    F = square_root(S)
    rows, columns, values = mx.triplets(F)
    return _Block(Entries(rows, used[columns], values), np.zeros(F.shape[0]))


def _row(columns: Indices | list[int], values: Vector | list[float], offset: float = 0.0) -> _Block:
    places = np.asarray(columns, dtype=np.intp)
    return _Block(Entries(0 * places, places, np.asarray(values, dtype=float)), np.array([offset]))


def _of_members(members: Indices, rotated: bool) -> _Block:
    rest = members[2 * rotated :]
    own = _Block(Entries(np.arange(len(rest)), rest, np.ones(len(rest))), np.zeros(len(rest)))
    if not rotated:
        return own
    u, v = (_row([member], [sqrt(0.5)]) for member in members[:2])
    return _stacked(rotated_rows(u, v, own * 0.5))


def _joined(parts: Sequence[Entries]) -> Entries:
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))


def _stacked(blocks: Sequence[_Block]) -> _Block:
    tops = np.cumsum([0, *(len(block.offset) for block in blocks)]).tolist()
    parts = [
        b.entries._replace(rows=b.entries.rows + top) for b, top in zip(blocks, tops, strict=False)
    ]
    return _Block(_joined(parts), np.concatenate([block.offset for block in blocks]))


def with_entries(problem: Quadratic) -> QP:
    """Return a named problem without its cones, and with a variable for each of their entries."""
    cones, names, count = problem.cones, problem.names, len(problem.cones.offset)
    if not count:
        return marked(converted(problem, QP), names, problem.maximize)
    if (np.abs(cones.offset) >= INFINITE_FROM).any():
        raise FormatError(
            "a cone has a constant of 1e19 or more, which reads as infinite; write .json"
        )
    lb, n = np.full(count, -inf), problem.n
    lb[heads_of(cones)] = 0.0
    defining = mx.beside([mx.sparse(-cones.matrix), mx.identity(count)])
    new = tuple(f"{ENTRY}{k}" for k in range(count))
    result = converted(
        problem,
        QP,
        P=problem.P
        if problem.P is None
        else mx.stack([mx.widen(problem.P, count), mx.zeros(count, n + count)]),
        q=np.append(problem.q, np.zeros(count)),
        G=mx.widen(problem.G, count),
        A=mx.stack([mx.widen(problem.A, count), defining]),
        b=np.append(problem.b, cones.offset),
        lb=np.append(problem.lb, lb),
        ub=np.append(problem.ub, np.full(count, inf)),
    )
    return marked(result, names._replace(x=names.x + new, A=names.A + new), problem.maximize)


def _without_entries(problem: SOCP) -> SOCP:
    """Undo `with_entries`, if the problem is just what that makes."""
    cones, names, count = problem.cones, problem.names, len(problem.cones.offset)
    new, n, p = (
        tuple(f"{ENTRY}{k}" for k in range(count)),
        problem.n - count,
        len(problem.b) - count,
    )
    if not (n > 0 and names.x[-count:] == names.A[-count:] == new):
        return problem
    own, defining = slice(n), mx.take_rows(problem.A, slice(p, None))
    result = marked(
        derived(
            problem,
            P=problem.P
            if problem.P is None
            else mx.take_columns(mx.take_rows(problem.P, own), own),
            q=problem.q[own],
            G=mx.take_columns(problem.G, own),
            A=mx.take_columns(mx.take_rows(problem.A, slice(p)), own),
            b=problem.b[:p],
            lb=problem.lb[own],
            ub=problem.ub[own],
            cones=derived_cones(cones, mx.sparse(-mx.take_columns(defining, own)), problem.b[p:]),
        ),
        names._replace(x=names.x[:n], A=names.A[:p]),
        False,
    )
    again = with_entries(result)
    same = [np.array_equal(getattr(again, k), getattr(problem, k)) for k in ("q", "lb", "ub")]
    for name in ("objective_matrix", "G", "A"):
        same.append(mx.equal(mx.sparse(getattr(again, name)), mx.sparse(getattr(problem, name))))
    is_plain = mx.equal(cones.matrix, mx.selection(np.arange(n, n + count), n + count))
    return result if all(same) and is_plain and not cones.offset.any() else problem
