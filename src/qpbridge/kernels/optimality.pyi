from typing import TypedDict

SMALL_LIMIT: float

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

def margin_of_zero_rows(problem: object) -> float: ...
def errors(
    problem: object, point: object, cost: object, floors: object, enough: float
) -> Errors: ...
