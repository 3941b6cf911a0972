"""What the measurements read of a problem. `Problem` itself imports them."""

from typing import Protocol

from qpbridge.problem.cones import Cones
from qpbridge.problem.matrices import Matrix, Vector


class Stated(Protocol):
    n: int
    G: Matrix
    A: Matrix
    lb: Vector
    ub: Vector

    @property
    def cones(self) -> Cones: ...
    @property
    def objective_matrix(self) -> Matrix: ...
