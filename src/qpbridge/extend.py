"""What it takes to write an adapter or a pass. docs/extending.md shows how."""

from qpbridge.kernels.data import dense_rows
from qpbridge.passes.base import Forecast, Pass, Rewrite
from qpbridge.planning.adapter import (
    Adapter,
    Capabilities,
    Request,
    StatefulAdapter,
    active_set_seconds,
    factor_flops,
    hessian,
    inverse_factor,
    linear_term,
)
from qpbridge.planning.conic_rows import ConicRows
from qpbridge.planning.signals import sigint_guard
from qpbridge.problem.answers import Outcome, Point
from qpbridge.problem.facts import structure_of
from qpbridge.problem.matrices import csc_copy, csc_stack, csc_values, dense
from qpbridge.problem.traits import Form, Traits

__all__ = [
    "Adapter",
    "Capabilities",
    "ConicRows",
    "Forecast",
    "Form",
    "Outcome",
    "Pass",
    "Point",
    "Request",
    "Rewrite",
    "StatefulAdapter",
    "Traits",
    "active_set_seconds",
    "csc_copy",
    "csc_stack",
    "csc_values",
    "dense",
    "dense_rows",
    "factor_flops",
    "hessian",
    "inverse_factor",
    "linear_term",
    "sigint_guard",
    "structure_of",
]
