"""Removal of what a problem says twice, or says without effect."""

from dataclasses import dataclass

from qpbridge.passes.base import PER_ENTRY, PER_FLOP, Chained, Forecast, Pass, Rewrite
from qpbridge.passes.fixed_variables import without_fixed_variables
from qpbridge.passes.huge_limits import without_huge_limits
from qpbridge.passes.redundant_rows import without_redundant_rows
from qpbridge.problem.base import Problem
from qpbridge.problem.traits import Form, Traits

# The lesser variants are priced a little higher, so that they are chosen only for a reason.
LESSER = 5e-4


@dataclass(frozen=True)
class Presolve(Pass):
    """Drops huge limits, fixed variables, and rows that are empty, parallel or dependent.

    Applies to any problem with constraints. Huge limits come back if the answer violates one. Rows
    with one entry join the bounds, if there are any. Parallel rows become one with their tightest
    limits, or an equality where those meet. Each multiplier goes back to the row that gave the
    active limit, and rows that contradict each other end the solve with a certificate.

    Attributes:
        variables: False leaves the variables and bounds alone.
        dependent_rows: False leaves out the dense QR factorisation of A' that finds dependent rows.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP([[2, 1], [1, 2]], [-3, -3], G=[[1, 1], [2, 2]], h=[1, 5])
        >>> qb.passes.Presolve().apply(problem).problem
        <QP: n=2, inequalities=1, equalities=0>
    """

    name = "presolve"
    remedy = True
    variables: bool = True
    dependent_rows: bool = True

    def forecast(self, traits: Traits) -> Forecast | str:
        rows, n = traits.inequalities + traits.equalities, traits.variables
        if not rows + traits.bounded:
            return "a row or a bound"
        if self.variables and (traits.form is Form.WEIGHTED_LSQ or traits.cones):
            return "no weights and no cones, to remove variables"
        # Any two rows may turn out opposite, so these counts are only bounds.
        pairs = int(traits.inequalities > 1)
        result = traits._replace(
            lower_limits=max(traits.lower_limits, pairs),
            two_sided=max(traits.two_sided - traits.fixed_rows, pairs),
            fixed_rows=0,
            inequalities=max(traits.inequalities - traits.fixed_rows, pairs),
            equalities=max(traits.equalities + traits.fixed_rows, pairs),
            idle_rows=0,
            free_rows=0,
            independent_rows=self.dependent_rows,
            huge_limits=False,
        )
        if self.variables:
            joined = min(n, traits.bounded + rows * (traits.bounded > 0))
            result = result._replace(
                form=Form.LSQ if traits.form.is_lsq else traits.form,
                bounded=joined,
                bounds=2 * joined,
                lower_bounds=joined,
                nonnegative=0,
                rank=n if traits.definite else None,
            )
        seconds = 1e-3 + 20 * PER_ENTRY * traits.entries + (0.0 if self.variables else LESSER)
        removed = "fixed variables and empty, parallel" if self.variables else "empty, parallel"
        if not self.dependent_rows:
            return Forecast(result, f"{removed} or unlimited rows go", seconds + LESSER)
        seconds += 10 * PER_FLOP * rows * n * min(result.equalities, n)
        return Forecast(result, f"{removed} or dependent rows go", seconds, rows * n)

    def apply(self, problem: Problem) -> Rewrite[Problem]:
        if self.variables and isinstance(self.forecast(problem.traits), str):
            return Presolve(False, self.dependent_rows).apply(problem)
        return super().apply(problem)

    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        def reduce(source: Problem) -> Rewrite[Problem]:
            first = without_fixed_variables(source) if self.variables else None
            rows = without_redundant_rows(first.problem if first else source, self.dependent_rows)
            return rows if first is None else Chained(source, first, rows)

        return without_huge_limits(problem, reduce)
