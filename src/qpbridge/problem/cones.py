"""Second-order cone constraints, one at a time and stacked."""

from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.immutable import Immutable
from qpbridge.problem.inputs import Data
from qpbridge.problem.matrices import Indices, Matrix, Vector


class Cone(Immutable):
    """The constraint ‖Fx + g‖ <= c'x + e. None for F, g or c means zero.

    Args:
        F: The matrix inside the norm.
        g: The vector inside the norm.
        c: The slope of the right side.
        e: The constant of the right side.

    Examples:
        >>> import qpbridge as qb
        >>> qb.Cone([[1, 0, 0], [0, 1, 0]], c=[0, 0, 0.6])  # friction: ‖(x₀, x₁)‖ <= 0.6 x₂
        <Cone: a norm of 2 rows in 3 variables>
    """

    F: Matrix
    g: Vector
    c: Vector
    e: float

    def __init__(
        self, F: "Data | None", g: "Data | None" = None, c: "Data | None" = None, e: float = 0.0
    ) -> None:
        slope = None if c is None else inputs.vector("c", c)
        if F is not None and not inputs.is_empty(F):
            F = inputs.matrix("F", F)
        elif slope is not None:
            F = inputs.no_rows(len(slope))
        else:
            raise ProblemError("a cone needs F or c")
        if slope is None:
            slope = inputs.filled(F.shape[1], 0.0)
        offset = inputs.filled(F.shape[0], 0.0) if g is None else inputs.vector("g", g)
        if len(offset) != F.shape[0]:
            raise inputs.mismatch("g", offset, "F", F.shape, 0)
        if len(slope) != F.shape[1]:
            raise inputs.mismatch("c", slope, "F", F.shape, 1)
        vars(self).update(F=F, g=offset, c=slope, e=inputs.number("e", e))

    def __repr__(self) -> str:
        return f"<Cone: a norm of {self.F.shape[0]} rows in {self.F.shape[1]} variables>"


