"""Constrained least squares, QP and SOCP on any solver, with checked answers.

Public are the names listed here and in `qpbridge.control`, `qpbridge.passes`, `qpbridge.extend`,
`qpbridge.testing` and `qpbridge.compat.*`. Every other module, and every name that starts with an
underscore, is internal.
"""

from qpbridge import control, passes
from qpbridge.compat._export import to_cvxpy
from qpbridge.formats import read
from qpbridge.model.costs import norm1, norm2, quad_form, sum_squares
from qpbridge.model.expressions import concatenate
from qpbridge.model.model import Model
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
from qpbridge.solving.batch import solve_batch
from qpbridge.solving.batch_solution import BatchSolution
from qpbridge.solving.check import check
from qpbridge.solving.chunks import lsq_from_chunks
from qpbridge.solving.compare import Comparison, compare
from qpbridge.solving.config import Config, use
from qpbridge.solving.conflict import Conflict, conflict
from qpbridge.solving.prepare import Prepared, prepare
from qpbridge.solving.solve import plan, solve
from qpbridge.verify.optimality import Report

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
    "Error",
    "FormatError",
    "Model",
    "NonConvexError",
    "Plan",
    "Prepared",
    "Problem",
    "ProblemError",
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
    "lsq_from_chunks",
    "norm1",
    "norm2",
    "passes",
    "plan",
    "prepare",
    "quad_form",
    "read",
    "solve",
    "solve_batch",
    "sum_squares",
    "to_cvxpy",
    "use",
]
