"""Constrained least squares, QP and SOCP on any solver, with checked answers.

Public is what docs/api.md names: the list below, `qpbridge.control`, `qpbridge.passes`,
`qpbridge.extend`, `qpbridge.testing`, `qpbridge.sklearn`, `qpbridge.torch` and `qpbridge.compat.*`.
Every other module, and every name that starts with an underscore, is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from qpbridge import passes
from qpbridge.planning.plan import Plan
from qpbridge.planning.registry import backends
from qpbridge.problem.answers import Certificate, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import Cone, Cones
from qpbridge.problem.errors import (
    BackendNotInstalledError,
    ConfigError,
    Error,
    FormatError,
    NonConvexError,
    ProblemError,
    SolveError,
    UnsupportedError,
)
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.quadratic import QP, SOCP
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Config, use
from qpbridge.solving.plan import plan
from qpbridge.solving.prepare import Prepared, prepare
from qpbridge.solving.solve import solve
from qpbridge.verify.optimality import Report

if TYPE_CHECKING:
    from qpbridge import control
    from qpbridge.analysis.derivative import Derivative, differentiate
    from qpbridge.analysis.inference import Inference, inference
    from qpbridge.analysis.priorities import solve_in_order
    from qpbridge.analysis.relaxation import Relaxation, relax
    from qpbridge.comparing.compare import compare
    from qpbridge.comparing.comparison import Comparison
    from qpbridge.compat.export import to_cvxpy
    from qpbridge.formats import read, write
    from qpbridge.model.functions import (
        concatenate,
        huber,
        maximum,
        norm1,
        norm2,
        norm_inf,
        pos,
        quad_form,
        sum_squares,
    )
    from qpbridge.model.model import Model
    from qpbridge.model.norms import geo_mean, norm, sum_largest
    from qpbridge.model.powers import inv_pos, power, quad_over_lin, sqrt
    from qpbridge.solving.batch import solve_batch
    from qpbridge.solving.batch_solution import BatchSolution
    from qpbridge.solving.check import check
    from qpbridge.solving.chunks import lsq_from_chunks
    from qpbridge.solving.conflict import Conflict, conflict
    from qpbridge.solving.estimate import estimate_error

__version__ = "0.1.0"

__all__ = [
    "LSQ",
    "QP",
    "SOCP",
    "BackendNotInstalledError",
    "BatchSolution",
    "Certificate",
    "Comparison",
    "Cone",
    "Cones",
    "Config",
    "ConfigError",
    "Conflict",
    "Derivative",
    "Error",
    "FormatError",
    "Inference",
    "Model",
    "NonConvexError",
    "Plan",
    "Prepared",
    "Problem",
    "ProblemError",
    "Relaxation",
    "Report",
    "Solution",
    "SolveError",
    "Status",
    "UnsupportedError",
    "backends",
    "check",
    "compare",
    "concatenate",
    "conflict",
    "control",
    "differentiate",
    "estimate_error",
    "geo_mean",
    "huber",
    "inference",
    "inv_pos",
    "lsq_from_chunks",
    "maximum",
    "norm",
    "norm1",
    "norm2",
    "norm_inf",
    "passes",
    "plan",
    "pos",
    "power",
    "prepare",
    "quad_form",
    "quad_over_lin",
    "read",
    "relax",
    "solve",
    "solve_batch",
    "solve_in_order",
    "sqrt",
    "sum_largest",
    "sum_squares",
    "to_cvxpy",
    "use",
    "write",
]

# What a plain solve does not need is imported on first use, which keeps `import qpbridge` short.
_LATE = {
    "analysis.derivative": ("Derivative", "differentiate"),
    "analysis.inference": ("Inference", "inference"),
    "analysis.priorities": ("solve_in_order",),
    "analysis.relaxation": ("Relaxation", "relax"),
    "comparing.compare": ("compare",),
    "comparing.comparison": ("Comparison",),
    "compat.export": ("to_cvxpy",),
    "formats": ("read", "write"),
    "model.functions": (
        *("concatenate", "huber", "maximum", "norm1", "norm2", "norm_inf", "pos", "quad_form"),
        "sum_squares",
    ),
    "model.model": ("Model",),
    "model.norms": ("geo_mean", "norm", "sum_largest"),
    "model.powers": ("inv_pos", "power", "quad_over_lin", "sqrt"),
    "solving.batch": ("solve_batch",),
    "solving.batch_solution": ("BatchSolution",),
    "solving.check": ("check",),
    "solving.chunks": ("lsq_from_chunks",),
    "solving.conflict": ("Conflict", "conflict"),
    "solving.estimate": ("estimate_error",),
}


def __getattr__(name: str) -> object:
    if name == "control":
        return import_module("qpbridge.control")
    for module, names in _LATE.items():
        if name in names:
            globals()[name] = getattr(import_module(f"qpbridge.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'qpbridge' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
