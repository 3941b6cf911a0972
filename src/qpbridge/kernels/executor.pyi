from collections.abc import Mapping

from qpbridge.kernels.views import Matrix, Vector

# may_close, may_iterate, exact, least_pivot, tol, projection_tol, abs_tol, max_iter
Rules = tuple[bool, bool, bool, float, float, float, float, int]
# x, the answer, its value, closed, iterations, error, primal, dual, gap
Result = tuple[Vector, Vector, float, bool, int, float, float, float, float]

def solve(
    problem: object,
    matrix: Matrix,
    vector: Vector,
    is_fit: bool,
    guess: Vector | None,
    rules: Rules,
) -> Result | None: ...

class Executor:
    usable: bool
    positions: dict[str, int]
    def __init__(
        self,
        problem: object,
        matrix: Matrix,
        vector: Vector,
        is_fit: bool,
        rules: Rules,
        positions: dict[str, int],
        infinite_from: float,
    ) -> None: ...
    def solve(self, changes: Mapping[str, object]) -> Result | None: ...
    def solve_items(self, stacks: Mapping[str, Vector], answers: Vector, facts: Vector) -> None: ...
