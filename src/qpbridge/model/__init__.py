"""The modelling layer: named variables, expressions and constraints."""

from qpbridge.model import expressions  # noqa: F401  (first, since the others complete it)
