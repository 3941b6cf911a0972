"""Constrained least squares."""

from math import sqrt
from typing import Never

import numpy as np

from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.curvature import Curvature, of_columns, require_convex
from qpbridge.problem.errors import NonConvexError
from qpbridge.problem.factors import square_root
from qpbridge.problem.immutable import cached_property
from qpbridge.problem.inputs import Data
from qpbridge.problem.keywords import refuse_keywords, without_unknown
from qpbridge.problem.labels import is_pandas
from qpbridge.problem.matrices import Matrix, Vector
from qpbridge.problem.traits import Form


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
    _MEASURED = ("curvature", "_root_of_weights", "objective_matrix")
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
        plain = type(C) is type(d) is np.ndarray and weights is None
        given = None if plain else {"C": C, "d": d, "weights": weights}
        source, C, d = C, inputs.matrix("C", C), inputs.vector("d", d)
        if C.shape == (1, len(d)) and np.ndim(source) == 1:  # type: ignore[arg-type]
            C = mx.frozen(mx.transpose(C))  # one predictor
            given = given and given | {"C": source.to_frame() if is_pandas(source) else None}
        if len(d) != C.shape[0]:
            raise inputs.mismatch("d", d, "C", C.shape, 0)
        ridge = inputs.number("ridge", ridge)
        if ridge < 0.0:
            raise NonConvexError(f"ridge is {ridge:g}; it must not be negative")
        vars(self).update(C=C, d=d, weights=_weights(weights, C), ridge=ridge)
        self._set_constraints("C", C.shape, G, h, A, b, lb, ub, h_lower, given)

    @property
    def _form(self) -> Form:
        return Form.LSQ if self.weights is None and self.ridge == 0.0 else Form.WEIGHTED_LSQ

    @cached_property
    def _root_of_weights(self) -> "Matrix | None":
        """F with F'F = W, or its diagonal."""
        if self.weights is None:
            return None
        if self.weights.ndim == 1:
            return np.sqrt(mx.dense(self.weights))
        require_convex("weights", self.weights)
        return square_root(self.weights)

    @cached_property
    def objective_matrix(self) -> Matrix:
        """[W^½C; √ridge I], the C of the same problem without weights or a ridge."""
        C, root = self.C, self._root_of_weights
        if root is not None:
            C = mx.scaled(C, mx.dense(root)) if root.ndim == 1 else mx.multiply(root, C)
        if self.ridge:
            ridge = mx.diagonal(np.full(self.n, sqrt(self.ridge)))
            # Beside a wide dense C, a dense identity would be larger than all the data.
            C = mx.stack([C, mx.like(C, ridge) if self.n <= 4 * C.shape[0] else ridge])
        return mx.frozen(C)

    @cached_property
    def target(self) -> Vector:
        """[W^½d; 0], which goes with `objective_matrix`."""
        d, root = self.d, self._root_of_weights
        if root is not None:
            d = mx.dense(root) * d if root.ndim == 1 else mx.times(root, d)
        return mx.frozen(np.concatenate([d, np.zeros(self.n)])) if self.ridge else d

    @cached_property
    def curvature(self) -> Curvature:
        return of_columns(self.objective_matrix)


def _weights(weights: object, C: Matrix) -> "Matrix | None":
    if inputs.is_empty(weights):
        return None
    W = inputs.matrix("weights", weights)
    if min(W.shape) > 1:
        W = inputs.symmetric("weights", W)
    else:
        W = inputs.vector("weights", W)
        if (W < 0.0).any():
            position = np.flatnonzero(W < 0.0)[0]
            raise NonConvexError(f"weights[{position}] is {W[position]:g}; it must not be negative")
        if len(W) == 1 and np.ndim(np.asarray(weights)) == 0:
            W = inputs.filled(C.shape[0], float(W[0]))
    if W.shape[-1] != C.shape[0]:
        raise inputs.mismatch("weights", W, "C", C.shape, 0)
    return W
