"""Exact rewrites of a problem. The planner chains them, and each can be applied by hand.

rewrite = NormalEquations().apply(lsq)
point = rewrite.restore(qb.solve(rewrite.problem))
"""

from qpbridge.passes.base import Pass
from qpbridge.passes.bounds_to_rows import BoundsToRows
from qpbridge.passes.compress import Compress
from qpbridge.passes.cones_only import ConesOnly
from qpbridge.passes.fold_weights import FoldWeights
from qpbridge.passes.ldp_to_nnls import LDPToNNLS
from qpbridge.passes.least_distance import LeastDistance
from qpbridge.passes.norm_epigraph import NormEpigraph
from qpbridge.passes.normal_equations import NormalEquations
from qpbridge.passes.null_space import NullSpace
from qpbridge.passes.orthogonalize import Orthogonalize
from qpbridge.passes.presolve import Presolve
from qpbridge.passes.proximal import Proximal
from qpbridge.passes.qp_to_lsq import QPToLSQ
from qpbridge.passes.residual_slack import ResidualSlack
from qpbridge.passes.rotated_cone import RotatedCone
from qpbridge.passes.scale import Scale
from qpbridge.passes.simplify_cones import SimplifyCones
from qpbridge.passes.split_cones import SplitCones
from qpbridge.passes.split_ranges import SplitRanges

__all__ = [
    "BoundsToRows",
    "Compress",
    "ConesOnly",
    "FoldWeights",
    "LDPToNNLS",
    "LeastDistance",
    "NormEpigraph",
    "NormalEquations",
    "NullSpace",
    "Orthogonalize",
    "Presolve",
    "Proximal",
    "QPToLSQ",
    "ResidualSlack",
    "RotatedCone",
    "Scale",
    "SimplifyCones",
    "SplitCones",
    "SplitRanges",
]

# Passes that commute are applied in this order.
BUILT_IN: tuple[Pass, ...] = (
    FoldWeights(),
    SimplifyCones(),
    Presolve(),
    Presolve(dependent_rows=False),
    Orthogonalize(),
    Scale(),
    Proximal(),
    QPToLSQ(),
    NullSpace(),
    Compress(),
    LeastDistance(),
    NormalEquations(),
    ResidualSlack(),
    NormEpigraph(),
    RotatedCone(),
    BoundsToRows(),
    Presolve(variables=False),
    Presolve(variables=False, dependent_rows=False),
    SplitRanges(),
    LDPToNNLS(),
    ConesOnly(),
    SplitCones(),
)
