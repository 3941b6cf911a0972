"""From an LSQ to a QP in the same variables."""

from dataclasses import dataclass
from math import inf

from qpbridge.kernels.data import transposed_product
from qpbridge.passes.base import PER_FLOP, PER_SPARSE_FLOP, Forecast, Pass, Rewrite, SameVariables
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.curvature import Definiteness
from qpbridge.problem.derived import converted
from qpbridge.problem.facts import known_curvature
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Matrix
from qpbridge.problem.quadratic import QP
from qpbridge.problem.traits import Form, Traits

# From this condition number of C'C on, too few digits are left for refinement to start from.
HOPELESS_CONDITION = 1e13

# A singular or unmeasured C'C hides how many digits are lost.
UNKNOWN_RISK = 1e-3


class NormalEquations(Pass):
    """P = C'C, q = −C'd, and the constant ½d'd.

    Applies to a plain LSQ. Answers come back unchanged. The QP is small, and PD when C has full
    column rank, but its condition number is that of C squared, and one dense row of C fills P.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.LSQ([[1, 0], [0, 1], [1, 1]], [1, -2, 1], lb=0)
        >>> qb.passes.NormalEquations().apply(problem).problem.P.tolist()
        [[2.0, 1.0], [1.0, 2.0]]
    """

    name = "normal_equations"

    def forecast(self, traits: Traits) -> Forecast | str:
        if not traits.form.is_lsq:
            return "an LSQ without weights or a ridge"
        n, entries = traits.variables, traits.hessian_entries
        result = traits._replace(form=Form.QP, residuals=0, objective_entries=entries)
        if traits.definite and traits.condition >= HOPELESS_CONDITION:
            result = result._replace(definiteness=Definiteness.PSD, rank=None, condition=inf)
        per_row = traits.objective_entries / max(traits.residuals, 1)
        rate = PER_SPARSE_FLOP if traits.sparse and per_row < n else PER_FLOP
        condition = min(traits.condition, traits.costed_condition)
        known = f"its condition number is about {condition:.0e}"
        unknown = UNKNOWN_RISK * (traits.rank != traits.residuals)  # a wide C may have full rank
        return Forecast(
            result,
            f"P = C'C adds no variables; {known if condition < inf else 'it may be singular'}",
            rate * max(per_row * traits.objective_entries, entries),
            entries,
            min(1.0, condition / HOPELESS_CONDITION) if condition < inf else unknown,
        )

    def rewrite(self, problem: Problem) -> Rewrite[LSQ]:
        assert isinstance(problem, LSQ)
        known = known_curvature(problem)
        P = None if known is None else known.gram
        return _Squared(problem, mx.gram(problem.objective_matrix) if P is None else P)


@dataclass(frozen=True, eq=False)
class _Squared(SameVariables[LSQ]):
    P: Matrix

    def build(self) -> Problem:
        source, d, known = self.source, self.source.d, known_curvature(self.source)
        q = transposed_product(source.objective_matrix, -d)
        # With the curvature comes the Cholesky factor.
        known = known if known is not None and known.measured and known.gram is self.P else None
        return converted(source, QP, known, P=self.P, q=q, constant=0.5 * float(d.dot(d)))
