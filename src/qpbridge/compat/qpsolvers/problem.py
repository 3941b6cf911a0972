"""`Problem`, where qpsolvers keeps it."""

from qpbridge.compat._qpsolvers_types import Problem

__all__ = ["Problem"]
