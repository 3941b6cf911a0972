"""Points, certificates and statuses: what travels back from a backend."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING

import numpy as np

from qpbridge.problem import inputs
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.matrices import Vector

if TYPE_CHECKING:
    from qpbridge.problem.base import Problem


class Status(StrEnum):
    """How a solve ended. The first three are checked against the problem as it was stated."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INACCURATE = "inaccurate"
    LIMIT = "limit"
    FAILED = "failed"


@dataclass(frozen=True, slots=True, eq=False)
class Point:
    """Variables and multipliers, with ∇f(x) + G'z + A'y + z_box − Σ(τc + F'v) = 0 at a solution.

    z and z_box are positive at an upper limit and negative at a lower one. z_cone stacks (τ, v)
    for each cone.
    """

    x: Vector
    y: Vector
    z: Vector
    z_box: Vector
    z_cone: Vector

    @classmethod
    def of(
        cls,
        problem: "Problem",
        x: Vector | None = None,
        y: Vector | None = None,
        z: Vector | None = None,
        z_box: Vector | None = None,
        z_cone: Vector | None = None,
    ) -> "Point":
        """Return a point of the problem's sizes, with zeros for the parts left out."""
        parts = zip((x, y, z, z_box, z_cone), sizes(problem).values(), strict=True)
        return cls(
            *(np.zeros(k) if part is None else np.array(part, dtype=float) for part, k in parts)
        )

    @property
    def _parts(self) -> tuple[Vector, Vector, Vector, Vector, Vector]:
        return self.x, self.y, self.z, self.z_box, self.z_cone

    def _is_finite(self) -> bool:
        return bool(np.isfinite(np.concatenate(self._parts)).all())


def sizes(problem: "Problem") -> dict[str, int]:
    """Return the length of each part of a point."""
    return {
        "x": problem.n,
        "y": len(problem.b),
        "z": len(problem.h),
        "z_box": problem.n,
        "z_cone": len(problem.cones.offset),
    }


def point_from(problem: "Problem", answer: object, name: str) -> Point:
    """Return a caller's `Point`, `Solution` or plain x as a point of this problem."""
    lengths = sizes(problem)
    whole = hasattr(answer, "z_cone")
    given = {part: getattr(answer, part) for part in lengths} if whole else {"x": answer}
    if given["x"] is None:
        raise ProblemError(f"{name} has no x")
    parts = {}
    for part, value in given.items():
        label = f"{name}.{part}" if whole else name
        parts[part] = require_length(label, inputs.vector(label, value), lengths[part])
    return Point.of(problem, **parts)


def require_length(name: str, values: Vector, length: int) -> Vector:
    if len(values) != length:
        raise ProblemError(f"{name} has {len(values)} entries but the problem needs {length}")
    return values


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    """What a backend claims, before any check.

    With `infeasible`, the multipliers of `point` are a Farkas certificate. With `unbounded`, its x
    is a ray. `point` is None where the backend gives nothing.
    """

    status: Status
    point: Point | None = None
    iterations: int = 0
    message: str = ""


@dataclass(frozen=True, slots=True, eq=False)
class Certificate:
    """The checked proof behind `infeasible` or `unbounded`. Parts that do not apply are None.

    Infeasible: G'z + A'y + z_box − Σ(τc + F'v) = 0, while the multipliers times their limits sum to
    −1. Where a lower limit exceeds its own upper limit, one signed multiplier cannot say so, and
    `crossed` holds the place instead: ("G", row) or ("x", variable).

    Unbounded: `point` + t `ray` is feasible for all t >= 0, and the objective falls by t.
    """

    y: Vector | None = None
    z: Vector | None = None
    z_box: Vector | None = None
    z_cone: Vector | None = None
    crossed: tuple[str, int] | None = None
    ray: Vector | None = None
    point: Vector | None = None
