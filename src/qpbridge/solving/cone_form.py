"""The form in which a cone problem is solved and judged: without slacks, and with an interior."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from qpbridge.kernels.check import RotatedCones
from qpbridge.kernels.data import cone_shapes
from qpbridge.passes.cone_slacks import WithoutSlacks, without_cone_slacks
from qpbridge.passes.facial_reduction import OnFaces
from qpbridge.passes.sparse_storage import InSparseStorage
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.facts import same_structure
from qpbridge.problem.matrices import Mask
from qpbridge.problem.quadratic import SOCP
from qpbridge.problem.solution import Solution
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.solving.results import carried_back
from qpbridge.verify.faces import SURFACE, Face


class ConeForm(NamedTuple):
    """Exact rewrites of `source`. They keep the number and the order of its cones."""

    source: Problem
    steps: tuple[InSparseStorage | WithoutSlacks | OnFaces, ...] = ()

    @classmethod
    def of(cls, source: Problem, earlier: "ConeForm | None" = None) -> "ConeForm":
        """What depends only on the matrices and on signs is taken from an `earlier` form."""
        if not isinstance(source, SOCP) or not len(source.cones) or source.traits.crossed:
            return cls(source)
        result = cls(source)
        if earlier is not None and _has_same_slacks(source, earlier.source):
            for step in earlier.steps:
                if not isinstance(step, OnFaces):
                    result = cls(source, (*result.steps, replace(step, source=result._socp)))
        else:
            if (stored := InSparseStorage.of(source)) is not None:
                result = cls(source, (stored,))
            if cone_shapes(result.problem)[1] and (slacks := without_cone_slacks(result._socp)):
                result = cls(source, (*result.steps, slacks))
        while np.count_nonzero(forced := RotatedCones(result.problem).forced_rows()):
            result = cls(source, (*result.steps, OnFaces(result.problem, forced)))
        return result

    @property
    def problem(self) -> Problem:
        return self.steps[-1].problem if self.steps else self.source

    @property
    def _socp(self) -> SOCP:
        return cast("SOCP", self.problem)

    @property
    def without_interior(self) -> Mask:
        """Whether each cone has no interior."""
        return np.asarray(self.problem.cones.sizes < self.source.cones.sizes)

    def forward(self, point: Point) -> Point:
        for step in self.steps:
            point = step.forward(point)
        return point

    def back(self, point: Point) -> Point:
        for step in reversed(self.steps):
            point = step.back(point)
        return point

    def stated_face(self, face: Face) -> Face:
        """Return a face of `problem` as one of the source."""
        if not self.steps:
            return face
        constraints = StackedConstraints(self.problem)
        marks = constraints.point(
            np.zeros(self.problem.n), face.sides.astype(float), self.problem.cones.offset
        )
        marks = self.back(marks)
        sides = np.concatenate([marks.z, mx.row_counts(self.source.A) > 0, marks.z_box])
        contacts = np.maximum(face.contacts, SURFACE * self.without_interior)
        return Face(sides.astype(np.int8), contacts.astype(np.int8))

    def restore(self, found: Solution) -> Solution:
        """Return the source's solution, given that of `problem`."""
        for step in reversed(self.steps):
            found = carried_back(found, step, step.name)
        if (reduced := np.flatnonzero(self.without_interior)).size:
            more = f" and {len(reduced) - 1} more" if len(reduced) > 1 else ""
            note = f"cones[{reduced[0]}]{more} had no interior, and became equalities"
            found.message = "; ".join(filter(None, (found.message, note)))
        return found


def _has_same_slacks(problem: SOCP, other: Problem) -> bool:
    def signs(p: SOCP) -> bytes:
        return b"".join(mask.tobytes() for mask in (p.q == 0.0, p.lb <= 0.0, p.cones.offset <= 0.0))

    if not same_structure(problem, other):
        return False
    return not len(problem.b) or signs(problem) == signs(cast("SOCP", other))
