"""What the planner knows of a problem: sizes, sparsity and curvature, but no data."""

from enum import StrEnum
from math import ceil, isfinite, log10
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qpbridge.problem import matrices as mx
from qpbridge.problem.cone_kinds import ConeKind, classify
from qpbridge.problem.curvature import Curvature, Definiteness
from qpbridge.problem.fill import separator

if TYPE_CHECKING:
    from qpbridge.problem.base import Problem


class Form(StrEnum):
    """The shape of an objective, as far as backends tell shapes apart."""

    WEIGHTED_LSQ = "weighted LSQ"
    LSQ = "LSQ"
    # C is dense, upper triangular, and has one row more than it has columns.
    TRIANGULAR_LSQ = "triangular LSQ"
    LEAST_DISTANCE = "least-distance problem"  # C is the identity
    QP = "QP"
    SOCP = "SOCP"

    @property
    def is_lsq(self) -> bool:
        """Whether this is an LSQ without weights or a ridge."""
        return self in (Form.LSQ, Form.TRIANGULAR_LSQ, Form.LEAST_DISTANCE)


# One inactive limit of this size can stall an interior-point method.
HUGE = 1e9

# The backends' own equilibration corrects factors up to about this.
WELL_SCALED = 1e5

_NO_BOUNDS = {"bounded": 0, "bounds": 0, "lower_bounds": 0, "nonnegative": 0, "fixed_variables": 0}


