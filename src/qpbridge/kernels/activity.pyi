from qpbridge.kernels.rows import Integers
from qpbridge.kernels.views import Vector

VIOLATED: float

def guess(
    problem: object, point: object, cost: object, floors: object, least: float
) -> tuple[Vector, Integers]: ...
def events(
    problem: object, start: object, end: object, sides: Vector, contacts: Integers
) -> tuple[float, bool, Vector, Integers]: ...
