from qpbridge.kernels.views import Vector
from qpbridge.kernels.working_set import Verdict

def solve(
    constraints: object,
    R: Vector,
    d: Vector,
    q: Vector,
    guess: Vector | None,
    max_iter: int,
    deadline: float,
    closed: bool = False,
) -> tuple[Verdict, int, Vector, Vector, Vector, Vector]: ...
