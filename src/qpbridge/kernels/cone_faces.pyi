from qpbridge.kernels.rows import Compressed, Integers
from qpbridge.kernels.views import Vector

def second_order(
    cones: object, contacts: Integers, point: object
) -> tuple[Compressed, Compressed, Vector, Vector]: ...
def multipliers(cones: object, contacts: Integers, weights: Vector, x: Vector) -> Vector: ...
