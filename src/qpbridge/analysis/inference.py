"""`inference`: the standard errors of a constrained fit, given its active constraints.

Let B = W^½C, F'F = R, and Z span what the active constraints leave free. With [B; F]Z = UΣV' and
K = ZVΣ⁻¹, noise e in W^½d moves x by K U_B' e, where U_B has B's rows of U. So the covariance is
K U_B' cov(e) U_B K', and the hat matrix is U_B U_B'. C is never squared.
"""

from math import inf, nan, sqrt
from numbers import Integral
from typing import Unpack

import numpy as np
import scipy.linalg as la

from qpbridge.kernels.data import total
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Status, point_from
from qpbridge.problem.base import require_problem
from qpbridge.problem.curvature import rank_threshold
from qpbridge.problem.derived import derived, folded
from qpbridge.problem.errors import ProblemError, SolveError
from qpbridge.problem.factors import triangular_factor
from qpbridge.problem.facts import root_of_ridge, shown_names
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import EPS, Dense, Mask, Matrix, Vector
from qpbridge.problem.names import label
from qpbridge.problem.solution import Solution
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.size_rules import BLOCK_ENTRIES, DENSE_COVARIANCE_UP_TO
from qpbridge.solving.activity import Activity, activity_at
from qpbridge.solving.batch import solve_batch
from qpbridge.solving.config import Backend
from qpbridge.solving.minimisers import DEPENDENT
from qpbridge.solving.settings import Settings
from qpbridge.support.tables import Table, escaped, wrapped

KINDS = ("classical", "HC1")
# A variable takes part in a direction of unit length from this share of it on.
TAKES_PART = sqrt(EPS)

_REDUCED = "this fit seems reduced to n + 1 rows by lsq_from_chunks, since the last row of C is 0"


def inference(
    problem: LSQ, solution: Solution, cov: str = "classical", *, rows: int | None = None
) -> "Inference":
    """Return the standard errors of a fit, with its active constraints taken as equalities.

    Args:
        problem: An `LSQ` of up to 3,000 variables.
        solution: Its `optimal` solution.
        cov: "classical" for noise of one variance after the weights, or "HC1" for any variances.
        rows: For a problem from `lsq_from_chunks`, the number of rows that it had.

    Returns:
        An `Inference`, which prints as a table.

    Raises:
        SolveError: The solution is not `optimal`.
        ProblemError: The problem is no such fit, or the solution is not its own.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.LSQ([[1], [1], [1], [1]], [1, 1, 4, 2])  # x is the mean of d
        >>> qb.inference(problem, qb.solve(problem)).stderr.round(4)
        array([0.7071])
    """
    require_problem(problem)
    if not isinstance(problem, LSQ):
        raise ProblemError(f"inference needs the rows of an LSQ, not a {type(problem).__name__}")
    if not isinstance(solution, Solution):
        raise ProblemError(f"expected a Solution, not {type(solution).__name__}")
    if solution.status is not Status.OPTIMAL:
        raise SolveError(f"only an optimal solution has standard errors; this is {solution.status}")
    kind = next((each for each in KINDS if each.lower() == str(cov).lower()), None)
    if kind is None:
        raise ProblemError(f'cov must be "classical" or "HC1", not {cov!r}')
    if kind == "HC1" and _has_correlated_rows(problem):
        raise ProblemError(
            "HC1 needs independent rows, and a matrix of weights does not say which those are; "
            "multiply C and d by the root of it that makes them so"
        )
    if problem.n > DENSE_COVARIANCE_UP_TO:
        raise ProblemError(
            f"the covariance of {problem.n} variables is dense, and is computed only for up to "
            f"{DENSE_COVARIANCE_UP_TO}"
        )
    if rows is not None and not (_is_reduced(problem) and isinstance(rows, Integral) and rows > 0):
        raise ProblemError("rows must be a positive whole number, for a fit from lsq_from_chunks")
    if _is_reduced(problem) and (rows is None or kind != "classical"):
        raise ProblemError(f'{_REDUCED}. It has only cov="classical", and needs rows= for that')
    return Inference(problem, solution, kind, rows)


def _has_correlated_rows(problem: LSQ) -> bool:
    if problem.weights is None or problem.weights.ndim == 1:
        return False
    rows, columns, values = mx.triplets(problem.weights)
    return bool(values[rows != columns].any())


