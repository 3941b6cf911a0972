"""The units of the equilibrated problem, and the floors that the check takes from them."""

from typing import NamedTuple

from qpbridge.problem.matrices import Vector
from qpbridge.problem.stacked import StackedConstraints


class Units(NamedTuple):
    """Dividing each variable, row of [G; A], cone and the cost by these brings the data near 1."""

    x: Vector
    rows: Vector
    cones: Vector
    cost: float


class Floors(NamedTuple):
    """The least size that each kind of error is divided by."""

    constraints: Vector
    gradient: Vector

    @property
    def x(self) -> Vector:
        return self.constraints[-len(self.gradient) :]


def equilibrate(constraints: StackedConstraints, *, cost: bool = True) -> Units:
    units, rows = constraints.judge().equilibrate(cost), constraints.rows
    cones = rows + constraints.problem.n
    return Units(units[rows:cones], units[:rows], units[cones:-1], float(units[-1]))


def floors_at(constraints: StackedConstraints, x: Vector) -> Floors:
    return Floors(*constraints.judge().floors_at(x))
