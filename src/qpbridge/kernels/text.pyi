from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from qpbridge.kernels.data import Vector

_Indices: TypeAlias = NDArray[np.intp]
_Chosen: TypeAlias = _Indices | Sequence[int]

class Fields:
    line: _Indices
    first: _Indices
    count: _Indices
    indented: NDArray[np.bool_]
    def __init__(self, text: bytes) -> None: ...
    def words(self, chosen: _Chosen) -> list[str]: ...
    def starting_with(self, mark: int, chosen: _Chosen) -> NDArray[np.bool_]: ...
    def keywords(self, chosen: _Chosen, known: list[str]) -> _Indices: ...
    def numbers(self, chosen: _Chosen) -> Vector: ...

class Symbols:
    numbers: _Indices
    first: _Indices
    def __init__(self, fields: Fields, chosen: _Chosen) -> None: ...
    def __len__(self) -> int: ...
    def find(self, chosen: _Chosen) -> _Indices: ...
