from qpbridge.kernels.views import Vector

def solve(
    transposed: Vector, d: Vector, guess: Vector, max_iter: int, deadline: float
) -> tuple[bool, int, Vector]: ...
