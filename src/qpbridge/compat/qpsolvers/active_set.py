"""`ActiveSet`, where qpsolvers keeps it."""

from qpbridge.compat._qpsolvers_types import ActiveSet

__all__ = ["ActiveSet"]
