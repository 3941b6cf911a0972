from enum import IntEnum

class Verdict(IntEnum):
    RUNNING = 0
    SOLVED = 1
    INFEASIBLE = 2
    BROKEN = 3
