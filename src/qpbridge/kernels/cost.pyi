from qpbridge.kernels.views import Matrix, Vector

def quadratic(
    P: Matrix, q: Vector, constant: float, x: Vector
) -> tuple[float, float, Vector, Vector]: ...
