"""What it takes to write an adapter or a pass. docs/extending.md shows how."""

from qpbridge.passes.base import Forecast, Pass, Rewrite
from qpbridge.planning.adapter import (
    Adapter,
    Capabilities,
    Request,
    StatefulAdapter,
    factor_flops,
    hessian,
)
from qpbridge.problem.answers import Outcome, Point
from qpbridge.problem.matrices import csc_copy, csc_stack, dense
from qpbridge.problem.traits import Form, Traits

__all__ = [
    "Adapter",
    "Capabilities",
    "Forecast",
    "Form",
    "Outcome",
    "Pass",
    "Point",
    "Request",
    "Rewrite",
    "StatefulAdapter",
    "Traits",
    "csc_copy",
    "csc_stack",
    "dense",
    "factor_flops",
    "hessian",
]
