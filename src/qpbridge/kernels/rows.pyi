from collections.abc import Sequence
from typing import Literal, TypeAlias, overload

import numpy as np
from numpy.typing import NDArray

from qpbridge.kernels.views import Matrix, Vector

Integers: TypeAlias = NDArray[np.int32]
Compressed: TypeAlias = tuple[Vector, Integers, Integers]

@overload
def gather(
    blocks: Sequence[Matrix],
    chosen: Integers | None = None,
    factors: Vector | None = None,
    *,
    dense: Literal[True],
) -> Vector: ...
@overload
def gather(
    blocks: Sequence[Matrix],
    chosen: Integers | None = None,
    factors: Vector | None = None,
    *,
    dense: Literal[False],
) -> Compressed: ...
def transpose(
    values: Vector, columns: Integers, starts: Integers, width: int, upper: bool = False
) -> Compressed: ...
def is_canonical(values: object, columns: object, starts: object, width: int) -> bool: ...
def join(*vectors: Vector) -> Vector: ...
