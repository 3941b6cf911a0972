"""The conic form of CBF and SeDuMi: blocks of variables, and of rows, that each lie in a cone."""

from collections.abc import Sequence
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qpbridge.formats.stated import from_ranges
from qpbridge.problem import matrices as mx
from qpbridge.problem.cones import Cones
from qpbridge.problem.derived import converted
from qpbridge.problem.errors import FormatError
from qpbridge.problem.inputs import INFINITE_FROM
from qpbridge.problem.matrices import Matrix, Vector
from qpbridge.problem.quadratic import SOCP, Quadratic

# CBF's names: free, not negative, not positive, zero, second-order, and rotated second-order.
KINDS = ("F", "L+", "L-", "L=", "Q", "QR")


class Block(NamedTuple):
    kind: str
    size: int


def from_conic(
    q: Vector,
    constant: float,
    variables: Sequence[Block],
    M: Matrix,
    offset: Vector,
    rows: Sequence[Block],
) -> Quadratic:
    """Minimise q'x + constant with x in the cones `variables`, and Mx + offset in `rows`.

    Without second-order cones that is an LP. The cones of rows come before those of variables.
    """
    of_rows, of_variables = _kinds(rows), _kinds(variables)
    linear = _among(of_rows, "L+", "L-", "L=")
    if (np.abs(offset[_among(of_rows, "L=")]) >= INFINITE_FROM).any():
        raise FormatError("an equality has an infinite constant (1e19 or more)")
    lower, upper = (side[linear] - offset[linear] for side in _limits(of_rows))
    lp = from_ranges(
        None, q, constant, mx.take_rows(M, linear), lower, upper, *_limits(of_variables)
    )
    blocks = [block for block in (*rows, *variables) if block.kind in ("Q", "QR") and block.size]
    if not blocks:
        return lp
    in_rows, in_variables = (np.flatnonzero(_among(k, "Q", "QR")) for k in (of_rows, of_variables))
    matrix = mx.stack([mx.take_rows(M, in_rows), mx.selection(in_variables, len(q))])
    shift = np.append(offset[in_rows], np.zeros(len(in_variables)))
    turn = _rotation(blocks)
    cones = Cones(
        mx.multiply(turn, matrix), mx.times(turn, shift), [block.size for block in blocks]
    )
    return converted(lp, SOCP, cones=cones)


def _kinds(blocks: Sequence[Block]) -> NDArray[np.int8]:
    codes = np.array([KINDS.index(block.kind) for block in blocks], dtype=np.int8)
    return np.repeat(codes, np.array([block.size for block in blocks], dtype=int))


def _among(codes: NDArray[np.int8], *kinds: str) -> mx.Mask:
    return np.isin(codes, [KINDS.index(kind) for kind in kinds])


def _limits(codes: NDArray[np.int8]) -> tuple[Vector, Vector]:
    return (
        np.where(_among(codes, "L+", "L="), 0.0, -inf),
        np.where(_among(codes, "L-", "L="), 0.0, inf),
    )


def _rotation(blocks: Sequence[Block]) -> Matrix:
    """2uv >= ‖w‖² with u, v >= 0 is ‖((u − v)/√2, w)‖ <= (u + v)/√2."""
    sizes = np.array([block.size for block in blocks])
    u = (np.cumsum(sizes) - sizes)[[block.kind == "QR" for block in blocks]]
    diagonal, beside = np.ones(sizes.sum()), np.zeros(sizes.sum())
    partner = np.arange(sizes.sum())
    diagonal[u], diagonal[u + 1] = sqrt(0.5), -sqrt(0.5)
    beside[u] = beside[u + 1] = sqrt(0.5)
    partner[u], partner[u + 1] = u + 1, u
    return mx.add(mx.diagonal(diagonal), mx.selection(partner, len(partner), beside))
