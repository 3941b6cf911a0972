from qpbridge.kernels.views import Matrix, Vector

class Measured:
    rank: int
    condition: float
    R: Vector | None

def measure(P: Matrix, largest: int) -> Measured | None: ...
def factor(P: Vector) -> tuple[Vector, float]: ...
def inverse(R: Vector) -> Vector: ...