class Traits(NamedTuple):
    """The structure of a problem. Passes predict it; `Problem.traits` measures it.

    `definiteness`, `rank` and `condition` describe the Hessian (P, or C'WC + ridge I) scaled to a
    unit diagonal. `condition` is an estimate, rounded up to a power of ten. `rank` is None where
    measuring it would cost as much as a dense solve; such a Hessian counts as PSD. An indefinite
    one is convex where Ax = b, and `condition` is that on this plane.
    """

    form: Form
    variables: int
    residuals: int  # rows of C, with those of a ridge
    inequalities: int  # rows of G
    lower_limits: int  # rows of G with a finite h_lower
    two_sided: int  # rows of G with two finite limits
    fixed_rows: int  # rows of G with h_lower = h
    equalities: int  # rows of A
    bounded: int  # variables with a finite bound
    bounds: int  # finite entries of lb and ub
    lower_bounds: int
    nonnegative: int  # variables with lb = 0
    fixed_variables: int
    cones: int
    cone_rows: int
    true_cones: int  # those that are neither linear nor only an epigraph
    hidden_objective: Form | None  # what an epigraph among the cones stands for
    idle_rows: int  # all zero, or without a finite limit
    independent_rows: bool  # known to have no parallel rows and no dependent equalities
    huge_limits: bool  # some finite limit is so loose that it may stand in for infinity
    badly_scaled: bool  # some row, variable or the cost is far from 1
    separator: int  # the order of the dense block in a sparse factorisation, if large
    sparse: bool  # some matrix is stored as sparse
    objective_entries: int  # nonzeros of P or C
    hessian_entries: int  # nonzeros of P, or a bound on those of C'C
    constraint_entries: int
    definiteness: Definiteness
    rank: int | None
    condition: float

    @property
    def definite(self) -> bool:
        return self.definiteness is Definiteness.PD

    @property
    def indefinite(self) -> bool:
        return self.definiteness is Definiteness.INDEFINITE

    @property
    def rows(self) -> int:
        return self.inequalities + self.equalities + self.cone_rows

    @property
    def entries(self) -> int:
        return self.objective_entries + self.constraint_entries

    @property
    def dense_entries(self) -> int:
        """The size of the problem with every matrix dense."""
        return self.variables * (max(self.variables, self.residuals) + self.rows)

    @property
    def factor_entries(self) -> int:
        """An estimate of the nonzeros in a Cholesky factor of the Hessian."""
        n = self.variables
        return min(n * (n + 1) // 2, self.hessian_entries * (1 + self.hessian_entries // (4 * n)))

    @property
    def inequality_limits(self) -> int:
        """A bound on the finite limits of rows and variables, without those that are equalities."""
        fixed = self.fixed_rows + self.fixed_variables
        return self.inequalities + self.two_sided + self.bounds - 2 * fixed

    def with_bounds_as_rows(self) -> "Traits":
        return self._replace(
            inequalities=self.inequalities + self.bounded,
            lower_limits=self.lower_limits + self.lower_bounds,
            two_sided=self.two_sided + self.bounds - self.bounded,
            fixed_rows=self.fixed_rows + self.fixed_variables,
            independent_rows=self.inequalities + self.equalities == 0,
            constraint_entries=self.constraint_entries + self.bounded,
            **_NO_BOUNDS,  # type: ignore[arg-type]
        )

    def without_constraints(self) -> "Traits":
        return self._replace(
            inequalities=0, lower_limits=0, two_sided=0, fixed_rows=0, equalities=0, idle_rows=0,
            cones=0, cone_rows=0, true_cones=0, hidden_objective=None, constraint_entries=0,
            independent_rows=True, **_NO_BOUNDS,  # type: ignore[arg-type]
        )  # fmt: skip

    @classmethod
    def measure(cls, problem: "Problem", curvature: Curvature, *, fill: bool = False) -> "Traits":
        n, objective, form = problem.n, problem._objective_matrix, problem._form
        quadratic = form in (Form.QP, Form.SOCP)
        counts = mx.row_counts(objective).astype(float)
        in_G, in_A = mx.row_counts(problem.G), mx.row_counts(problem.A)
        has_lower, has_upper = np.isfinite(problem.h_lower), np.isfinite(problem.h)
        has_lb, has_ub = np.isfinite(problem.lb), np.isfinite(problem.ub)
        idle = int(((in_G == 0) | ~(has_lower | has_upper)).sum() + (in_A == 0).sum())
        matrices = (objective, problem.G, problem.A, problem.cones.matrix)
        condition, kinds = curvature.condition, classify(problem)
        return cls(
            form=_shape_of(objective) if form is Form.LSQ else form,
            variables=n,
            residuals=0 if quadratic else objective.shape[0],
            inequalities=len(in_G),
            lower_limits=int(has_lower.sum()),
            two_sided=int((has_lower & has_upper).sum()),
            fixed_rows=int(((problem.h_lower == problem.h) & has_upper).sum()),
            equalities=len(in_A),
            bounded=int((has_lb | has_ub).sum()),
            bounds=int(has_lb.sum() + has_ub.sum()),
            lower_bounds=int(has_lb.sum()),
            nonnegative=int((problem.lb == 0.0).sum()),
            fixed_variables=int(((problem.lb == problem.ub) & has_ub).sum()),
            cones=len(problem.cones),
            cone_rows=len(problem.cones.offset),
            true_cones=kinds.count(ConeKind.TRUE),
            hidden_objective=next((f for k, f in _HIDDEN if kinds.count(k)), None),
            idle_rows=idle,
            independent_rows=len(in_G) + len(in_A) == 0,
            huge_limits=_has_huge_limits(problem),
            badly_scaled=_is_badly_scaled(problem),
            separator=separator(objective if quadratic else None, matrices[quadratic:])
            if fill
            else 0,
            sparse=any(mx.is_sparse(M) and mx.count(M) for M in matrices),
            objective_entries=int(counts.sum()),
            hessian_entries=int(counts.sum() if quadratic else min(counts @ counts, n * n)),
            constraint_entries=int(in_G.sum() + in_A.sum()) + mx.count(problem.cones.matrix),
            definiteness=curvature.definiteness,
            rank=curvature.rank,
            condition=10.0 ** ceil(log10(condition) - 1e-9) if isfinite(condition) else condition,
        )

    def __str__(self) -> str:
        sizes = (
            (self.variables, "variable", "variables"),
            (self.residuals, "residual", "residuals"),
            (self.inequalities, "inequality", "inequalities"),
            (self.equalities, "equality", "equalities"),
            (self.bounds, "bound", "bounds"),
            (self.cones, "cone", "cones"),
        )
        listed = ", ".join(f"{k} {one if k == 1 else many}" for k, one, many in sizes if k)
        return f"{'sparse' if self.sparse else 'dense'} {self.form} ({self.definiteness}): {listed}"


_HIDDEN = ((ConeKind.NORM, Form.LSQ), (ConeKind.SQUARE, Form.QP))


def _has_huge_limits(problem: "Problem") -> bool:
    room = np.concatenate([problem.h, problem.ub, -problem.h_lower, -problem.lb])
    return bool(((room >= HUGE) & (room < np.inf)).any())


def _is_badly_scaled(problem: "Problem") -> bool:
    curvature, slope = problem._diagonal_model()
    limits = np.abs(np.concatenate([problem.h, problem.h_lower, problem.b, problem.lb, problem.ub]))
    limits = limits[limits < HUGE]
    blocks = (problem.G, problem.A, problem.cones.matrix)
    columns = sum((mx.column_norms(M) for M in blocks), np.sqrt(np.abs(curvature)))
    extremes = [mx.largest(curvature), mx.largest(slope), min(mx.largest(limits), 1.0)]
    sizes = np.concatenate([mx.row_max(problem.G), mx.row_max(problem.A), columns, extremes])
    return bool(((sizes > WELL_SCALED) | ((sizes < 1.0 / WELL_SCALED) & (sizes > 0.0))).any())


def _shape_of(C: mx.Matrix) -> Form:
    m, n = C.shape
    if m == n == mx.count(C) and (C.diagonal() == 1.0).all():
        return Form.LEAST_DISTANCE
    triangular = isinstance(C, np.ndarray) and m == n + 1 and not np.tril(C, -1).any()
    return Form.TRIANGULAR_LSQ if triangular else Form.LSQ