def _is_reduced(problem: LSQ) -> bool:
    """The shape tells, since a mark would be lost in a file. The last row holds only a residual."""
    C, n = problem.C, problem.n
    if C.shape[0] != n + 1:
        return False
    last = np.abs(mx.dense(mx.take_rows(C, np.array([n]))))
    return bool((last <= n * EPS * mx.column_norms(C)).all())


class Inference:
    """Standard errors that are conditional on a fit's active constraints. `inference` makes one.

    A coefficient that a constraint fixes has an error of 0. One that the data does not determine
    has NaN, as have all if there are no more rows than `edf`.

    Attributes:
        covariance: That of x.
        stderr: The roots of its diagonal.
        edf: The effective degrees of freedom, which is the trace of the hat matrix.
        gcv: The score of generalised cross-validation, m RSS / (m − edf)². Lower is better.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.LSQ([[1, 0], [1, 1], [1, 2]], [3, 1, 2], lb=0)  # the slope would be −0.5
        >>> fit = qb.inference(problem, qb.solve(problem))
        >>> fit.stderr.round(4), round(fit.edf, 9)
        (array([0.5774, 0.    ]), 1.0)
    """

    def __init__(self, problem: LSQ, solution: Solution, kind: str, rows: int | None) -> None:
        given = point_from(problem, solution, "solution")
        with np.errstate(all="ignore"):
            activity = activity_at(problem, given)
        self._problem, self._x, self._kind, self._reduced = problem, given.x, kind, bool(rows)
        M, F = problem.objective_matrix, root_of_ridge(problem)
        self._observed = np.arange(M.shape[0] - F.shape[0])
        if problem.weights is not None and problem.weights.ndim == 1:
            self._observed = np.flatnonzero(mx.dense(problem.weights))
        B = mx.take_rows(M, self._observed)
        residuals = -total([-problem.target], [(M, activity.point.x)])
        self._fitted, self._residuals = problem.target - residuals, residuals[self._observed]
        m = self._rows = rows or len(self._observed)

        triangle = triangular_factor(B)
        stacked = np.vstack([triangle, mx.dense(F)])
        scale = mx.reciprocal(mx.column_norms(stacked))
        least = rank_threshold(problem.n, m)
        Z = _free_directions(problem, _binding(problem, activity, stacked, scale, least), scale)
        U, singular, Vt, real = _spectrum(stacked * scale @ Z, least)
        K, U = scale[:, None] * (Z @ Vt[real].T) / singular[real], U[: len(triangle), real]
        self._fixed = np.asarray((Z**2).sum(axis=1) <= DEPENDENT**2)
        self._flat = ((Z @ Vt[~real].T) ** 2).sum(axis=1) > TAKES_PART**2

        self.edf = float((U**2).sum()) if F.shape[0] else float(real.sum())
        squares, left = float(self._residuals @ self._residuals), m - self.edf
        self._left = left if left > TAKES_PART * m else nan
        self._sigma = sqrt(squares / self._left)
        self.gcv = m * squares / left**2 if self._left > 0 else inf
        if kind == "classical":
            root = self._sigma * U @ K.T
        else:
            spread = triangular_factor(mx.scaled(B, np.abs(self._residuals)))
            root = sqrt(m / self._left) * (spread @ K) @ K.T
        root[:, self._fixed] = 0.0
        self.covariance: Dense = root.T @ root
        self.covariance[self._flat] = self.covariance[:, self._flat] = nan
        self.stderr: Vector = np.sqrt(self.covariance.diagonal())

    def bootstrap(
        self,
        count: int,
        seed: int | None = None,
        backend: Backend = None,
        **settings: Unpack[Settings],
    ) -> Dense:
        """Make the fit again on resampled residuals, with all its constraints.

        The active set may then vary. With "HC1" each residual stays in its row, with a random sign.
        A ridge pulls towards the estimate, so that the fits are not shrunk a second time.

        Args:
            count: How many fits.
            seed: That of the random numbers.
            backend: As in `solve`.
            **settings: As in `solve`.

        Returns:
            The coefficients, with a row for each fit.
        """
        if isinstance(count, bool) or not (isinstance(count, Integral) and count > 0):
            raise ProblemError(f"count must be a positive whole number, not {count!r}")
        if self._reduced or not self._left > 0.0:
            cause = (
                _REDUCED if self._reduced else "the fit has no more rows than degrees of freedom"
            )
            raise ProblemError(f"there are no residuals to resample: {cause}")
        try:
            random = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise ProblemError(f"seed must be a whole number from 0 up, not {seed!r}") from None
        plain, fitted, r = folded(self._problem), self._fitted, self._residuals
        shares, inflated = [], sqrt(self._rows / self._left)
        for first in range(0, count, size := max(BLOCK_ENTRIES // len(fitted), 1)):
            d = np.tile(fitted, (min(size, count - first), 1))
            if self._kind == "classical":
                d[:, self._observed] += inflated * random.choice(r - r.mean(), (len(d), len(r)))
            else:
                d[:, self._observed] += inflated * r * random.choice([-1, 1], (len(d), len(r)))
            batch = solve_batch(derived(plain), backend, d=d, **{"record": None, **settings})
            shares.append(batch.raise_for_status().x)
        return np.concatenate(shares)

    def __repr__(self) -> str:
        return f"{self._table()}\n{wrapped(self._caption(), 0)}"

    def _repr_html_(self) -> str:
        return f"{self._table().html()}<p>{escaped(self._caption())}</p>"

    def _table(self) -> Table:
        names, rows = shown_names(self._problem), []
        for k, (value, error) in enumerate(zip(self._x, self.stderr, strict=True)):
            note = "fixed by a constraint" * bool(self._fixed[k])
            note = note or "not determined by the data" * bool(self._flat[k])
            rows.append(
                (label(names, "x", k), f"{value:.6g}", "" if note else f"{error:.3g}", note)
            )
        return Table(("name", "estimate", "std error", "note"), rows, ("estimate", "std error"))

    def _caption(self) -> str:
        return (
            f"{self._rows} rows, edf {self.edf:.4g}, residual std {self._sigma:.4g}, GCV "
            f"{self.gcv:.4g}. The errors ({self._kind}) are conditional on the active set: the "
            "constraints that hold with equality are taken as known."
        )


def _binding(problem: LSQ, activity: Activity, M: Dense, scale: Vector, least: float) -> Mask:
    """Return the tight constraints, less those that other minimisers leave.

    Which of those are tight is the backend's choice, and fixes nothing.
    """
    tight, strong = activity.tight.sides != 0, activity.strong.sides != 0
    if not (tight & ~strong).any():
        return np.asarray(tight)
    Z = _free_directions(problem, tight & strong, scale)
    *_, Vt, real = _spectrum(M * scale @ Z, least)
    flat, N = Z @ Vt[~real].T, mx.scaled(StackedConstraints(problem).matrix, columns=scale)
    moves = np.vstack([mx.reciprocal(mx.row_max(N))[:, None] * np.asarray(N @ flat), flat])
    return np.asarray(tight & ((moves**2).sum(axis=1) <= TAKES_PART**2))


def _spectrum(M: Dense, least: float) -> tuple[Dense, Vector, Dense, Mask]:
    """Return the SVD, and which singular values are more than rounding."""
    U, singular, Vt = _svd(M)
    return U, singular, Vt, singular > least * max(mx.largest(singular), 1.0)


def _free_directions(problem: LSQ, active: Mask, scale: Vector) -> Dense:
    """Return an orthonormal basis of what some constraints leave free, in scaled variables."""
    constraints = StackedConstraints(problem)
    free = ~active[constraints.rows :]
    N: Matrix = mx.scaled(
        mx.take_rows(constraints.matrix, active[: constraints.rows]), columns=scale
    )
    N = mx.take_columns(mx.scaled(N, mx.reciprocal(mx.row_max(N))), free)
    basis = np.eye(int(free.sum()))
    if N.shape[0] and len(basis):
        _, singular, Vt = _svd(triangular_factor(N))
        basis = Vt[singular <= DEPENDENT].T
    Z = np.zeros((problem.n, basis.shape[1]))
    Z[free] = basis
    return Z


def _svd(M: Dense) -> tuple[Dense, Vector, Dense]:
    """Of a matrix with at least as many rows as columns, of which there may be none."""
    if not M.size:
        return M, np.empty(0), np.empty((0, 0))
    return la.svd(M, full_matrices=False)
