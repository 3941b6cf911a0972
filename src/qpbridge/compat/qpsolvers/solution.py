"""`Solution`, where qpsolvers keeps it."""

from qpbridge.compat._qpsolvers_types import Solution

__all__ = ["Solution"]
