"""Constrained least squares."""

from typing import TYPE_CHECKING, Never, cast

import numpy as np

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

    Minimise ½(Cx − d)'W(Cx − d) + ½ ridge ‖x‖² under the constraints of a `QP`.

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
        ridge: The weight of ½‖x‖².

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.LSQ([[1, 0], [0, 1], [1, 1]], [1, -2, 1], lb=0)
        >>> qb.solve(problem).x.round(9)
        array([1., 0.])
    """

    C: Matrix
    d: Vector
    weights: "Matrix | None"
    ridge: float

    _OBJECTIVE_FIELDS = ("C", "d", "weights", "ridge")
    _MEASURED = ("_curvature", "_root_of_weights", "objective_matrix")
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
        ridge: float = 0.0,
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

    def _set_objective(self, C: Data, d: Data, weights: object, ridge: float) -> dict[str, object]:
        """Validate the objective, and return it as it was given."""
        given = {"C": C, "d": d, "weights": weights}
        source, C, d = C, inputs.matrix("C", C), inputs.vector("d", d)
        if C.shape == (1, len(d)) and np.ndim(source) == 1:  # type: ignore[arg-type]
            C = mx.frozen(mx.transpose(C))  # one predictor
            given["C"] = source.to_frame() if is_pandas(source) else None
        if len(d) != C.shape[0]:
            raise inputs.mismatch("d", d, "C", C.shape, 0)
        ridge = inputs.number("ridge", ridge)
        if ridge < 0.0:
            raise NonConvexError(f"ridge is {ridge:g}; it must not be negative")
        vars(self).update(C=C, d=d, weights=_weights(weights, C), ridge=ridge)
        return given

    @property
    def _form(self) -> Form:
        return _WEIGHTED if self._is_weighted else _PLAIN

    @property
    def _is_weighted(self) -> bool:
        return self.weights is not None or self.ridge > 0.0

    @cached_property
    def _root_of_weights(self) -> Matrix:
        """F with F'F = W, for a matrix of weights."""
        assert self.weights is not None
        require_convex("weights", self.weights)
        return square_root(self.weights)

    @cached_property
    def objective_matrix(self) -> Matrix:
        """[W^½C; √ridge I], the C of the same problem without weights or a ridge.

        It is sparse where a dense one would be mostly zeros.
        """
        C, weights = self.C, self.weights
        if weights is not None and weights.ndim == 2:
            C = mx.multiply(self._root_of_weights, C)
        dense = type(C) is np.ndarray and keeps_dense(C, ridge=self.ridge > 0.0)
        if weights is None and not self.ridge:
            vars(self)["target"] = self.d
            return C if dense else mx.frozen(mx.sparse(C))
        rows, vars(self)["target"] = self._folded(C, self.d, dense)
        return mx.frozen(mx.from_rows(rows, self.n)) if isinstance(rows, tuple) else rows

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
        return fold_weights(C, d, cast("Vector | None", weights), self.ridge, dense)

    def _measure(self, limits: Limits) -> Curvature:
        return of_columns(self.objective_matrix, limits)


def _weights(weights: object, C: Matrix) -> "Matrix | None":
    if inputs.is_empty(weights):
        return None
    W = inputs.matrix("weights", weights)
    if min(W.shape) > 1:
        W = inputs.symmetric("weights", W)
    else:
        W = inputs.vector("weights", W)
        if W.min() < 0.0:
            position = np.flatnonzero(W < 0.0)[0]
            raise NonConvexError(f"weights[{position}] is {W[position]:g}; it must not be negative")
        if len(W) == 1 and np.ndim(np.asarray(weights)) == 0:
            W = inputs.filled(C.shape[0], float(W[0]))
    if W.shape[-1] != C.shape[0]:
        raise inputs.mismatch("weights", W, "C", C.shape, 0)
    return W
