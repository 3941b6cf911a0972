"""Constrained least squares."""

from typing import TYPE_CHECKING, Never, cast

import numpy as np
import scipy.sparse as sp

from qpbridge.kernels.data import fold_weights, take_fit
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.curvature import Curvature, Limits, of_columns, require_convex
from qpbridge.problem.errors import NonConvexError
from qpbridge.problem.immutable import cached_property
from qpbridge.problem.inputs import Data
from qpbridge.problem.keywords import refuse_keywords, without_unknown
from qpbridge.problem.labels import is_pandas
from qpbridge.problem.matrices import Matrix, Vector
from qpbridge.problem.roots import square_root
from qpbridge.problem.traits import Form
from qpbridge.size_rules import keeps_dense

if TYPE_CHECKING:
    from qpbridge.kernels.data import Compressed

_PLAIN, _WEIGHTED = Form.LSQ, Form.WEIGHTED_LSQ  # an enum is slow to look into


class LSQ(Problem):
    """A constrained least-squares problem.

    Minimise ½(Cx − d)'W(Cx − d) + ½x'Rx under the constraints of a `QP`.

    Args:
        C: The matrix of the fit, dense or sparse.
        d: Its target.
        G: As in `QP`.
        h: As in `QP`.
        A: As in `QP`.
        b: As in `QP`.
        lb: As in `QP`.
        ub: As in `QP`.
        h_lower: As in `QP`.
        weights: W, as the vector of its diagonal or as a positive semidefinite matrix.
        ridge: R, as one number for its diagonal, as that diagonal, or as a positive semidefinite
            matrix.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.LSQ([[1, 0], [0, 1], [1, 1]], [1, -2, 1], lb=0)
        >>> qb.solve(problem).x.round(9)
        array([1., 0.])
    """

    C: Matrix
    d: Vector
    weights: "Matrix | None"
    ridge: "float | Matrix"

    _OBJECTIVE_FIELDS = ("C", "d", "weights", "ridge")
    _MEASURED = ("_curvature", "_root_of_weights", "_root_of_ridge", "objective_matrix")
    _MEASURED_FROM = frozenset({"C", "weights", "ridge"})

    @without_unknown
    def __init__(
        self,
        C: Data,
        d: Data,
        G: "Data | None" = None,
        h: "Data | None" = None,
        A: "Data | None" = None,
        b: "Data | None" = None,
        lb: "Data | None" = None,
        ub: "Data | None" = None,
        *,
        h_lower: "Data | None" = None,
        weights: "Data | None" = None,
        ridge: "float | Data" = 0.0,
        **_unknown: Never,
    ) -> None:
        if _unknown:
            refuse_keywords(self, _unknown)
        given = (
            None
            if take_fit(vars(self), C, d, weights, ridge)
            else self._set_objective(C, d, weights, ridge)
        )
        self._set_constraints("C", self.C.shape, G, h, A, b, lb, ub, h_lower, given)

    def _set_objective(self, C: Data, d: Data, weights: object, ridge: object) -> dict[str, object]:
        """Validate the objective, and return it as it was given."""
        given = {"C": C, "d": d, "weights": weights, "ridge": ridge}
        source, C, d = C, inputs.matrix("C", C), inputs.vector("d", d)
        if C.shape == (1, len(d)) and np.ndim(source) == 1:  # type: ignore[arg-type]
            C = mx.frozen(mx.transpose(C))  # one predictor
            given["C"] = source.to_frame() if is_pandas(source) else None
        if len(d) != C.shape[0]:
            raise inputs.mismatch("d", d, "C", C.shape, 0)
        vars(self).update(C=C, d=d, weights=_weights(weights, C), ridge=_ridge(ridge, C))
        return given

    @property
    def _form(self) -> Form:
        return _WEIGHTED if self._is_weighted else _PLAIN

    @property
    def _is_weighted(self) -> bool:
        return self.weights is not None or type(self.ridge) is not float or self.ridge > 0.0

    @cached_property
    def _root_of_weights(self) -> Matrix:
        """F with F'F = W, for a matrix of weights."""
        assert self.weights is not None
        require_convex("weights", self.weights)
        return square_root(self.weights)

    @cached_property
    def _root_of_ridge(self) -> Matrix:
        """F with F'F = R, and no row of zeros."""
        R = self.ridge
        if isinstance(R, float) or R.ndim == 1:
            diagonal = np.broadcast_to(cast("Vector", R), self.n)
            used = np.flatnonzero(diagonal)
            return mx.selection(used, self.n, np.sqrt(diagonal[used]))
        require_convex("ridge", R)
        return square_root(R)

    @cached_property
    def objective_matrix(self) -> Matrix:
        """[W^½C; R^½], the C of the same problem without weights or a ridge.

        It is sparse where a dense one would be mostly zeros.
        """
        C, weights = self.C, self.weights
        if weights is not None and weights.ndim == 2:
            C = mx.multiply(self._root_of_weights, C)
        has_ridge = not isinstance(self.ridge, float) or self.ridge > 0.0
        dense = type(C) is np.ndarray and keeps_dense(C, ridge=has_ridge)
        if weights is None and not has_ridge:
            vars(self)["target"] = self.d
            return C if dense else mx.frozen(mx.sparse(C))
        rows, vars(self)["target"] = self._folded(C, self.d, dense)
        M = mx.frozen(mx.from_rows(rows, self.n)) if isinstance(rows, tuple) else rows
        if isinstance(self.ridge, float):
            return M
        return mx.frozen(mx.stack([M, mx.like(M, self._root_of_ridge)]))

    @cached_property
    def target(self) -> Vector:
        """[W^½d; 0], which goes with `objective_matrix`."""
        return self._target_of(self.d) if self._is_weighted else self.d

    def _target_of(self, d: Vector) -> Vector:
        return self._folded(self._no_entries, d, False)[1]

    @cached_property
    def _no_entries(self) -> Matrix:
        return mx.zeros(len(self.d), self.n)

    def _folded(self, C: Matrix, d: Vector, dense: bool) -> "tuple[Vector | Compressed, Vector]":
        weights = self.weights
        if weights is not None and weights.ndim == 2:
            d, weights = mx.times(self._root_of_weights, d), None
        if isinstance(self.ridge, float):
            return fold_weights(C, d, weights, self.ridge, dense)
        rows, target = fold_weights(C, d, weights, 0.0, dense)
        return rows, mx.frozen(np.append(target, np.zeros(self._root_of_ridge.shape[0])))

    def _measure(self, limits: Limits) -> Curvature:
        return of_columns(self.objective_matrix, limits)


