"""Points, certificates and statuses: what travels back from a backend."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from qpbridge.problem import inputs
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.matrices import Vector


class Status(StrEnum):
    """How a solve ended. Each member equals its name in lower case.

    Attributes:
        OPTIMAL: x passed the check on the problem as it was stated.
        INFEASIBLE: No x meets the constraints, and a certificate proves it.
        UNBOUNDED: The cost falls without end, and a certificate proves it.
        INACCURATE: There is a point, but it did not pass.
        LIMIT: Time or iterations ran out first.
        FAILED: There is neither a point nor a proof.

    Examples:
        >>> import qpbridge as qb
        >>> qb.solve(qb.QP(None, [1], lb=2, ub=1)).status == "infeasible"
        True
    """

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INACCURATE = "inaccurate"
    LIMIT = "limit"
    FAILED = "failed"


@dataclass(frozen=True, slots=True, eq=False)
class Point:
    """Variables and multipliers, with the signs of `Solution`.

    Attributes:
        x: The variables.
        y: The multipliers of A.
        z: Those of G.
        z_box: Those of the bounds.
        z_cone: (τ, v) for each cone, stacked.

    Examples:
        >>> import qpbridge as qb
        >>> from qpbridge.extend import Point
        >>> Point.of(qb.QP(None, [1, 1]), x=[3, 4]).z_box
        array([0., 0.])
    """

    x: Vector
    y: Vector
    z: Vector
    z_box: Vector
    z_cone: Vector

    @classmethod
    def of(
        cls,
        problem: Problem,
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


def sizes(problem: Problem) -> dict[str, int]:
    """Return the length of each part of a point."""
    return {
        "x": problem.n,
        "y": len(problem.b),
        "z": len(problem.h),
        "z_box": problem.n,
        "z_cone": len(problem.cones.offset),
    }


def point_from(problem: Problem, answer: object, name: str) -> Point:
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

    Attributes:
        status: The backend's own status.
        point: Its answer, or None. With `infeasible` the multipliers are a Farkas certificate, and
            with `unbounded` x is a ray.
        iterations: Its count of iterations.
        message: Its own words.

    Examples:
        >>> import qpbridge as qb
        >>> from qpbridge.extend import Outcome
        >>> Outcome(qb.Status.LIMIT, iterations=200).point is None
        True
    """

    status: Status
    point: Point | None = None
    iterations: int = 0
    message: str = ""


@dataclass(frozen=True, slots=True, eq=False)
class Certificate:
    """The checked proof of `infeasible` or `unbounded`. Parts that do not apply are None.

    For `infeasible`, G'z + A'y + z_box − Σ(τc + F'v) = 0, while the multipliers times their bounds
    sum to −1.

    Attributes:
        y: The multipliers of A.
        z: Those of G.
        z_box: Those of the bounds.
        z_cone: Those of the cones.
        crossed: In place of multipliers, `("G", row)` or `("x", variable)` whose lower bound
            exceeds its upper bound.
        ray: For `unbounded`: point + t ray is feasible for all t >= 0, and the objective falls by
            t.
        point: A feasible point.

    Examples:
        >>> import qpbridge as qb
        >>> qb.solve(qb.QP(None, [-2], lb=0)).certificate.ray
        array([0.5])
    """

    y: Vector | None = None
    z: Vector | None = None
    z_box: Vector | None = None
    z_cone: Vector | None = None
    crossed: tuple[str, int] | None = None
    ray: Vector | None = None
    point: Vector | None = None


def parts_of(point: Point) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    return point.x, point.y, point.z, point.z_box, point.z_cone


def is_finite(point: Point) -> bool:
    return bool(np.isfinite(np.concatenate(parts_of(point))).all())
