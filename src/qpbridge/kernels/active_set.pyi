from enum import IntEnum

from qpbridge.kernels.views import Vector

class Verdict(IntEnum):
    RUNNING = 0
    SOLVED = 1
    INFEASIBLE = 2
    BROKEN = 3

def factor(P: Vector) -> tuple[Vector, float]: ...
def solve(
    constraints: object,
    R: Vector,
    d: Vector | None,
    q: Vector | None,
    guess: Vector | None,
    max_iter: int,
    deadline: float,
) -> tuple[Verdict, int, Vector, Vector, Vector, Vector]: ...
