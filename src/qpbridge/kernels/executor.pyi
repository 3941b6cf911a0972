from collections.abc import Mapping
from typing import Literal

from qpbridge.kernels.curvature import Measured
from qpbridge.kernels.views import Matrix, Vector

FACTS: int

class Options:
    def __init__(
        self,
        *,
        may_close: bool,
        may_iterate: bool,
        exact: bool,
        tol: float,
        caller_tol: float,
        abs_tol: float,
        max_iter: int,
    ) -> None: ...

class Result:
    x: Vector
    answer: Vector
    facts: dict[str, float]
    value: float
    infeasible: bool
    refined: bool
    singular: bool
    closed: bool
    sparse: bool
    raw: tuple[float, float, float]
    @staticmethod
    def of_item(x: Vector, answer: Vector, facts: Vector) -> Result: ...

def solve(
    problem: object,
    matrix: Matrix,
    vector: Vector,
    is_fit: bool,
    options: Options,
    deadline: float,
    guess: Vector | None = None,
    curvature: Measured | None = None,
    point: object = None,
) -> Result | None: ...

class Executor:
    usable: bool
    positions: dict[str, int]
    def solve(
        self, changes: Mapping[str, object], deadline: float
    ) -> Result | Literal[False] | None: ...

class DenseExecutor(Executor):
    def __init__(
        self,
        problem: object,
        matrix: Matrix,
        vector: Vector,
        is_fit: bool,
        options: Options,
        positions: dict[str, int],
        infinite_from: float,
    ) -> None: ...
    def solve_items(self, stacks: Mapping[str, Vector], answers: Vector, facts: Vector) -> None: ...
