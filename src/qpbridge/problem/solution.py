"""What `solve` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np

from qpbridge.problem.answers import Certificate, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import ProblemError, SolveError, unknown
from qpbridge.problem.facts import labels_of
from qpbridge.problem.labels import Axis, labelled, names_or_labels
from qpbridge.problem.matrices import Vector
from qpbridge.problem.names import Names, label
from qpbridge.support.tables import Table

if TYPE_CHECKING:
    import pandas as pd

Part = Literal["x", "y", "z", "z_box", "z_cone"]

# The block of names that goes with each part of an answer.
NAMED_BY = {"x": "x", "y": "A", "z": "G", "z_box": "x", "z_cone": "cones"}

# A summary shows this many variables, or moves of a relaxation, at most.
MOST_SHOWN = 20


class _ByLabel(dict[str, float]):
    """Values by pandas' labels, which can also be looked up by position, as "x[0]"."""

    def __init__(self, values: Mapping[str, float], by_position: Mapping[str, float]) -> None:
        super().__init__(values)
        self.by_position = by_position

    def __missing__(self, key: str) -> float:
        return self.by_position[key]

    def get(self, key: str, default: Any = None) -> Any:
        return super().get(key, self.by_position.get(key, default))

    def __reduce__(self) -> tuple[type, tuple[dict[str, float]]]:
        return dict, (dict(self),)


class Residuals(NamedTuple):
    """Absolute residuals: the largest violation, the largest stationarity error, the gap."""

    primal: float
    dual: float
    gap: float


class Timings(NamedTuple):
    """Seconds: in all, and inside backends (with the translation of data for them)."""

    total: float
    backend: float


@dataclass(slots=True, eq=False)
class Attempt:
    """One run of a backend, and what the check made of it.

    Attributes:
        backend: Its name.
        route: The passes on the way to it.
        status: The checked status.
        claimed: The backend's own status.
        accuracy: What the backend was asked for.
        error: The worst relative error of the answer.
        iterations: The backend's count.
        seconds: The time of this attempt.
        message: What went wrong, with the backend's own words.
        refined: Whether refinement improved the answer.
        fused: Whether the whole attempt was one compiled call.
        raw_residuals: Those of the backend's own answer, before refinement.
    """

    backend: str
    route: tuple[str, ...]
    status: Status
    claimed: Status
    accuracy: float
    error: float | None
    iterations: int
    seconds: float
    message: str = ""
    refined: bool = False
    fused: bool = False
    raw_residuals: Residuals | None = None


