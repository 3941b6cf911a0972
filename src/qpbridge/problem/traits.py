"""What the planner knows of a problem: sizes, sparsity and curvature, but no data."""

from enum import StrEnum
from functools import lru_cache
from math import ceil, inf, log10
from typing import NamedTuple

import numpy as np

from qpbridge.kernels import data as kernel
from qpbridge.problem import matrices as mx
from qpbridge.problem.cone_kinds import ConeKind, classify
from qpbridge.problem.curvature import Curvature, Definiteness
from qpbridge.problem.stated import Stated


class Form(StrEnum):
    """The shape of an objective, as far as backends tell shapes apart.

    Attributes:
        WEIGHTED_LSQ: An LSQ with weights or a ridge.
        LSQ: One without.
        TRIANGULAR_LSQ: C is dense, upper triangular, and has one row more than it has columns.
        LEAST_DISTANCE: C is the identity.
        QP: A QP or an LP.
        SOCP: The same with cones.

    Examples:
        >>> import qpbridge as qb
        >>> print(qb.LSQ([[1]], [1], ridge=0.1).traits.form)
        weighted LSQ
    """

    WEIGHTED_LSQ = "weighted LSQ"
    LSQ = "LSQ"
    TRIANGULAR_LSQ = "triangular LSQ"
    LEAST_DISTANCE = "least-distance problem"
    QP = "QP"
    SOCP = "SOCP"

    @property
    def is_lsq(self) -> bool:
        """Whether this is an LSQ without weights or a ridge."""
        return self in (Form.LSQ, Form.TRIANGULAR_LSQ, Form.LEAST_DISTANCE)


_NO_BOUNDS = {"bounded": 0, "bounds": 0, "lower_bounds": 0, "nonnegative": 0, "fixed_variables": 0}


class Traits(NamedTuple):
    """The structure of a problem. `Problem.traits` measures it, and passes predict it.

    This is a named tuple, so `_replace` makes a changed copy. Curvature is that of the Hessian, P
    or C'WC + ridge I, scaled to a unit diagonal.

    Attributes:
        form: A `Form`.
        sparse: Whether some matrix is stored as sparse.
        variables: Their number.
        residuals: The rows of C.
        inequalities: The rows of G.
        free_rows: Those of them without a finite bound.
        lower_limits: Those with a finite `h_lower`.
        two_sided: Those with two finite bounds.
        fixed_rows: Those with `h_lower` = `h`.
        equalities: The rows of A.
        rows: The rows of G, A and the cones together.
        idle_rows: The rows that are all zero, or have no finite bound.
        independent_rows: Whether it is known to have no parallel rows or dependent equalities.
        bounds: The finite entries of `lb` and `ub`.
        bounded: The variables that have one.
        lower_bounds: The finite entries of `lb`.
        nonnegative: The variables with `lb` = 0.
        fixed_variables: Those with `lb` = `ub`.
        inequality_limits: A bound on the finite limits that are not those of equalities.
        crossed: Whether some lower limit exceeds its own upper limit.
        huge_limits: Whether some finite limit is so loose that it may stand in for infinity.
        badly_scaled: Whether some row, variable or the cost is far from 1.
        large_cost: Whether a large cost is the only such thing.
        cones: Their number.
        cone_rows: Their rows.
        longest_cone: The most rows that one has.
        true_cones: The cones that are neither linear nor only an epigraph.
        hidden_objective: The `Form` that an epigraph among the cones stands for, or None.
        objective_entries: The nonzeros of P or C.
        constraint_entries: The nonzeros of the constraints.
        entries: The sum of those two.
        dense_entries: That sum if every matrix were dense.
        hessian_entries: The nonzeros of P, or a bound on those of C'C.
        factor_entries: An estimate of the nonzeros in a Cholesky factor of the Hessian.
        separator: The estimated order of the largest dense block in a sparse factorisation.
        definiteness: PD, PSD or indefinite. An indefinite Hessian is convex where Ax = b, and only
            `null_space` meets one.
        definite: Whether it is PD.
        indefinite: Whether it is indefinite.
        rank: None where measuring it would cost as much as a dense solve. The Hessian then counts
            as PSD.
        condition: An estimate, rounded up to a power of ten. For an indefinite Hessian it is that
            on the plane Ax = b.
        costed_condition: If some variables are not in a fit's cost, the `condition` without them.

    Examples:
        >>> import qpbridge as qb
        >>> print(qb.QP([[2, 1], [1, 2]], [1, 1], lb=0).traits)
        dense QP (PD): 2 variables, 2 bounds
    """

    form: Form
    variables: int
    residuals: int
    inequalities: int
    lower_limits: int
    two_sided: int
    fixed_rows: int
    equalities: int
    bounded: int
    bounds: int
    lower_bounds: int
    nonnegative: int
    fixed_variables: int
    cones: int
    cone_rows: int
    true_cones: int
    hidden_objective: Form | None
    idle_rows: int
    independent_rows: bool
    huge_limits: bool
    badly_scaled: bool
    separator: int
    sparse: bool
    objective_entries: int
    hessian_entries: int
    constraint_entries: int
    definiteness: Definiteness
    rank: int | None
    condition: float
    free_rows: int = 0
    crossed: bool = False
    longest_cone: int = 0
    costed_condition: float = inf
    large_cost: bool = False

    @property
    def definite(self) -> bool:
        return self.definiteness is _PD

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
        linear = self.form is Form.QP and not self.objective_entries
        kind = "LP" if linear else f"{self.form} ({self.definiteness})"
        return f"{'sparse' if self.sparse else 'dense'} {kind}: {listed}"


