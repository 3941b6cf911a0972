"""From two-sided rows to one-sided ones."""

from qpbridge.passes.base import PER_ENTRY, Forecast, Pass, Rewrite
from qpbridge.passes.other_rows import as_other_rows
from qpbridge.problem.base import Problem
from qpbridge.problem.traits import Traits


class SplitRanges(Pass):
    """l <= g'x <= h becomes g'x <= h and −g'x <= −l, or a row of A where l = h.

    Applies where some h_lower is finite. Sides without a finite limit are left out. A row's
    multiplier comes back as the difference of its two.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP(None, [1, 1], G=[[1, 1]], h_lower=0, h=1)
        >>> qb.passes.SplitRanges().apply(problem).problem
        <QP: n=2, inequalities=2, equalities=0>
    """

    name = "split_ranges"

    def forecast(self, traits: Traits) -> Forecast | str:
        if not traits.lower_limits:
            return "a row with a finite h_lower"
        growth = 1.0 + traits.two_sided / (traits.rows or 1)
        result = traits._replace(
            inequalities=traits.inequalities + traits.two_sided - 2 * traits.fixed_rows,
            lower_limits=0,
            two_sided=0,
            fixed_rows=0,
            equalities=traits.equalities + traits.fixed_rows,
            constraint_entries=int(growth * traits.constraint_entries),
        )
        reason = "each finite limit gets a one-sided row, and equal limits an equality"
        return Forecast(result, reason, PER_ENTRY * result.constraint_entries)

    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        return as_other_rows(problem, one_sided=True)
