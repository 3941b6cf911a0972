from qpbridge.kernels.executor import Executor, Options, Result
from qpbridge.kernels.face_system import FaceSystem
from qpbridge.kernels.views import Matrix, Vector

class SparseExecutor(Executor):
    def __init__(
        self,
        system: FaceSystem,
        options: Options,
        infinite_from: float,
        allowance: float,
    ) -> None: ...
    def load(
        self, problem: object, matrix: Matrix, vector: Vector, positions: dict[str, int]
    ) -> None: ...
    def start_from(self, point: object) -> None: ...
    def finish(self, point: object, deadline: float) -> Result | None: ...
