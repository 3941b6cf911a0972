from typing import Self, final

import numpy as np
from numpy.typing import NDArray

from qpbridge.kernels.check import Judge
from qpbridge.kernels.data import Matrix, Measured, Vector, Work
from qpbridge.kernels.finish import Ending, Engine, Factor, Options

LATE: float
MOST_INEQUALITIES: int

def solve_active_set(
    constraints: object,
    R: Vector,
    d: Vector,
    q: Vector,
    guess: NDArray[np.int8] | None,
    max_iter: int,
    deadline: float,
    closed: bool,
) -> tuple[Ending, int, Vector]: ...
def solve_nnls(
    transposed: Vector, d: Vector, guess: Vector, max_iter: int, deadline: float
) -> tuple[bool, int, Vector]: ...

@final
class CholeskyFactor(Factor):
    judge: Judge
    usable: bool
    singular: bool
    def __new__(
        cls, judge: Judge, measured: Measured | None = None, gram: Vector | None = None
    ) -> Self: ...

@final
class BoxFactor(Factor):
    def __new__(cls, whole: CholeskyFactor) -> Self: ...

@final
class DenseSettings:
    small: bool
    def __init__(
        self,
        options: Options,
        *,
        tol: float,
        abs_tol: float,
        max_iter: int,
        may_close: bool,
        may_iterate: bool,
        pivots: bool,
        small: bool,
    ) -> None: ...

@final
class DenseEngine(Engine):
    factor: CholeskyFactor
    def __new__(
        cls,
        problem: object,
        matrix: Matrix,
        measured: Measured | None,
        gram: Vector | None,
        settings: DenseSettings,
    ) -> Self: ...
    def start_from(self, point: object) -> None: ...
    def expect_many_solves(self) -> None: ...
    def solve_items(
        self, stacks: dict[int, Vector], answers: Vector, facts: Vector, work: Work
    ) -> None: ...

@final
class DenseFace:
    sides: NDArray[np.int8]
    usable: bool
    def __new__(cls, factor: CholeskyFactor, point: object) -> Self: ...
    def solve(self, top: Vector, bottom: Vector | None) -> tuple[Vector, Vector]: ...

def outer_sum(
    pattern: Matrix, weight: float, a: Vector, u: Vector, b: Vector, x: Vector
) -> Vector: ...
