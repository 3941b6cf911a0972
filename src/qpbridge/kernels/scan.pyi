from collections.abc import Callable

from qpbridge.kernels.views import Matrix, Vector

def finite_copy(value: object, ndim: int) -> Vector | None: ...
def limit_copy(value: object, infinite_from: float) -> Vector | None: ...
def is_symmetric(matrix: Matrix) -> bool: ...
def take_constraints(
    into: dict[str, object],
    n: int,
    G: object,
    h: object,
    A: object,
    b: object,
    lb: object,
    ub: object,
    h_lower: object,
    infinite_from: float,
    absent: Callable[[int, int], tuple[Vector, ...]],
) -> bool: ...
def take_quadratic(into: dict[str, object], P: object, q: object, constant: object) -> bool: ...
def is_set(first: bytes, second: bytes) -> bool: ...
