from typing import Self, final

import numpy as np
from numpy.typing import NDArray

from qpbridge.kernels.check import Judge
from qpbridge.kernels.data import Compressed, Integers, Matrix, Vector, Work
from qpbridge.kernels.finish import Ending, Engine, Factor, Options

@final
class SparseLU:
    @property
    def work(self) -> float: ...
    def __new__(
        cls,
        sequence: Integers,
        most_entries: float,
        dependent: float = ...,
        most_work: float = ...,
        deadline: float = ...,
    ) -> Self: ...
    def factor_independent(self, matrix: Matrix) -> NDArray[np.bool_] | None: ...
    def solved(self, right: Vector) -> Vector: ...

@final
class SparseLDL:
    sequence: Integers
    pivots: Vector
    flops: float
    entries: float
    dense_order: int
    def __new__(
        cls, matrix: Matrix, dense_from: float, most_flops: float = ..., deadline: float = ...
    ) -> Self: ...
    def fits(self, matrix: Matrix) -> bool: ...
    def factor(
        self,
        matrix: Matrix,
        deadline: float = ...,
        shifts: Vector | None = None,
        least: float = 0.0,
    ) -> bool: ...
    def solve(self, right: Vector) -> Vector: ...
    def factors(self) -> tuple[Compressed, Vector]: ...

@final
class ProjectedCG:
    diagonal: Vector
    direction: Vector
    iterations: int
    def __new__(cls, matrix: Matrix, is_fit: bool, shift: Vector | None = None) -> Self: ...
    def projection(
        self, gradient: Vector, lower: Vector, upper: Vector, least: float, most: float, work: Work
    ) -> float: ...
    def minimise(
        self,
        x: Vector,
        gradient: Vector,
        lower: Vector,
        upper: Vector,
        tolerance: Vector,
        most_iterations: float,
        deadline: float,
    ) -> Ending: ...

@final
class IterativeFactor(Factor):
    def __new__(cls, solver: ProjectedCG, work: Work) -> Self: ...

@final
class FaceSystem(Factor):
    too_costly: bool
    def __new__(
        cls,
        n: int,
        constraints: int,
        scale: Vector,
        sequence: Integers,
        most_entries: float,
        most_work: float = ...,
    ) -> Self: ...

@final
class SparseEngine(Engine):
    factor: FaceSystem
    def __new__(
        cls, system: FaceSystem, options: Options, max_iter: int, allowance: float
    ) -> Self: ...
    def load(self, judge: Judge, matrices: tuple[Matrix, Matrix, Matrix]) -> None: ...
    def start_from(self, point: object) -> None: ...
