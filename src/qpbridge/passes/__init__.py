"""Exact rewrites of a problem. The planner chains them, and each can be applied by hand.

rewrite = NormalEquations().apply(lsq)
point = rewrite.restore(qb.solve(rewrite.problem))
"""

from qpbridge.passes.base import Pass
from qpbridge.passes.bounds_to_rows import BoundsToRows
from qpbridge.passes.compress import Compress
from qpbridge.passes.fold_weights import FoldWeights
from qpbridge.passes.normal_equations import NormalEquations
from qpbridge.passes.presolve import Presolve
from qpbridge.passes.residual_slack import ResidualSlack
from qpbridge.passes.split_ranges import SplitRanges

__all__ = [
    "BoundsToRows",
    "Compress",
    "FoldWeights",
    "NormalEquations",
    "Presolve",
    "ResidualSlack",
    "SplitRanges",
]

_BUILT_IN: tuple[Pass, ...] = (
    FoldWeights(),
    NormalEquations(),
    ResidualSlack(),
    Compress(),
    BoundsToRows(),
    Presolve(),
    Presolve(dependent_rows=False),
    SplitRanges(),
)
