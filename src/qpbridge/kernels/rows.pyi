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
def without_zeros(values: Vector, columns: Integers, starts: Integers) -> Compressed: ...
def spread(
    all_columns: Integers, all_starts: Integers, values: Vector, columns: Integers, starts: Integers
) -> Vector | None: ...
def same_bytes(left: NDArray[np.generic], right: NDArray[np.generic]) -> bool: ...
def is_canonical(
    values: object, columns: object, starts: object, width: int, zeros: bool = False
) -> bool: ...
def join(*vectors: Vector) -> Vector: ...
