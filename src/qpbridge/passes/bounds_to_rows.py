"""From bounds to rows of G."""

from qpbridge.passes.base import PER_ENTRY, Forecast, Pass, Rewrite
from qpbridge.passes.other_rows import as_other_rows
from qpbridge.problem.base import Problem
from qpbridge.problem.traits import Traits, with_bounds_as_rows


class BoundsToRows(Pass):
    """Each variable with a finite bound gets a row of the identity under G.

    Applies to any problem with bounds. The multipliers of the new rows come back as z_box.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP([[2, 1], [1, 2]], [-3, -3], lb=0)
        >>> qb.passes.BoundsToRows().apply(problem).problem
        <QP: n=2, inequalities=2, equalities=0>
    """

    name = "bounds_to_rows"

    def forecast(self, traits: Traits) -> Forecast | str:
        if not traits.bounded:
            return "a finite bound"
        result = with_bounds_as_rows(traits)
        return Forecast(
            result, "the bounds become rows of G", PER_ENTRY * result.constraint_entries
        )

    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        return as_other_rows(problem, one_sided=False)