def _diagonal_or_symmetric(name: str, value: object) -> Matrix:
    M = inputs.matrix(name, value)
    if min(M.shape) > 1:
        return inputs.symmetric(name, M)
    diagonal = inputs.vector(name, M)
    for position in np.flatnonzero(diagonal < 0.0)[:1]:
        raise NonConvexError(
            f"{name}[{position}] is {diagonal[position]:g}; it must not be negative"
        )
    return diagonal


def _ridge(ridge: object, C: Matrix) -> "float | Matrix":
    if type(ridge) is float or not (
        sp.issparse(ridge) or inputs.real_array("ridge", ridge).size > 1
    ):
        if (number := inputs.number("ridge", ridge)) < 0.0:
            raise NonConvexError(f"ridge is {number:g}; it must not be negative")
        return number
    R = _diagonal_or_symmetric("ridge", ridge)
    if R.shape[-1] != C.shape[1]:
        raise inputs.mismatch("ridge", R, "C", C.shape, 1)
    return R


def _weights(weights: object, C: Matrix) -> "Matrix | None":
    if inputs.is_empty(weights):
        return None
    W = _diagonal_or_symmetric("weights", weights)
    if W.shape == (1,) and np.ndim(np.asarray(weights)) == 0:
        W = inputs.filled(C.shape[0], float(W[0]))
    if W.shape[-1] != C.shape[0]:
        raise inputs.mismatch("weights", W, "C", C.shape, 0)
    return W
