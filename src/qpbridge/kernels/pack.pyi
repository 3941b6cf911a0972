from qpbridge.kernels.views import Vector

def dense_rows(
    problem: object, widen: float = 0.0, far: Vector | None = None
) -> tuple[Vector, Vector, Vector]: ...
