from collections.abc import Sequence
from typing import Self, TypeAlias, final

import numpy as np
from numpy.typing import NDArray

from qpbridge.kernels.data import Vector

_Indices: TypeAlias = NDArray[np.intp]
_Chosen: TypeAlias = _Indices | Sequence[int]

@final
class Fields:
    line: _Indices
    first: _Indices
    count: _Indices
    indented: NDArray[np.bool_]
    def __new__(cls, text: bytes) -> Self: ...
    def words(self, chosen: _Chosen) -> list[str]: ...
    def starting_with(self, mark: int, chosen: _Chosen) -> NDArray[np.bool_]: ...
    def keywords(self, chosen: _Chosen, known: list[str]) -> _Indices: ...
    def numbers(self, chosen: _Chosen) -> Vector: ...

@final
class Symbols:
    numbers: _Indices
    first: _Indices
    def __new__(cls, fields: Fields, chosen: _Chosen) -> Self: ...
    def __len__(self) -> int: ...
    def find(self, chosen: _Chosen) -> _Indices: ...
