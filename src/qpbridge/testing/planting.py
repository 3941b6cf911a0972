"""Random problems built around a chosen answer.

Matrices hold small integers and vectors small multiples of ¼, so every planted relation holds
exactly in floating point.
"""

from dataclasses import dataclass
from math import inf
from typing import Literal

import numpy as np

from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import Cones
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Dense, Matrix, Vector
from qpbridge.problem.quadratic import QP, SOCP

Kind = Literal["lsq", "qp", "lp", "socp"]


@dataclass(frozen=True)
class Planted:
    """A problem and its true answer.

    Attributes:
        problem: The problem.
        status: Its status.
        point: For `optimal`, a solution with its multipliers.
        objective: The optimal value.
        unique_x: Whether that x is known to be the only minimiser.
        unique_multipliers: Whether those multipliers are the only ones.

    Examples:
        >>> from qpbridge.testing import planted
        >>> print(planted("lp", status="unbounded").status)
        unbounded
    """

    problem: Problem
    status: Status
    point: Point | None = None
    objective: float | None = None
    unique_x: bool = False
    unique_multipliers: bool = False


def planted(
    kind: Kind = "qp",
    seed: int = 0,
    *,
    n: int = 12,
    singular: bool = False,
    sparse: bool = False,
    status: str = "optimal",
) -> Planted:
    """Make a random problem around a known answer, with every kind of row and bound.

    Args:
        kind: "lsq", "qp", "lp" or "socp".
        seed: The same seed gives the same problem.
        n: The number of variables, at least 4.
        singular: Whether the Hessian is singular. An LP's always is, and a singular SOCP has no P.
        sparse: Whether the matrices are sparse.
        status: "optimal", "infeasible" or "unbounded". The last needs a singular problem that is
            no LSQ.

    Returns:
        A `Planted`.

    Examples:
        >>> import numpy as np
        >>> import qpbridge as qb
        >>> from qpbridge.testing import planted
        >>> case = planted("qp", seed=3)
        >>> np.allclose(qb.solve(case.problem).x, case.point.x)
        True
    """
    singular = singular or kind == "lp"
    wanted = Status(status)
    if n < 4:
        raise ValueError("a planted problem needs at least 4 variables")
    if wanted is Status.UNBOUNDED and (kind == "lsq" or not singular):
        raise ValueError("an LSQ or a strictly convex problem cannot be unbounded")
    garden = _Garden(np.random.default_rng(seed), n, sparse, wanted is Status.UNBOUNDED)
    x = garden.x
    active = n - 3 if kind == "lp" else n // 3
    G, h_lower, h, z = garden.inequalities(active)
    A = garden.matrix(max(1, n // 8), flat=True)
    y = garden.nonzero(len(A))
    lb, ub, z_box = garden.limits(x, 2, garden.ray)
    M, offset, sizes, z_cone, normals = garden.cones(3 if kind == "socp" else 0)
    force = G.T @ z + A.T @ y + z_box - M.T @ z_cone
    normals = np.vstack([G[z != 0], A, np.eye(n)[z_box != 0], normals])
    if wanted is Status.INFEASIBLE:
        # The active constraints imply force'v <= force'x for every feasible v.
        G, h_lower, h = (
            np.vstack([G, force]),
            np.append(h_lower, force @ x + 1.0),
            np.append(h, inf),
        )

    def store(matrix: Dense) -> Matrix:
        return mx.sparse(matrix) if sparse else matrix

    rows = (store(G), h, store(A), A @ x, lb, ub)
    linear = kind == "lp" or (kind == "socp" and singular)
    B = garden.root(0 if linear else n // 2 if singular else n)
    problem: Problem
    if kind == "lsq":
        noise = garden.nonzero(len(B))
        B, r = np.vstack([B, B, force]), np.concatenate([noise, -noise, [-1.0]])
        problem, objective = LSQ(store(B), B @ x - r, *rows, h_lower=h_lower), 0.5 * r @ r
    else:
        P = B.T @ B
        q = -P @ x - force
        if garden.ray is not None:
            q[0] -= q @ garden.ray + 1.0
        hessian, objective = None if linear else store(P), 0.5 * x @ P @ x + q @ x + 2.5
        if kind == "socp":
            cones = Cones(store(M), offset, sizes)
            problem = SOCP(q, cones, *rows, h_lower=h_lower, P=hessian, constant=2.5)
        else:
            problem = QP(hessian, q, *rows, h_lower=h_lower, constant=2.5)
    if wanted is not Status.OPTIMAL:
        return Planted(problem, wanted)
    return Planted(
        problem,
        wanted,
        Point(x, y, z, z_box, z_cone),
        float(objective),
        unique_x=bool(np.linalg.matrix_rank(np.vstack([B, normals])) == n),
        unique_multipliers=bool(np.linalg.matrix_rank(normals) == len(normals)),
    )


class _Garden:
    """Draws the parts of a problem around x, leaving room along a ray if there is one."""

    def __init__(self, random: np.random.Generator, n: int, sparse: bool, unbounded: bool) -> None:
        self.random, self.n = random, n
        self.density = min(1.0, 4.0 / n) if sparse else 1.0
        self.x = self.nonzero(n)
        self.ray = np.append(1.0, random.integers(-1, 2, n - 1)) if unbounded else None

    def nonzero(self, count: int) -> Vector:
        return np.asarray(
            self.random.choice([-1, 1], count) * self.random.integers(2, 9, count) / 4
        )

    def matrix(self, rows: int, *, flat: bool = False) -> Dense:
        """Return rows that are not all zero. `flat` ones are orthogonal to the ray."""
        shape = (rows, self.n)
        M = self.random.integers(-3, 4, shape) * (self.random.random(shape) < self.density) * 1.0
        M[np.arange(rows), self.random.integers(1, self.n, rows)] = self.random.choice(
            [-2, 2], rows
        )
        if flat and self.ray is not None:
            M[:, 0] -= M @ self.ray
        return M.astype(float)

    def root(self, rank: int) -> Dense:
        B = self.matrix(rank, flat=True)
        return np.vstack([B, np.eye(self.n)]) if rank == self.n else B

    def limits(
        self, values: Vector, active: int, drift: Vector | None
    ) -> tuple[Vector, Vector, Vector]:
        """Return lower and upper limits around the values, and multipliers for `active` of them."""
        count = len(values)
        gaps = np.abs([self.nonzero(count), self.nonzero(count)])
        gaps[self.random.random((2, count)) < 0.4] = inf
        multipliers = self.nonzero(count) * (self.random.permutation(count) < active)
        gaps[0, multipliers < 0], gaps[1, multipliers > 0] = 0.0, 0.0
        if drift is not None:
            gaps[0, drift < 0], gaps[1, drift > 0] = inf, inf
        return values - gaps[0], values + gaps[1], multipliers

    def inequalities(self, active: int) -> tuple[Dense, Vector, Vector, Vector]:
        G = self.matrix(active + self.n // 2)
        return G, *self.limits(G @ self.x, active, None if self.ray is None else G @ self.ray)

    def cones(self, count: int) -> tuple[Dense, Vector, list[int], Vector, Dense]:
        """Return cones with x on the surface, inside, and at the apex, and the active normals."""
        s = np.array([2.5, 1.5, -2.0, 3.0, 1.0, 0.5, 1.0, 0.0, 0.0])[: 9 if count else 0]
        z = np.array([1.25, -0.75, 1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.5])[: len(s)]
        M = self.matrix(len(s), flat=True)
        normals = np.vstack([z[:3] @ M[:3], M[7:]]) if count else M
        return M, s - M @ self.x, [3, 4, 2][:count], z, normals