class Cones(Immutable):
    """Many cones at once: `matrix @ x + offset`, cut into blocks.

    In each block the first entry bounds the norm of the others. A `Cones` has a length, and
    indexing or iterating gives each `Cone`.

    Args:
        matrix: For each cone, the row c' and then the rows of F.
        offset: For each cone, e and then g.
        sizes: The number of rows in each block, or one number for all.

    Examples:
        >>> import numpy as np
        >>> import qpbridge as qb
        >>> qb.Cones(np.eye(6), np.zeros(6), 3)  # ‖(x₁, x₂)‖ <= x₀ and ‖(x₄, x₅)‖ <= x₃
        <Cones: 2 with 6 rows in all>
    """

    matrix: Matrix
    offset: Vector
    sizes: NDArray[np.int32]

    def __init__(self, matrix: Data, offset: Data, sizes: ArrayLike) -> None:
        matrix, offset = inputs.matrix("matrix", matrix), inputs.vector("offset", offset)
        rows = matrix.shape[0]
        if len(offset) != rows:
            raise inputs.mismatch("offset", offset, "matrix", matrix.shape, 0)
        counts = inputs.vector("sizes", sizes)
        if not all(k >= 1 and k.is_integer() for k in set(counts.tolist())):
            raise ProblemError("sizes must be positive whole numbers")
        if len(counts) == 1 and np.ndim(sizes) == 0:
            counts = np.repeat(counts, max(1, rows // int(counts[0])))
        if counts.sum() != rows:
            raise ProblemError(f"sizes add up to {counts.sum():g} but matrix has {rows} rows")
        vars(self).update(matrix=matrix, offset=offset, sizes=mx.frozen(counts.astype(np.int32)))

    @classmethod
    def unchecked(cls, matrix: Matrix, offset: Vector, sizes: ArrayLike) -> "Cones":
        """For passes: the data is canonical, and is neither checked nor copied."""
        cones = object.__new__(cls)
        counts = mx.frozen(np.array(sizes, dtype=np.int32))
        vars(cones).update(matrix=mx.frozen(matrix), offset=mx.frozen(offset), sizes=counts)
        return cones

    def derived(self, matrix: Matrix, offset: Vector) -> "Cones":
        return self.unchecked(matrix, offset, self.sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, index: int) -> Cone:
        head = int(self.heads[index])
        tail = slice(head + 1, head + self.sizes[index])
        c = mx.dense(mx.take_rows(self.matrix, slice(head, head + 1)))
        return Cone(mx.take_rows(self.matrix, tail), self.offset[tail], c, self.offset[head])

    def __iter__(self) -> Iterator[Cone]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<Cones: {len(self)} with {len(self.offset)} rows in all>"

    def split(self, z_cone: Vector) -> list[Vector]:
        """Cut stacked multipliers into one array (τ, v...) for each cone."""
        return np.split(z_cone, self.heads[1:]) if len(self) else []

    @cached_property
    def heads(self) -> Indices:
        """The first row of each cone."""
        return np.cumsum(self.sizes, dtype=np.intp) - self.sizes

    @cached_property
    def owners(self) -> Indices:
        """The cone of each row."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def summing(self) -> Matrix:
        """The matrix that sums over the rows of each cone."""
        return mx.transpose(mx.selection(self.owners, len(self)))

    @cached_property
    def _flat(self) -> mx.Mask:
        """Whether each cone's right side, c'x + e, is zero for all x."""
        return np.asarray((mx.row_counts(self.matrix) + (self.offset != 0.0))[self.heads] == 0)

    def sums(self, values: Vector) -> Vector:
        """Sum over the rows of each cone."""
        return np.add.reduceat(values, self.heads) if len(self) else values

    def _normals(self, stacked: Vector) -> Vector:
        """Return (1, −û) for each block (t, u), with û = 0 where u is."""
        direction = -stacked * mx.reciprocal(self.head_and_tail(stacked)[1], 0.0)[self.owners]
        direction[self.heads] = 1.0
        return direction

    def tangents(self, stacked: Vector) -> Matrix:
        """Return those normals as one row a cone."""
        return mx.scaled(self.summing, columns=self._normals(stacked))

    def head_and_tail(self, stacked: Vector) -> tuple[Vector, Vector]:
        """Return each block's first entry, and the norm of its other entries."""
        squares = stacked**2
        squares[self.heads] = 0.0
        return stacked[self.heads], np.sqrt(self.sums(squares))


@lru_cache(maxsize=256)
def no_cones(n: int) -> Cones:
    return Cones(inputs.no_rows(n), [], [])


def stack_cones(given: "Cone | Cones | Iterable[Cone | Cones] | None", n: int) -> Cones:
    """Return whatever a caller gave for `cones` as one stack over n variables."""
    if given is None:
        return no_cones(n)
    if type(given) is Cones and given.matrix.shape[1] == n:
        return given
    if isinstance(given, Cone | Cones):
        given = [given]
    if not isinstance(given, Iterable):
        raise ProblemError(f"cones must be a list of Cone objects, not {type(given).__name__}")
    blocks: list[Matrix] = [inputs.no_rows(n)]
    offsets: list[ArrayLike] = [[]]
    sizes: list[ArrayLike] = [[]]
    for index, item in enumerate(given):
        if isinstance(item, Cone):
            blocks += [item.c[None, :], item.F]
            offsets += [[item.e], item.g]
            sizes.append([len(item.g) + 1])
        elif isinstance(item, Cones):
            blocks.append(item.matrix)
            offsets.append(item.offset)
            sizes.append(item.sizes)
        else:
            raise ProblemError(f"cones[{index}] is a {type(item).__name__}; use Cone(F, g, c, e)")
        if blocks[-1].shape[1] != n:
            raise inputs.mismatch(f"cones[{index}]", blocks[-1], "q", (n,), 0)
    return Cones(mx.stack(blocks), np.concatenate(offsets), np.concatenate(sizes))
