"""Problems with known answers, and the conformance suite for adapters. Neither needs pytest."""

from qpbridge.testing.conformance import CONFORMANCE, check_adapter
from qpbridge.testing.planting import Planted, planted

__all__ = ["CONFORMANCE", "Planted", "check_adapter", "planted"]
