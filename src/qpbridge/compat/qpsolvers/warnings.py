"""The warnings that programs filter. The solves here convert matrices without one."""

__all__ = ["QPWarning", "SparseConversionWarning"]


class QPWarning(UserWarning):
    """The base of the warnings here."""


class SparseConversionWarning(QPWarning):
    """A dense matrix was made sparse."""
