"""The base of objects that are validated once and never change."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from qpbridge.problem.matrices import frozen


class Immutable:
    """Refuses assignment. Subclasses fill `vars(self)` when they are built."""

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; make a new one")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; make a new one")

    def __setstate__(self, state: dict[str, object]) -> None:
        # Arrays may come back writable, unaligned, or in a buffer that someone else holds.
        def own(value: object) -> object:
            return frozen(value.copy()) if isinstance(value, np.ndarray | sp.csr_array) else value

        vars(self).update({name: own(value) for name, value in state.items()})


if TYPE_CHECKING:
    from functools import cached_property
else:
    from qpbridge.kernels.data import CachedProperty as cached_property


__all__ = ["Immutable", "cached_property"]
