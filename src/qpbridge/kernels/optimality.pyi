from typing import TypedDict

from qpbridge.kernels.views import Matrix, Vector

class Errors(TypedDict):
    feasibility: float
    stationarity: float
    complementarity: float
    gap: float
    primal: float
    dual: float
    duality_gap: float
    miss: float
    local_scale: float

def quadratic(
    P: Matrix, q: Vector, constant: float, x: Vector
) -> tuple[float, float, Vector, Vector]: ...
def margin_of_zero_rows(problem: object) -> float: ...
def errors(
    problem: object, point: object, cost: object, floors: object, enough: float
) -> Errors: ...
def tidy(problem: object, point: object) -> tuple[Vector, Vector, Vector, Vector, Vector]: ...
