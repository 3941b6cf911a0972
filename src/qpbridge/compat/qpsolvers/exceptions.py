"""The errors, where qpsolvers keeps them."""

from qpbridge.compat._qpsolvers_types import (
    NoSolverSelected,
    ParamError,
    ProblemError,
    QPError,
    SolverError,
    SolverNotFound,
)

__all__ = [
    "NoSolverSelected",
    "ParamError",
    "ProblemError",
    "QPError",
    "SolverError",
    "SolverNotFound",
]
