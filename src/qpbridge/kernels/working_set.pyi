from enum import IntEnum

from qpbridge.kernels.views import Vector

class Verdict(IntEnum):
    RUNNING = 0
    SOLVED = 1
    INFEASIBLE = 2
    BROKEN = 3

def factor(P: Vector) -> tuple[Vector, float]: ...
