from qpbridge.kernels.views import Matrix, Vector

HUGE: float

def scan(
    problem: object, objective: Matrix, slope: Vector, curvature: Vector | None = None
) -> bytes: ...
def fields(key: bytes) -> dict[str, int]: ...
