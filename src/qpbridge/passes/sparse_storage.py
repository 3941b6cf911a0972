"""From dense matrices that are mostly zero to sparse ones."""

from dataclasses import dataclass

import numpy as np

from qpbridge.passes.base import SameVariables
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import derived_cones
from qpbridge.problem.derived import derived, with_curvature
from qpbridge.problem.facts import curvature_of
from qpbridge.problem.matrices import Matrix
from qpbridge.problem.quadratic import SOCP
from qpbridge.size_rules import keeps_dense


@dataclass(frozen=True, eq=False)
class InSparseStorage(SameVariables[SOCP]):
    """The same problem, so a route does not name this step."""

    copies: dict[str, Matrix]

    name = ""

    @classmethod
    def of(cls, problem: SOCP) -> "InSparseStorage | None":
        given = {"P": problem.P, "G": problem.G, "A": problem.A, "cones": problem.cones.matrix}
        copies: dict[str, Matrix] = {
            name: mx.sparse(M)
            for name, M in given.items()
            if isinstance(M, np.ndarray) and not keeps_dense(M, ridge=False)
        }
        return cls(problem, copies) if copies else None

    def build(self) -> Problem:
        source, cones = self.source, self.source.cones
        stacked = derived_cones(cones, self.copies.get("cones", cones.matrix), cones.offset)
        return with_curvature(
            derived(source, **self.copies | {"cones": stacked}), curvature_of(source)
        )
