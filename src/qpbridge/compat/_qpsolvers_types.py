"""The classes of `qpbridge.compat.qpsolvers`, written from qpsolvers' documented interface."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from io import BytesIO
from math import inf
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from qpbridge.formats import limits
from qpbridge.formats.npz import read_arrays
from qpbridge.problem import errors
from qpbridge.problem import matrices as mx
from qpbridge.problem.matrices import Matrix, Vector
from qpbridge.support.files import write_atomically

_NAMES = ("P", "q", "G", "h", "A", "b", "lb", "ub")
_AXES = {name: 1 + (name in "PGA") for name in _NAMES}
_File: TypeAlias = "str | os.PathLike[str] | IO[bytes]"
Unpacked: TypeAlias = "tuple[Matrix | None, ...]"


class QPError(errors.Error):
    """The base of the errors here."""


class NoSolverSelected(QPError):
    """`solver` was not given."""


class ParamError(QPError):
    """A keyword is wrong."""


class ProblemError(QPError, errors.ProblemError):
    """The problem is malformed, not convex, or unbounded."""


class SolverNotFound(QPError):
    """The solver is unknown, or not installed."""


class SolverError(QPError):
    """The solver cannot take the problem."""


@dataclass(init=False)
class ActiveSet:
    """The rows of G, and the lower and upper bounds, that hold with equality."""

    G_indices: Sequence[int]
    lb_indices: Sequence[int]
    ub_indices: Sequence[int]

    def __init__(
        self,
        G_indices: Sequence[int] | None = None,
        lb_indices: Sequence[int] | None = None,
        ub_indices: Sequence[int] | None = None,
    ) -> None:
        given = (G_indices, lb_indices, ub_indices)
        self.G_indices, self.lb_indices, self.ub_indices = (
            [] if v is None else list(v) for v in given
        )


@dataclass(eq=False)
class Problem:
    """Minimise ½x'Px + q'x subject to Gx <= h, Ax = b and lb <= x <= ub.

    Unlike qpbridge's own problems it is mutable, and is validated when it is solved.
    """

    P: Matrix
    q: Vector
    G: "Matrix | None" = None
    h: Vector | None = None
    A: "Matrix | None" = None
    b: Vector | None = None
    lb: Vector | None = None
    ub: Vector | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None or (type(value) is ndarray and value.ndim == _AXES.get(name)):
                continue
            if name not in _AXES:  # a subclass's own
                continue
            if not sp.issparse(value):
                array = np.asarray(value)
                if name not in "PGA" and array.ndim > 1 and max(array.shape) < array.size:
                    raise ProblemError(f"{name} must be a vector, but has shape {array.shape}")
                setattr(self, name, np.atleast_2d(array) if name in "PGA" else array.reshape(-1))
            elif name not in "PGA" and len(shape := getattr(value, "shape", ())) > 1 < min(shape):
                raise ProblemError(f"{name} must be a vector, but has shape {shape}")

    @property
    def has_sparse(self) -> bool:
        return any(map(sp.issparse, (self.P, self.G, self.A)))

    @property
    def is_unconstrained(self) -> bool:
        return all(part is None for part in (self.G, self.A, self.lb, self.ub))

    def unpack(self) -> Unpacked:
        """Return (P, q, G, h, A, b, lb, ub)."""
        return self.P, self.q, self.G, self.h, self.A, self.b, self.lb, self.ub

    def unpack_as_dense(self) -> Unpacked:
        return tuple(None if part is None else mx.dense(part) for part in self.unpack())

    def check_constraints(self) -> None:
        """Raise `ProblemError` if a matrix comes without its vector, or the other way round."""
        for matrix, vector in ("Gh", "Ab"):
            if (getattr(self, matrix) is None) != (getattr(self, vector) is None):
                raise ProblemError(f"{matrix} and {vector} must be given together")

    def cond(self, active_set: ActiveSet) -> float:
        """Return the condition number of the KKT matrix on an active set. Needs dense data."""
        if self.has_sparse:
            raise ProblemError("cond needs dense matrices")
        unit = np.eye(len(self.q))
        rows = [unit[list(active_set.lb_indices)], unit[list(active_set.ub_indices)]]
        rows += [] if self.G is None else [mx.dense(self.G)[list(active_set.G_indices)]]
        N = np.vstack(rows + ([] if self.A is None else [mx.dense(self.A)]))
        return float(
            np.linalg.cond(np.block([[mx.dense(self.P), N.T], [N, np.zeros((len(N),) * 2)]]))
        )

    def save(self, file: _File) -> None:
        """Write an .npz file. Sparse matrices are stored dense, so that loading needs no pickle."""
        content = BytesIO()
        arrays = {
            name: np.array(part) for name, part in zip(_NAMES, self.unpack_as_dense(), strict=True)
        }
        np.savez_compressed(content, allow_pickle=True, **arrays)
        if isinstance(file, str | os.PathLike):
            name = os.fspath(file)
            write_atomically(Path(name.removesuffix(".npz") + ".npz"), content.getvalue())
        else:
            file.write(content.getvalue())

    @staticmethod
    def load(file: _File) -> "Problem":
        """Read an .npz file, without unpickling anything."""
        data = Path(file).read_bytes() if isinstance(file, str | os.PathLike) else file.read()
        with limits.for_one_file(limited=False):  # `save` compresses, and there is no flag here
            arrays = read_arrays(data)
        parts = [None if arrays.get(name) is None else np.array(arrays[name]) for name in _NAMES]
        if parts[0] is None or parts[1] is None:
            raise ProblemError("the file has no P, or no q")
        return Problem(parts[0], parts[1], *parts[2:])

    def get_cute_classification(self, interest: str) -> str:
        """Return the CUTE class. `interest` is A (academic), M (modelling) or R (real)."""
        if interest not in ("A", "M", "R"):
            raise ParamError(f"interest must be 'A', 'M' or 'R', not {interest!r}")
        rows = sum(len(limit) for limit in (self.h, self.b) if limit is not None)
        return f"QLR2-{interest}N-{len(self.q)}-{rows}"


@dataclass(eq=False)
class Solution:
    """An answer, with Px + q + A'y + G'z + z_box = 0. `extras["solution"]` is qpbridge's own."""

    problem: Problem
    extras: dict[str, object] = field(default_factory=dict)
    found: bool | None = None
    obj: float | None = None
    x: Vector | None = None
    y: Vector | None = None
    z: Vector | None = None
    z_box: Vector | None = None
    build_time: float | None = None
    solve_time: float | None = None

    def is_optimal(self, eps_abs: float) -> bool:
        return max(self.primal_residual(), self.dual_residual(), self.duality_gap()) < eps_abs

    def primal_residual(self) -> float:
        """Return the largest violation of a constraint, or inf without an answer."""
        p, x = self.problem, self.x
        if not self.found or x is None:
            return inf
        gaps = [np.zeros(1)]
        gaps += [] if p.G is None or p.h is None else [mx.times(p.G, x) - p.h]
        gaps += [] if p.A is None or p.b is None else [np.abs(mx.times(p.A, x) - p.b)]
        gaps += [
            sign * (x - bound) for sign, bound in ((-1.0, p.lb), (1.0, p.ub)) if bound is not None
        ]
        return float(np.concatenate(gaps).max())

    def dual_residual(self) -> float:
        """Return the largest stationarity error, or inf without an answer."""
        p = self.problem
        if self.x is None or not self._is_complete:
            return inf
        error = mx.times(p.P, self.x) + p.q
        for M, multipliers in ((p.G, self.z), (p.A, self.y)):
            if M is not None and multipliers is not None:
                error = error + mx.transposed_times(M, multipliers)
        return mx.largest(
            error if self.z_box is None or not len(self.z_box) else error + self.z_box
        )

    def duality_gap(self) -> float:
        """Return the magnitude of the duality gap, or inf without an answer."""
        p = self.problem
        if self.x is None or not self._is_complete:
            return inf
        gap = self.x @ (mx.times(p.P, self.x) + p.q)
        z_box = np.asarray(self.z_box if self.z_box is not None else [])
        for limit, multipliers in (
            (p.h, self.z),
            (p.b, self.y),
            (p.lb, z_box.clip(max=0.0)),
            (p.ub, z_box.clip(0.0)),
        ):
            if limit is not None and multipliers is not None:
                limit = np.broadcast_to(limit, multipliers.shape)
                gap += limit[np.isfinite(limit)] @ multipliers[np.isfinite(limit)]
        return float(abs(gap))

    @property
    def _is_complete(self) -> bool:
        p = self.problem
        needs = ((p.G, self.z), (p.A, self.y), (p.lb, self.z_box), (p.ub, self.z_box))
        return bool(self.found) and all(part is None or dual is not None for part, dual in needs)