@dataclass(slots=True, eq=False, repr=False)
class Solution:
    """A checked answer, as `solve` returns it.

    The multipliers satisfy ∇f(x) + G'z + A'y + z_box − Σ(τc + F'v) = 0. Where there is no point, x
    is None, and so are the objective, the multipliers and the residuals.

    Attributes:
        status: A `Status`.
        x: The minimiser. For `inaccurate` and `limit`, the best point that was found.
        objective: The objective's value at x.
        y: The multipliers of Ax = b.
        z: Those of the rows of G: positive at an upper bound, and negative at a lower one.
        z_box: Those of the bounds of x, with the same signs. It always has n entries.
        z_cone: (τ, v) for each cone, with ‖v‖ <= τ. `problem.cones.split` takes it apart.
        residuals: The absolute `primal` and `dual` residuals, and the duality `gap`.
        certificate: The proof of `infeasible` or `unbounded`.
        backend: The backend that gave the answer.
        route: The passes on the way to it.
        attempts: An `Attempt` for each run of a backend.
        timings: Seconds in `total`, and in the `backend`.
        message: Why the status is not `optimal`, or what was assumed about the data.
        names: The problem's names.

    Examples:
        >>> import qpbridge as qb
        >>> solution = qb.solve(qb.QP([[1]], [-3], ub=1)).raise_for_status()
        >>> solution.x, solution.objective, solution.z_box
        (array([1.]), -2.5, array([2.]))
    """

    status: Status
    x: Vector | None
    objective: float | None
    y: Vector | None
    z: Vector | None
    z_box: Vector | None
    z_cone: Vector | None
    residuals: Residuals | None
    certificate: Certificate | None
    backend: str
    route: tuple[str, ...]
    attempts: tuple[Attempt, ...]
    timings: Timings
    message: str
    names: Names = Names()  # noqa: RUF009  (a tuple)
    _cone_sizes: tuple[int, ...] = ()
    _labels: Mapping[str, Axis] | None = None

    def by_name(self, part: Part = "x") -> dict[str, float]:
        """Return x or some multipliers by the problem's names. For a cone that is its τ.

        Without names, the keys are the labels of the problem's pandas data, or else x[0], G[0] and
        so on, which can be looked up beside labels too. Raises `SolveError` if there is no point.
        """
        values, names = self._part(part).tolist(), self._shown_names
        plain, shown = (
            {label(own, NAMED_BY[part], k): value for k, value in enumerate(values)}
            for own in (self.names, names)
        )
        return plain if names == self.names else _ByLabel(shown, plain)

    def to_pandas(self, part: Part = "x") -> "pd.Series[float]":
        """Return the same as a Series, with the labels of the problem's pandas data."""
        values, block = self._part(part), NAMED_BY[part]
        axis = self._known_labels.get(block)
        names = list(getattr(self.names, block)) or (None if axis is None else axis.labels)
        return labelled(values, [names], part)

    @property
    def _known_labels(self) -> Mapping[str, Axis]:
        return getattr(self, "_labels", None) or {}  # an older pickle has no such attribute

    @property
    def _shown_names(self) -> Names:
        return names_or_labels(self.names, self._known_labels)

    def _part(self, part: Part) -> Vector:
        if part not in NAMED_BY:
            raise ProblemError(unknown("part", part, NAMED_BY))
        if self.x is None:
            self.raise_for_status()
        values = getattr(self, part)
        if part == "z_cone":
            sizes = np.array(self._cone_sizes, dtype=int)
            values = values[np.cumsum(sizes) - sizes]
        return np.asarray(values)

    def raise_for_status(self) -> Self:
        """Raise `SolveError` unless the status is `optimal`. Return the solution."""
        if self.status is not Status.OPTIMAL:
            raise SolveError(f"{self.status} on {self.backend}: {self.message}")
        return self

    def __repr__(self) -> str:
        objective = "" if self.objective is None else f", objective {self.objective:.10g}"
        message = f": {self.message}" if self.message else ""
        return f"<Solution: {self.status} on {self.backend}{objective}{message}>"

    def __str__(self) -> str:
        return repr(self) if self.x is None else f"{self!r}\n{variable_table(self)}"

    def _repr_html_(self) -> str:
        summary = Table(("Solution", ""), list(summary_of(self).items())).html()
        return summary + ("" if self.x is None else variable_table(self).html())


def descriptions(problem: Problem) -> dict[str, Any]:
    """Return the fields that a solution takes from its problem."""
    sizes = tuple(problem.cones.sizes.tolist())
    return {"names": problem.names, "_cone_sizes": sizes, "_labels": labels_of(problem) or None}


def summary_of(solution: Solution) -> dict[str, str]:
    facts = {"status": str(solution.status), "message": solution.message}
    if solution.residuals is not None:
        residuals = solution.residuals._asdict().items()
        facts["objective"] = f"{solution.objective:.12g}"
        facts["residuals"] = ", ".join(f"{name} {value:.1e}" for name, value in residuals)
    facts["backend"] = solution.backend
    facts["route"] = " > ".join(solution.route) or "direct"
    facts["time"] = f"{1e3 * solution.timings.total:.2f} ms"
    return {name: text for name, text in facts.items() if text}


def variable_table(solution: Solution) -> Table:
    assert solution.x is not None
    shown, names = enumerate(solution.x[:MOST_SHOWN].tolist()), solution._shown_names
    rows = [(label(names, "x", k), f"{value:.10g}") for k, value in shown]
    if len(solution.x) > MOST_SHOWN:
        rows.append((f"and {len(solution.x) - MOST_SHOWN} more", ""))
    return Table(("variable", "value"), rows, ("value",))
