from qpbridge.kernels.executor import Options
from qpbridge.kernels.views import Vector

class DenseFace:
    sides: Vector
    usable: bool
    def __init__(
        self,
        problem: object,
        matrix: object,
        vector: Vector,
        is_fit: bool,
        options: Options,
        point: object,
    ) -> None: ...
    def solve(self, top: Vector, bottom: Vector | None) -> tuple[Vector, Vector]: ...

def outer_sum(
    pattern: object, weight: float, a: Vector, u: Vector, b: Vector, x: Vector
) -> Vector: ...