_HIDDEN = ((ConeKind.NORM, Form.LSQ), (ConeKind.SQUARE, Form.QP))


_QUADRATIC = (Form.QP, Form.SOCP)
_PD = Definiteness.PD  # an enum is slow to look into


@lru_cache(maxsize=1024)
def _named(
    counts: bytes,
    form: Form,
    true_cones: int,
    hidden_objective: Form | None,
    definiteness: Definiteness,
    rank: int | None,
    digits: float,
    costed_digits: float,
) -> Traits:
    fields = kernel.scanned_fields(counts)
    return Traits(
        **fields,  # type: ignore[arg-type]
        form=form,
        true_cones=true_cones,
        hidden_objective=hidden_objective,
        independent_rows=fields["inequalities"] + fields["equalities"] == 0,
        definiteness=definiteness,
        rank=rank,
        condition=10.0**digits,
        costed_condition=10.0**costed_digits,
    )


def _shape_of(C: mx.Matrix) -> Form:
    m, n = C.shape
    if m == n == mx.count(C) and not np.count_nonzero(mx.diagonal_of(C) - 1.0):
        return Form.LEAST_DISTANCE
    triangular = (
        isinstance(C, np.ndarray) and m == n + 1 and C[-1, 0] == 0.0 and not np.tril(C, -1).any()
    )
    return Form.TRIANGULAR_LSQ if triangular else Form.LSQ


def measured_traits(problem: Stated, form: Form, curvature: Curvature) -> Traits:
    objective = problem.objective_matrix
    true_cones, hidden, known = len(problem.cones.sizes), None, vars(problem).get("_structure")
    separator = -1 if known is None else known.separator
    if form in _QUADRATIC:
        counts = kernel.scan_problem(problem, objective, separator)
    else:
        counts = kernel.scan_fit(problem, objective, curvature.gram, separator)
        form = _shape_of(objective) if form is Form.LSQ else form
    if true_cones and kernel.cone_shapes(problem)[0]:
        kinds = classify(problem)
        true_cones = kinds.count(ConeKind.TRUE)
        hidden = next((f for k, f in _HIDDEN if kinds.count(k)), None)
    digits = _digits(curvature.condition), _digits(curvature.of_part)
    return _named(counts, form, true_cones, hidden, curvature.definiteness, curvature.rank, *digits)


def _digits(condition: float) -> float:
    return ceil(log10(condition) - 1e-9) if condition < inf else inf


def with_bounds_as_rows(traits: Traits) -> Traits:
    return traits._replace(
        inequalities=traits.inequalities + traits.bounded,
        lower_limits=traits.lower_limits + traits.lower_bounds,
        two_sided=traits.two_sided + traits.bounds - traits.bounded,
        fixed_rows=traits.fixed_rows + traits.fixed_variables,
        independent_rows=traits.inequalities + traits.equalities == 0,
        constraint_entries=traits.constraint_entries + traits.bounded,
        **_NO_BOUNDS,  # type: ignore[arg-type]
    )


def without_constraints(traits: Traits) -> Traits:
    return traits._replace(
        inequalities=0, lower_limits=0, two_sided=0, fixed_rows=0, equalities=0, idle_rows=0,
        free_rows=0, longest_cone=0,
        cones=0, cone_rows=0, true_cones=0, hidden_objective=None, constraint_entries=0,
        independent_rows=True, **_NO_BOUNDS,  # type: ignore[arg-type]
    )  # fmt: skip
