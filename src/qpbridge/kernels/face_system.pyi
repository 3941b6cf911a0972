import numpy as np
from numpy.typing import NDArray

from qpbridge.kernels.views import Vector

class FaceSystem:
    def __init__(
        self,
        n: int,
        constraints: int,
        scale: Vector,
        sequence: NDArray[np.int32],
        most_entries: float,
    ) -> None: ...
