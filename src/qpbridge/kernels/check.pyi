from enum import IntEnum
from typing import Self, final

import numpy as np
from numpy.typing import NDArray

from qpbridge.kernels.data import Matrix, Vector
from qpbridge.verify.balance import RotatedConeScaling

BOTH_SIDES: int

FACTS: int

class Level(IntEnum):
    FAILS = 0
    PASSES = 1
    CONFIRMED = 2

class Contact(IntEnum):
    INSIDE = 0
    SURFACE = 1
    APEX = 2

@final
class Assessment:
    x: Vector
    answer: Vector
    level: int
    passes: bool
    reason: str
    value: float
    errors: dict[str, float]
    residuals: tuple[float, float, float]
    projection: float
    has_floors: bool
    error: float
    excess: float
    tol: float
    abs_tol: float
    certificate: Vector | None
    ray: Vector | None
    contradiction: Vector | None
    better: Assessment | None
    scaling: RotatedConeScaling | None
    method: int
    iterations: int
    stop: int
    refined: bool
    is_ill_posed: bool
    raw: tuple[float, float, float]
    def replace(self, *, level: int | None = None, **fields: object) -> Assessment: ...
    def as_stated(self, stated: Assessment, primal: float, stationarity: float) -> Assessment: ...
    @staticmethod
    def of_item(x: Vector, answer: Vector, facts: Vector, tol: float) -> Assessment: ...

_Floors = tuple[Vector, Vector, Vector, float]

@final
class RotatedCones:
    twins: NDArray[np.int32]
    signs: NDArray[np.int32]
    count: int
    def __new__(cls, problem: object) -> Self: ...
    def fitted_gains(self, with_cost: bool) -> Vector: ...
    def gains_at(self, x: Vector, gains: Vector, notable: float) -> Vector | None: ...
    def balanced(self, gains: Vector) -> tuple[Vector, Vector]: ...
    def carried(self, gains: Vector, z_cone: Vector) -> Vector: ...
    def forced_rows(self) -> NDArray[np.bool_]: ...

@final
class Judge:
    tol: float
    abs_tol: float
    definite: bool
    independent: bool
    condition: float
    def __new__(
        cls, problem: object, tol: float, abs_tol: float, matrix: Matrix | None = None
    ) -> Self: ...
    def assess(
        self, point: object, projection: float = -1.0, minimiser: object = None
    ) -> Assessment: ...
    def refutation(self, claim: object) -> Vector | None: ...
    def contradiction(self) -> int: ...
    def tidied(self, point: object) -> Vector: ...
    def face(
        self, point: object, least: float, reach: float, with_floors: bool
    ) -> NDArray[np.int8]: ...
    def first_face_of(self, point: object) -> NDArray[np.int8] | None: ...
    def floors_at(self, x: Vector) -> tuple[Vector, Vector]: ...
    def equilibrate(self, with_cost: bool) -> Vector: ...
    def exact_gap(self, point: object) -> float: ...

def is_convincing(gain: float, terms: float, error: float, tol: float, has_cones: bool) -> bool: ...
def unresolved(
    cones: object, stacked: Vector, error: float, terms: Vector | None = None
) -> NDArray[np.bool_]: ...
def tiny_sizes(problem: object) -> tuple[float, float, Vector] | None: ...
def cost_of(problem: object, x: Vector) -> tuple[float, float, Vector, Vector]: ...
def diagonal_model_of(problem: object) -> tuple[Vector, Vector]: ...
