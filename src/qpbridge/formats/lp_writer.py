"""Writing CPLEX's LP format, in the part of it on which readers agree."""

import re
from collections.abc import Iterable, Iterator
from math import inf

from qpbridge.formats.lp_reader import CONSTANT_LINE, FIRST_LINE, LOWER_SIDE
from qpbridge.formats.lp_syntax import KEYWORD, is_arithmetic
from qpbridge.formats.named import distinct, fully_named, number
from qpbridge.formats.quadratic_rows import with_entries
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import heads_of

# CPLEX reads names of 255 characters and lines of 560. Ours leave room for endings and numbers.
LONGEST_NAME, LINE = 200, 100

_UNUSABLE = re.compile(r"[^A-Za-z0-9!#$%&(),.?@_{}~]")
# Some readers take the start of such a name for a number.
_LIKE_A_NUMBER = re.compile(r"[0-9.,]|e[0-9e]|e$|inf|nan", re.IGNORECASE)


def write_lp(problem: Problem) -> bytes:
    stated = fully_named(problem, _usable)
    qp, cones = with_entries(stated), stated.cones
    x, G, A, named_cones = qp.names
    if "Constant" in x and qp.lb[k := x.index("Constant")] == qp.ub[k] == 1.0:
        x = distinct("_Constant" if name == "Constant" else name for name in x)  # Gurobi drops it
    cost = distinct([*G, *A, *named_cones, "cost"])[-1]
    # The cost lists every variable, since their first appearance gives their order.
    terms = [_term(value, name) for value, name in zip(qp.q.tolist(), x, strict=True)]
    hessian = zip(*(part.tolist() for part in mx.triplets(qp.objective_matrix)), strict=True)
    products = [
        _term(v, f"{x[i]}^2") if i == j else _term(2.0 * v, f"{x[i]} * {x[j]}")
        for i, j, v in hessian
        if i <= j
    ]
    lines, bounds = [FIRST_LINE], list(_bounds(x, qp.lb.tolist(), qp.ub.tolist()))
    if qp.constant:
        one = distinct([*x, "Constant"])[-1]
        terms.append(_term(qp.constant, one))
        lines.append(CONSTANT_LINE + one)
        bounds.append(f" {one} = 1")
    if products:
        terms += ["+ [", *products, "] / 2"]
    lines += ["Maximize" if problem.maximize else "Minimize", *_wrapped(cost, terms)]
    lines.append("Subject To")
    for name, row, low, high in zip(
        G, _rows(qp.G, x), qp.h_lower.tolist(), qp.h.tolist(), strict=True
    ):
        if low == high and abs(high) < inf:
            lines += _wrapped(name, [*row, f"= {number(high)}"])
            continue
        if high < inf:
            lines += _wrapped(name, [*row, f"<= {number(high)}"])
        if low > -inf or high == inf:
            lines += _wrapped(name + LOWER_SIDE * (high < inf), [*row, f">= {number(low)}"])
    for name, row, value in zip(A, _rows(qp.A, x), qp.b.tolist(), strict=True):
        lines += _wrapped(name, [*row, f"= {number(value)}"])
    for name, head, size in zip(
        named_cones, heads_of(cones).tolist(), cones.sizes.tolist(), strict=True
    ):
        first, *others = x[stated.n + head : stated.n + head + size]
        squares = [f"- {first}^2", *(f"+ {other}^2" for other in others)]
        lines += _wrapped(name, ["[", *squares, "] <= 0"])
    lines += ["Bounds", *bounds, "End", ""]
    return "\n".join(lines).encode()


def _usable(name: str) -> str:
    word = _UNUSABLE.sub("_", name[:LONGEST_NAME].replace("[", "(").replace("]", ")"))
    word = re.sub(r"[()]", "_", word) if is_arithmetic(word) else word
    word = f"_{word}" if KEYWORD.fullmatch(word) or _LIKE_A_NUMBER.match(word) else word
    return word + "_" * word.endswith(LOWER_SIDE)


def _term(value: float, name: str) -> str:
    return f"{'-' if value < 0.0 else '+'} {number(abs(value))} {name}"


def _rows(M: mx.Matrix, x: tuple[str, ...]) -> Iterator[list[str]]:
    rows = mx.sparse(M)
    starts, columns, values = (part.tolist() for part in (rows.indptr, rows.indices, rows.data))
    for i in range(len(starts) - 1):
        yield [_term(values[k], x[columns[k]]) for k in range(*starts[i : i + 2])] or [f"0 {x[0]}"]


def _wrapped(name: str, parts: Iterable[str]) -> list[str]:
    lines = [f" {name}:"]
    for part in parts:
        if len(lines[-1]) + len(part) >= LINE:
            lines.append("  ")
        lines[-1] += f" {part}"
    return lines


def _bounds(x: tuple[str, ...], lb: list[float], ub: list[float]) -> Iterator[str]:
    for name, low, high in zip(x, lb, ub, strict=True):
        if (low, high) == (-inf, inf):
            yield f" {name} free"
        elif (low, high) != (0.0, inf):
            yield f" {low!r} <= {name} <= {high!r}".replace("<= inf", "<= +inf")
