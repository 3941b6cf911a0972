from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import Self, final

import numpy as np
from numpy.typing import NDArray

from qpbridge.kernels.check import Assessment, Judge
from qpbridge.kernels.data import Compressed, Integers, Matrix, Vector, Work

class Ending(IntEnum):
    RUNNING = 0
    SOLVED = 1
    INFEASIBLE = 2
    BROKEN = 3
    FLAT = 4
    UNCONFIRMED = 5
    UNPROVED = 6

class Method(IntEnum):
    BY_BACKEND = 0
    BY_ITERATION = 1
    BY_CLOSED_FORM = 2
    BY_PROXIMAL_STEPS = 3
    BY_SPARSE_ITERATION = 4

class Factor:
    def steps(
        self, judge: Judge, face: NDArray[np.int8], right: Vector
    ) -> Iterator[tuple[Vector, list[int], float]]: ...

class System:
    columns: Vector
    rows: Vector
    order: int
    constraints: int
    residuals: int
    entries: int
    def __init__(self, P: Matrix, R: Matrix, N: Matrix, free: Integers) -> None: ...
    def assemble(self, top: float, middle: float, bottom: float) -> Compressed: ...
    def assemble_dense(self, top: float, middle: float, bottom: float) -> Vector: ...

@final
class AssembledFactor(Factor):
    def __new__(
        cls,
        solvers: Callable[[System], Iterator[Callable[[Vector], Vector]]],
        balance: float,
        gram: Matrix | None,
        reduce: Callable[[Integers], tuple[Vector, Callable[[Vector], Vector]]] | None,
        find_units: Callable[[], Vector],
    ) -> Self: ...

def second_order(
    cones: object, contacts: NDArray[np.int8], point: object, matrix: object
) -> tuple[Compressed, Compressed]: ...

class Mode(IntEnum):
    JUDGE_ONLY = 0
    CHEAP = 1
    THOROUGH = 2

class Step(IntEnum):
    STALLED = 0
    OUT_OF_WORK = 1
    FINISHED = 2
    CHOOSE_FACE = 3
    SOLVE_NEXT_FACE = 4
    JUDGE_MINIMISER = 5
    REVIEW_PROGRESS = 6

@final
class Options:
    def __init__(
        self,
        mode: Mode,
        *,
        with_floors: bool = False,
        refine_fits: bool = False,
        warm: bool = False,
    ) -> None: ...

@final
class Finisher:
    judge: Judge
    feasible: bool
    complete: bool
    def __new__(cls, judge: Judge) -> Self: ...
    def finish(self, point: object, factor: Factor, options: Options, work: Work) -> Assessment: ...
    def start_from(self, point: object, face: NDArray[np.int8], work: Work) -> None: ...
    def next_step(
        self, factor: Factor, push: Vector | None = None
    ) -> tuple[Vector, Vector, float] | None: ...

class Engine:
    judge: Judge
    finisher: Finisher
    usable: bool
    def finish_from(
        self, point: object, options: Options, work: Work, may_iterate: bool
    ) -> Assessment: ...
    def restate(self, problem: object) -> None: ...
    def take_changes(self, positions: dict[str, int], infinite_from: float) -> None: ...
    def solve(
        self, changes: dict[str, object], work: Work, restart: bool = False
    ) -> Assessment | None: ...
