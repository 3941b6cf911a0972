from qpbridge.kernels.views import Vector

def errors(
    problem: object, claim: object, sizes: Vector, negligible: float
) -> tuple[Vector, float, float, float]: ...
