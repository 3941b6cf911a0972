"""The units of the equilibrated problem, and the floors that the check takes from them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qpbridge.kernels.optimality import SMALL_LIMIT
from qpbridge.kernels.views import product
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Cost
from qpbridge.problem.matrices import Dense, Indices, Vector
from qpbridge.verify.stacked import StackedConstraints

# A limit this many times larger than its constraint's terms may only stand in for infinity. All
# such limits together get FAR_WEIGHT, so they count only where nothing else gives a size.
FAR = 1e3
FAR_WEIGHT = 1e-3

# Data this far below its unit is a zero with rounding in it.
NOISE = 1e-12


# Conjugate gradients solve small and well-connected problems exactly within this many steps. Along
# long chains the units then stay near the caller's own, rather than drift exponentially.
FIT_STEPS = 100


@dataclass(frozen=True, slots=True)
class Units:
    """Dividing each variable, row of [G; A], cone and the cost by these brings the data near 1."""

    x: Vector
    rows: Vector
    cones: Vector
    cost: float
    anchors: Vector  # each constraint's smaller limit that is neither zero nor noise, or inf


@dataclass(frozen=True, slots=True)
class Floors:
    """The least size of each kind of term."""

    x: Vector
    G: Vector
    A: Vector
    cones: Vector
    gradient: Vector
    cost: float

    @property
    def constraints(self) -> Vector:
        return np.concatenate([self.G, self.A, self.x])


def equilibrate(
    constraints: StackedConstraints, x: Vector | None = None, *, cost: bool = True
) -> Units:
    """Fit units that bring the logarithms of all nonzero data nearest to 0 (Curtis and Reid).

    Unlike equilibration by norms, the fit has one answer, so it follows any rescaling exactly.
    `x` tells which limits are within reach; without it, those that the origin violates are.
    """
    n, rows = constraints.problem.n, constraints.rows
    sizes = np.abs([constraints.lower, constraints.upper])
    real = np.isfinite(sizes) & (sizes > 0.0) & constraints.movable
    plain = real & (sizes >= SMALL_LIMIT)
    if plain.any() and (plain != real).any():
        # Let the matrices alone say how the limits compare.
        ratios = sizes / _fit(constraints, sizes, real * FAR_WEIGHT / real.sum(), True)[: rows + n]
        real &= plain | (ratios > NOISE * np.median(ratios[plain]))

    reach = FAR * constraints.evaluate(np.zeros(n) if x is None else x)[1]
    far = real & (np.array([-constraints.lower, constraints.upper]) > reach) & ~constraints.equal
    units = _fit(constraints, sizes, np.where(far, FAR_WEIGHT / max(1, far.sum()), real), cost)
    anchors = np.where(real, sizes, np.inf).min(axis=0)
    return Units(units[rows : rows + n], units[:rows], units[rows + n : -1], units[-1], anchors)


def _fit(constraints: StackedConstraints, sizes: Dense, weights: Dense, cost: bool) -> Vector:
    """Return the units of the rows, the variables, the cones and the cost, in that order."""
    key = (weights.tobytes(), cost)
    if key not in constraints.fits:
        if len(constraints.fits) > 3:
            del constraints.fits[list(constraints.fits)[-1]]
        constraints.fits[key] = _new_fit(constraints, sizes, weights, cost)
    return constraints.fits[key]


def _new_fit(constraints: StackedConstraints, sizes: Dense, weights: Dense, cost: bool) -> Vector:
    problem = constraints.problem
    cones, first_cone = problem.cones, constraints.rows + problem.n
    last = first_cone + len(cones)
    fit = _Fit(last + 1)
    rows, columns, values = mx.triplets(constraints.matrix)
    used = (np.isfinite(constraints.lower) | np.isfinite(constraints.upper))[rows]
    fit.relate(constraints.rows + columns[used], rows[used], values[used])
    rows, columns, values = mx.triplets(cones.matrix)
    fit.relate(constraints.rows + columns, first_cone + cones.owners[rows], values)
    rows = np.flatnonzero(cones.offset)
    fit.anchor(first_cone + cones.owners[rows], cones.offset[rows], np.ones(len(rows)))
    fit.anchor(np.nonzero(weights)[1], sizes[weights > 0.0], weights[weights > 0.0])
    if cost:
        for power, data in zip((2.0, 1.0), problem.diagonal_model(), strict=True):
            where = np.flatnonzero(data)
            fit.relate(constraints.rows + where, np.full(len(where), last), data[where], power)
    return fit.solve()


def floors_at(constraints: StackedConstraints, x: Vector, cost: Cost) -> Floors:
    """Return the units, lowered wherever the data gives a variable a smaller size of its own.

    So a unit inflated by one huge entry cannot hide an error in an equation that has its own scale.
    """
    problem = constraints.problem
    units = equilibrate(constraints, x)
    curvature, slope = map(np.abs, problem.diagonal_model())

    # A variable's floor must not be visible in any equation with a real constant term.
    size = constraints.evaluate(x)[1] + units.anchors
    steepest = mx.row_max(
        mx.transpose(mx.scaled(constraints.matrix, 1.0 / size[: constraints.rows]))
    )
    sloped = slope > NOISE * units.cost / units.x
    steepest = np.maximum(steepest, sloped * curvature * mx.reciprocal(cost.terms))
    floor = np.minimum(
        np.minimum(units.x, size[constraints.rows :]), mx.reciprocal(steepest, np.inf)
    )

    own = curvature * floor + slope
    gradient = units.cost / units.x
    gradient = np.where(own > NOISE * gradient, np.minimum(own, gradient), gradient)
    rows = np.minimum(units.rows, product(constraints.matrix, floor)[1])
    cones = np.minimum(units.cones, problem.cones.sums(product(problem.cones.matrix, floor)[1]))
    m = len(problem.h)
    return Floors(
        floor, rows[:m], rows[m:], cones, gradient, min(units.cost, float(gradient @ floor))
    )


class _Fit:
    """The normal equations of a least-squares fit of logarithms."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.diagonal, self.right = np.zeros(size), np.zeros(size)
        self.links: list[tuple[Indices, Indices, Vector]] = []

    def relate(self, first: Indices, second: Indices, values: Vector, power: float = 1.0) -> None:
        """Ask for |value| unit[first]^power = unit[second]."""
        logs = np.log(np.abs(values))
        self._add(first, np.full(len(logs), power**2), -power * logs)
        self._add(second, np.ones(len(logs)), logs)
        self.links.append((first, second, np.full(len(logs), -power)))

    def anchor(self, where: Indices, values: Vector, weights: Vector) -> None:
        """Ask for unit[where] = |value|."""
        self._add(where, weights, weights * np.log(np.abs(values)))

    def _add(self, where: Indices, diagonal: Vector, right: Vector) -> None:
        self.diagonal += np.bincount(where, diagonal, self.size)
        self.right += np.bincount(where, right, self.size)

    def solve(self) -> Vector:
        first, second, values = (np.concatenate(part) for part in zip(*self.links, strict=True))
        where = (np.concatenate([first, second]), np.concatenate([second, first]))
        links = sp.csr_array((np.tile(values, 2), where), shape=(self.size, self.size))
        inverse = mx.reciprocal(self.diagonal)
        logs, residual = np.zeros(self.size), self.right.copy()
        direction = inverse * residual
        energy = residual @ direction
        for _ in range(FIT_STEPS):
            if energy <= 1e-14:
                break
            image = links @ direction + self.diagonal * direction
            step = energy / (direction @ image)
            logs += step * direction
            residual -= step * image
            energy, previous = residual @ (inverse * residual), energy
            direction = inverse * residual + (energy / previous) * direction
        return np.exp(np.clip(logs, -700.0, 700.0))
