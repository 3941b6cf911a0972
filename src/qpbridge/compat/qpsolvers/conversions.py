"""Other forms of a QP's data, for programs that call a solver themselves."""

from typing import TypeAlias
from warnings import warn

import numpy as np
import scipy.sparse as sp

from qpbridge.compat._qpsolvers_types import ProblemError
from qpbridge.compat.qpsolvers.warnings import SparseConversionWarning
from qpbridge.problem.matrices import Dense, Vector

__all__ = [
    "combine_linear_box_inequalities",
    "ensure_sparse_matrices",
    "linear_from_box_inequalities",
    "socp_from_qp",
    "split_dual_linear_box",
]

_Matrix: TypeAlias = "Dense | sp.csc_matrix[np.float64]"


def combine_linear_box_inequalities(
    G: "_Matrix | None",
    h: Vector | None,
    lb: Vector | None,
    ub: Vector | None,
    n: int,
    use_csc: bool,
) -> tuple["_Matrix | None", Vector | None, Vector | None]:
    """Return C, u and l with l <= Cx <= u: the rows of G, and then the bounds."""
    if (G is None) != (h is None):
        raise ProblemError("G and h must be given together")
    if lb is None and ub is None:
        return G, h, None if h is None else np.full(len(h), -np.inf)
    h = np.empty(0) if h is None else h
    upper = np.append(h, np.full(n, np.inf) if ub is None else ub)
    lower = np.append(np.full(len(h), -np.inf), np.full(n, -np.inf) if lb is None else lb)
    return _with_unit_rows(G, n, [1.0], use_csc), upper, lower


def linear_from_box_inequalities(
    G: "_Matrix | None", h: Vector | None, lb: Vector | None, ub: Vector | None, use_sparse: bool
) -> tuple["_Matrix | None", Vector | None]:
    """Return G and h with the rows −x <= −lb and then x <= ub below them."""
    sides = [(sign, bound) for sign, bound in ((-1.0, lb), (1.0, ub)) if bound is not None]
    if not sides:
        return G, h
    rows = _with_unit_rows(G, len(sides[0][1]), [sign for sign, _ in sides], use_sparse)
    return rows, np.concatenate([[] if h is None else h, *(sign * bound for sign, bound in sides)])


def split_dual_linear_box(
    z_stacked: Vector, lb: Vector | None, ub: Vector | None
) -> tuple[Vector, Vector]:
    """Return z and z_box, from the multipliers of `linear_from_box_inequalities`'s rows."""
    sides = [(sign, len(bound)) for sign, bound in ((-1.0, lb), (1.0, ub)) if bound is not None]
    rows = len(z_stacked) - sum(n for _, n in sides)
    if not sides:
        return z_stacked, np.empty(0)
    return z_stacked[:rows], [sign for sign, _ in sides] @ z_stacked[rows:].reshape(len(sides), -1)


def ensure_sparse_matrices(
    solver_name: str, P: _Matrix, G: "_Matrix | None", A: "_Matrix | None"
) -> tuple["_Matrix | None", ...]:
    """Return the matrices with each dense one as CSC, and warn of those."""
    for name, M in zip("PGA", (P, G, A), strict=True):
        if isinstance(M, np.ndarray):
            warn(f"{name} was made sparse for {solver_name}", SparseConversionWarning, stacklevel=2)
    return tuple(sp.csc_matrix(M) if isinstance(M, np.ndarray) else M for M in (P, G, A))


def socp_from_qp(
    P: Dense, q: Vector, G: Dense | None, h: Vector | None
) -> tuple[Vector, "sp.csc_matrix[np.float64]", Vector, dict[str, object]]:
    """Return c, G, h and the cones' sizes as ECOS takes them, for x and a bound t on ½x'Px."""
    try:
        root = np.linalg.cholesky(P).T
    except np.linalg.LinAlgError:
        raise ProblemError("P is not positive definite") from None
    n, half = len(q), 0.5**0.5
    G, h = (np.zeros((0, n)), np.empty(0)) if G is None or h is None else (np.atleast_2d(G), h)
    # ‖(Rx, (1 − t)/√2)‖ <= (1 + t)/√2 says that ‖Rx‖² <= 2t.
    of_x = np.vstack([G, np.zeros(n), -root, np.zeros(n)])
    of_t = np.concatenate([np.zeros(len(h)), [-half], np.zeros(n), [half]])
    right = np.concatenate([h, [half], np.zeros(n), [half]])
    sizes: dict[str, object] = {"l": len(h), "q": [n + 2]}
    return np.append(q, 1.0), sp.csc_matrix(np.column_stack([of_x, of_t])), right, sizes


def _with_unit_rows(G: "_Matrix | None", n: int, signs: list[float], sparse: bool) -> _Matrix:
    blocks = [] if G is None else [sp.csc_matrix(G)]
    rows = sp.csc_matrix(sp.vstack([*blocks, *(sign * sp.identity(n) for sign in signs)]))
    return rows if sparse or sp.issparse(G) else rows.toarray()
