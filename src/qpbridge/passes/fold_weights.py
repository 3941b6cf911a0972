"""From a weighted LSQ to a plain one."""

from dataclasses import dataclass

from qpbridge.passes.base import PER_ENTRY, Forecast, Pass, Rewrite, SameVariables
from qpbridge.problem.base import Problem
from qpbridge.problem.derived import folded
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.traits import Form, Traits


class FoldWeights(Pass):
    """C becomes [W^½C; R^½] and d becomes [W^½d; 0].

    Applies to an LSQ with weights or a ridge. Answers come back unchanged. Costs one copy of C.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.LSQ([[1], [1]], [1, 2], weights=[4, 9])
        >>> qb.passes.FoldWeights().apply(problem).problem.d
        array([2., 6.])
    """

    name = "fold_weights"

    def forecast(self, traits: Traits) -> Forecast | str:
        if traits.form is not Form.WEIGHTED_LSQ:
            return "an LSQ with weights or a ridge"
        return Forecast(
            traits._replace(form=Form.LSQ),
            "the weights and the ridge become part of C and d",
            PER_ENTRY * traits.objective_entries,
        )

    def rewrite(self, problem: Problem) -> Rewrite[LSQ]:
        assert isinstance(problem, LSQ)
        return _Folded(problem)


@dataclass(frozen=True, eq=False)
class _Folded(SameVariables[LSQ]):
    def build(self) -> Problem:
        lsq = self.source
        return folded(lsq)
