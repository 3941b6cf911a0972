from qpbridge.kernels.views import Vector

def solve(
    problem: object,
    guess: Vector | None,
    may_close: bool,
    least_pivot: float,
    tol: float,
    max_iter: int,
) -> tuple[Vector, Vector, Vector, Vector, float, int, float, float, float, float] | None: ...
