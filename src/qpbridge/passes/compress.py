"""From an LSQ to one with a triangular C."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qpbridge.passes.base import PER_FLOP, Forecast, Pass, Rewrite, SameVariables
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.derived import derived
from qpbridge.problem.factors import Reflections, triangular_factor
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Dense, Vector
from qpbridge.problem.traits import Form, Traits
from qpbridge.size_rules import BLOCK_ENTRIES


class Compress(Pass):
    """[C d] becomes the n + 1 rows of its triangular QR factor.

    Applies to a plain LSQ. Answers and the objective come back unchanged, and the conditioning of
    C is kept. Costs 2mn² flops. The factor is dense; a large sparse C is read block by block.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.LSQ([[1], [1], [1], [1]], [1, 2, 3, 4])
        >>> qb.passes.Compress().apply(problem).problem.C.shape
        (2, 1)
    """

    name = "compress"

    def forecast(self, traits: Traits) -> Forecast | str:
        if not traits.form.is_lsq:
            return "an LSQ without weights or a ridge"
        m, n = traits.residuals, traits.variables
        result = traits._replace(
            form=Form.TRIANGULAR_LSQ,
            residuals=n + 1,
            objective_entries=n * (n + 1) // 2,
            hessian_entries=n * n,
        )
        block = min(m * n, max(n * n, BLOCK_ENTRIES)) if traits.sparse else m * n
        reason = "the QR factor of C stands for C'C without squaring its condition number"
        return Forecast(result, reason, 4 * PER_FLOP * m * n * n, block + n * n)

    def rewrite(self, problem: Problem) -> Rewrite[LSQ]:
        assert isinstance(problem, LSQ)
        C, n = problem.C, problem.n
        if C.shape[0] and (isinstance(C, np.ndarray) or C.shape[0] * n <= BLOCK_ENTRIES):
            reflections = Reflections.of(mx.dense(C))
            R = reflections.R
            return _Reflected(problem, np.vstack([R, np.zeros((n + 1 - len(R), n))]), reflections)
        factor = triangular_factor(mx.beside([C, problem.d[:, None]]))
        return _Streamed(problem, factor[:, :n].copy(), factor[:, n].copy())


@dataclass(frozen=True, eq=False)
class _Reflected(SameVariables[LSQ]):
    R: Dense
    reflections: Reflections

    def build(self) -> Problem:
        n, rotated = self.source.n, self.reflections.rotate(self.source.d)
        d = np.zeros(n + 1)
        d[: min(n, len(rotated))] = rotated[:n]
        d[n] = np.linalg.norm(rotated[n:])
        return derived(self.source, C=self.R, d=d)


@dataclass(frozen=True, eq=False)
class _Streamed(SameVariables[LSQ]):
    """Q would be as large as C made dense, so it is not kept, and a new d needs a new pass."""

    R: Dense
    d: Vector

    def build(self) -> Problem:
        return derived(self.source, C=self.R, d=self.d)

    def update(self, source: Problem) -> Self | None:
        same_target = isinstance(source, LSQ) and source.d is self.source.d
        return super().update(source) if same_target else None
