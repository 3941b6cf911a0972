from collections.abc import Callable

from qpbridge.kernels.rows import Compressed
from qpbridge.kernels.views import Matrix, Vector

class Solved:
    x: Vector
    multipliers: Vector
    gradient: Vector
    correction: Vector
    error: float
    moving: bool

class System:
    columns: Vector
    rows: Vector
    order: int
    entries: int
    def __init__(self, equations: object, R: Matrix) -> None: ...
    def assemble(self, top: float, middle: float, bottom: float) -> Compressed: ...
    def assemble_dense(self, top: float, middle: float, bottom: float) -> Vector: ...
    def refine(
        self,
        inverse: Callable[[Vector], Vector],
        balance: float,
        start: Vector,
        guess: Vector,
        scrub: bool,
    ) -> Solved: ...
