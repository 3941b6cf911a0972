"""Second-order cone constraints, one at a time and stacked."""

from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from math import copysign, frexp, inf, sqrt

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.curvature import require_convex
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.immutable import Immutable
from qpbridge.problem.inputs import Data
from qpbridge.problem.matrices import Indices, Matrix, Vector
from qpbridge.problem.roots import square_root
from qpbridge.problem.rotated import rotated_rows, unit_of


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
    e: float
    _head: Matrix  # c as a row, which is sparse if F is
    # The stated form is this share of ‖Fx + g‖² − (c'x + e)² <= 0, unless it is the norm itself.
    _share: float | None = None

    def __init__(
        self, F: "Data | None", g: "Data | None" = None, c: "Data | None" = None, e: float = 0.0
    ) -> None:
        slope = None if c is None else _row("c", c)
        if F is not None and not inputs.is_empty(F):
            F = inputs.matrix("F", F)
        elif slope is not None:
            F = inputs.no_rows(slope.shape[1])
        else:
            raise ProblemError("a cone needs F or c")
        if slope is None:
            slope = mx.zeros(1, F.shape[1])
        offset = inputs.filled(F.shape[0], 0.0) if g is None else inputs.vector("g", g)
        if len(offset) != F.shape[0]:
            raise inputs.mismatch("g", offset, "F", F.shape, 0)
        if slope.shape[1] != F.shape[1]:
            raise inputs.mismatch("c", mx.dense(slope)[0], "F", F.shape, 1)
        head = mx.frozen(mx.like(F, slope) if len(offset) or not mx.is_sparse(slope) else slope)
        vars(self).update(F=F, g=offset, _head=head, e=inputs.number("e", e))

    @property
    def c(self) -> Vector:
        return mx.frozen(mx.dense(self._head).ravel())

    def __setstate__(self, state: dict[str, object]) -> None:
        if isinstance(c := state.get("c"), np.ndarray):  # as older pickles have it
            state = {k: v for k, v in state.items() if k != "c"} | {"_head": c[None, :]}
        super().__setstate__(state)

    @classmethod
    def rotated(
        cls,
        F: "Data | None",
        g: "Data | None" = None,
        u: "Data | None" = None,
        u0: float = 0.0,
        v: "Data | None" = None,
        v0: float = 0.0,
    ) -> "Cone":
        """Return ‖Fx + g‖² <= (u'x + u0)(v'x + v0), with both factors >= 0. None means zero.

        Args:
            F: The matrix inside the norm.
            g: The vector inside the norm.
            u: The slope of the first factor.
            u0: Its constant.
            v: The slope of the second factor.
            v0: Its constant.

        Examples:
            >>> import qpbridge as qb
            >>> hyperbola = qb.Cone.rotated(None, [6], u=[1, 0], v=[0, 1])  # 36 <= x₀x₁
            >>> qb.solve(qb.SOCP([4, 1], [hyperbola])).x.round(9)
            array([ 3., 12.])
        """
        slopes = {k: inputs.vector(k, s) for k, s in (("u", u), ("v", v)) if s is not None}
        offset = None if g is None else inputs.vector("g", g)
        if inputs.is_empty(F):
            if not slopes:
                raise ProblemError("a rotated cone needs F, u or v")
            F = np.zeros((0 if offset is None else len(offset), max(map(len, slopes.values()))))
        inside = cls(F, offset, np.zeros(inputs.matrix("F", F).shape[1]))
        for name, slope in slopes.items():
            if len(slope) != len(inside.c):
                raise inputs.mismatch(name, slope, "F", inside.F.shape, 1)
        u0, v0 = inputs.number("u0", u0), inputs.number("v0", v0)
        # Scaling the factors to like constants keeps the digits of both in their sum.
        gain = 2.0 ** ((frexp(u0)[1] - frexp(v0)[1]) // 2) if u0 and v0 else 1.0
        first, second = slopes.get("u", inside.c) / gain, slopes.get("v", inside.c) * gain
        return inside._rotated(np.append(first, u0 / gain), np.append(second, v0 * gain), 1.0)

    @classmethod
    def quadratic(cls, P: Data, q: "Data | None" = None, r: float = 0.0) -> "Cone":
        """Return ½x'Px + q'x <= r.

        Args:
            P: A symmetric, positive semidefinite matrix, dense or sparse.
            q: The linear term. None means zero.
            r: The bound.

        Raises:
            NonConvexError: P has a negative eigenvalue.

        Examples:
            >>> import qpbridge as qb
            >>> disc = qb.Cone.quadratic([[2, 0], [0, 2]], None, 25)  # ‖x‖² <= 25
            >>> solution = qb.solve(qb.SOCP([3, 4], [disc]))
            >>> solution.x.round(9), round(disc.multiplier(solution.x, solution.z_cone), 9)
            (array([-3., -4.]), 0.5)
        """
        P, r = inputs.symmetric("P", inputs.matrix("P", P)), inputs.number("r", r)
        slope = np.zeros(P.shape[0]) if q is None else inputs.vector("q", q)
        if len(slope) != P.shape[0]:
            raise inputs.mismatch("q", slope, "P", P.shape, 0)
        require_convex("P", P)
        F, none = square_root(P), np.zeros(len(slope))
        if not slope.any():
            return cls(F, None, none, copysign(sqrt(2.0 * abs(r)), r))._stated_as(0.5)
        unit = float(unit_of(r))
        inside = cls(sqrt(0.5 * unit) * F, None, none)
        return inside._rotated(np.append(-slope, r), np.append(none, unit), 1.0 / unit)

    def _rotated(self, u: Vector, v: Vector, share: float) -> "Cone":
        """Bound the square of this norm by uv, whose constants come last."""
        head, difference, g = rotated_rows(u, v, self.g)
        F = mx.stack([mx.like(self.F, difference[None, :-1]), mx.canonical(2.0 * self.F)])
        return Cone(F, np.append(difference[-1], g), head[:-1], head[-1])._stated_as(0.25 * share)

    def _stated_as(self, share: float) -> "Cone":
        vars(self)["_share"] = share
        return self

    def multiplier(self, x: Data, z: Data) -> float:
        """Return the multiplier of this constraint, in the form in which it was made.

        It is how fast the optimal cost falls as the right side rises: r for `quadratic`, the
        product for `rotated`, and otherwise e. A square that is held at zero may have inf.

        Args:
            x: The solution.
            z: This cone's part of `z_cone`, from `problem.cones.split(solution.z_cone)`.
        """
        x, z = inputs.vector("x", x), inputs.vector("z", z)
        if (len(x), len(z)) != (len(self.c), len(self.g) + 1):
            raise ProblemError(
                f"x and z have {len(x)} and {len(z)} entries, but this cone needs {len(self.c)} "
                f"and {len(self.g) + 1}; problem.cones.split(solution.z_cone) gives each cone's z"
            )
        head = float(self.c @ x) + self.e
        if self._share is None:
            return float(z[0])
        return float(z[0]) / (2.0 * self._share * head) if head > 0.0 else inf if z.any() else 0.0

    def __repr__(self) -> str:
        return f"<Cone: a norm of {self.F.shape[0]} rows in {self.F.shape[1]} variables>"


def _row(name: str, value: Data) -> Matrix:
    is_row = sp.issparse(value) and value.ndim == 2 and value.shape[0] == 1
    return inputs.matrix(name, value) if is_row else inputs.vector(name, value)[None, :]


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
        if sum(counts.tolist()) != rows:
            raise ProblemError(f"sizes add up to {counts.sum():g} but matrix has {rows} rows")
        vars(self).update(matrix=matrix, offset=offset, sizes=mx.frozen(counts.astype(np.int32)))

    def __setstate__(self, state: dict[str, object]) -> None:
        # A pickle may hold caches too, an older one under other names.
        super().__setstate__({name: state[name] for name in ("matrix", "offset", "sizes")})

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, index: int) -> Cone:
        head = int(self._heads[index])
        tail = slice(head + 1, head + self.sizes[index])
        c = mx.take_rows(self.matrix, slice(head, head + 1))
        return Cone(mx.take_rows(self.matrix, tail), self.offset[tail], c, self.offset[head])

    def __iter__(self) -> Iterator[Cone]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<Cones: {len(self)} with {len(self.offset)} rows in all>"

    def split(self, z_cone: Vector) -> list[Vector]:
        """Cut stacked multipliers into one array (τ, v...) for each cone."""
        return np.split(z_cone, self._heads[1:]) if len(self) else []

    @cached_property
    def _heads(self) -> Indices:
        """The first row of each cone."""
        return np.cumsum(self.sizes, dtype=np.intp) - self.sizes

    @cached_property
    def _owners(self) -> Indices:
        """The cone of each row."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def _summing(self) -> Matrix:
        """The matrix that sums over the rows of each cone."""
        return mx.transpose(mx.selection(self._owners, len(self)))

    @cached_property
    def _flat(self) -> mx.Mask:
        """Whether each cone's right side, c'x + e, is zero for all x."""
        return np.asarray((mx.row_counts(self.matrix) + (self.offset != 0.0))[self._heads] == 0)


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
            blocks += [item._head, item.F]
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


def heads_of(cones: Cones) -> Indices:
    """Return the first row of each cone."""
    return cones._heads


def owners_of(cones: Cones) -> Indices:
    """Return the cone of each row."""
    return cones._owners


def summing_matrix(cones: Cones) -> Matrix:
    """Return the matrix that sums over the rows of each cone."""
    return cones._summing


def unchecked_cones(matrix: Matrix, offset: Vector, sizes: ArrayLike) -> Cones:
    """For passes: the data is canonical, and is neither checked nor copied."""
    cones = object.__new__(Cones)
    counts = mx.frozen(np.array(sizes, dtype=np.int32))
    vars(cones).update(matrix=mx.frozen(matrix), offset=mx.frozen(offset), sizes=counts)
    return cones


def derived_cones(cones: Cones, matrix: Matrix, offset: Vector) -> Cones:
    return unchecked_cones(matrix, offset, cones.sizes)


def cone_sums(cones: Cones, values: Vector) -> Vector:
    """Sum over the rows of each cone."""
    return np.add.reduceat(values, cones._heads) if len(cones) else values


def head_and_tail(cones: Cones, stacked: Vector) -> tuple[Vector, Vector]:
    """Return each block's first entry, and the norm of its other entries."""
    squares = stacked**2
    squares[cones._heads] = 0.0
    return stacked[cones._heads], np.sqrt(cone_sums(cones, squares))


def tangents(cones: Cones, stacked: Vector) -> Matrix:
    """Return the normals at `stacked`, as one row a cone."""
    return mx.scaled(cones._summing, columns=_normals(cones, stacked))


def _normals(cones: Cones, stacked: Vector) -> Vector:
    """Return (1, −û) for each block (t, u), with û = 0 where u is."""
    direction = -stacked * mx.reciprocal(head_and_tail(cones, stacked)[1], 0.0)[cones._owners]
    direction[cones._heads] = 1.0
    return direction
