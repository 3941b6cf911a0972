"""The problem as a route gets it, and how an answer shows a better way to state it."""

from dataclasses import dataclass

from qpbridge.kernels.check import Assessment
from qpbridge.passes.recenter import Recentered
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.immutable import cached_property
from qpbridge.problem.matrices import Vector
from qpbridge.verify.balance import NOTABLE, RotatedConeScaling

# Moving the origin is worth a run where it takes away this much of the terms.
FAR_FROM_ORIGIN = 1e3


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem with its cones balanced, and perhaps from another origin."""

    scaling: RotatedConeScaling
    origin: Vector | None = None
    guessed: bool = False  # whether the data alone gave the balance

    @classmethod
    def first(cls, problem: Problem, *, cost: bool = True) -> "Statement":
        return cls(RotatedConeScaling.of(problem).by_units(cost=cost), None, True)

    def carried(self, start: Point) -> Point:
        """Return a guess at the stated problem's answer as one for the balanced problem."""
        return self.scaling.constraints.tidy(self.scaling.carry(start, None))

    @cached_property
    def shift(self) -> Recentered | None:
        problem = self.scaling.constraints.problem
        return None if self.origin is None else Recentered(problem, self.origin)

    @property
    def problem(self) -> Problem:
        return self.scaling.constraints.problem if self.shift is None else self.shift.problem

    def improved(self, found: Assessment | None, feasible: Vector | None) -> "Statement | None":
        """Return a statement that suits an answer, or else a feasible point, notably better."""
        scaling = self.scaling if found is None else self.scaling.at(found.x)
        if self.guessed and (priced := self.scaling.by_units(limits=False)) is not self.scaling:
            # A backend stops short of an answer that lies far out on a parabola.
            scaling = priced if (NOTABLE * priced.gains >= scaling.gains).all() else scaling
        if scaling is not self.scaling:
            return Statement(scaling)
        x = feasible if found is None else found.x
        if x is None:
            return None
        left = 1.0 if found is None else min(1.0, found.errors["local_scale"] * mx.largest(x))
        moved = x if self.origin is None else x - self.origin
        return Statement(scaling, x) if mx.largest(moved) > FAR_FROM_ORIGIN * left else None
