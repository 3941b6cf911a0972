"""What `solve` returns."""

from dataclasses import dataclass
from typing import NamedTuple, Self

from qpbridge.problem.answers import Certificate, Status
from qpbridge.problem.errors import SolveError
from qpbridge.problem.matrices import Vector


class Residuals(NamedTuple):
    """Absolute residuals: the largest violation, the largest stationarity error, the gap."""

    primal: float
    dual: float
    gap: float


class Timings(NamedTuple):
    """Seconds: in all, and inside backends (with the translation of data for them)."""

    total: float
    backend: float


@dataclass(slots=True, eq=False)
class Attempt:
    """One run of a backend, and what the check made of it.

    `claimed` is the backend's own status and `status` the checked one. `accuracy` is what the
    backend was asked for, and `error` the worst relative error of its answer. `fused` says that
    the attempt ran as one compiled call. `raw_residuals` are those of the backend's own answer,
    before refinement.
    """

    backend: str
    route: tuple[str, ...]
    status: Status
    claimed: Status
    accuracy: float
    error: float | None
    iterations: int
    seconds: float
    message: str = ""
    refined: bool = False
    fused: bool = False
    raw_residuals: Residuals | None = None


@dataclass(slots=True, eq=False, repr=False)
class Solution:
    """A checked answer.

    `x` is the best point found for `inaccurate` and `limit`, and None where there is none; the
    multipliers, `objective` and `residuals` are then None too. Signs follow

        ∇f(x) + G'z + A'y + z_box − Σ(τc + F'v) = 0

    with z and z_box positive at an upper limit. `z_cone` stacks (τ, v) for each cone, and
    `problem.cones.split` takes it apart.
    """

    status: Status
    x: Vector | None
    objective: float | None
    y: Vector | None
    z: Vector | None
    z_box: Vector | None
    z_cone: Vector | None
    residuals: Residuals | None
    certificate: Certificate | None
    backend: str
    route: tuple[str, ...]
    attempts: tuple[Attempt, ...]
    timings: Timings
    message: str

    def raise_for_status(self) -> Self:
        """Raise `SolveError` unless the status is `optimal`. Return the solution."""
        if self.status is not Status.OPTIMAL:
            raise SolveError(f"{self.status} on {self.backend}: {self.message}")
        return self

    def __repr__(self) -> str:
        objective = "" if self.objective is None else f", objective {self.objective:.10g}"
        message = f": {self.message}" if self.message else ""
        return f"<Solution: {self.status} on {self.backend}{objective}{message}>"
