"""What a backend takes, and the base class of its adapter."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from math import inf
from types import MappingProxyType
from typing import ClassVar, Generic, Literal, TypeVar

from qpbridge.kernels import curvature
from qpbridge.problem.answers import Outcome, Point
from qpbridge.problem.base import Problem
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Dense, Matrix, Vector, dense, transposed_times
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.traits import Form, Traits

State = TypeVar("State")


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a backend takes. The planner rewrites problems until nothing else is left."""

    forms: frozenset[Form] = frozenset({Form.QP})
    semidefinite: bool = True  # False: the Hessian must be PD
    storage: Literal["dense", "sparse", "dense or sparse"] = "sparse"
    equalities: bool = True
    two_sided_rows: bool = False
    bounds: bool = False
    idle_rows: bool = False  # all zero, or without a finite limit
    dependent_rows: bool = True  # parallel rows, dependent equalities
    warm_start: bool = False
    updates: bool = False  # reuses its set-up when only vectors change
    time_limit: bool = False
    iteration_limit: bool = False

    @property
    def cones(self) -> bool:
        return Form.SOCP in self.forms

    def objections(self, traits: Traits) -> list[str]:
        """Return what the backend cannot take of a problem, the gravest first."""
        form = f"{'an' if traits.form.startswith('LSQ') else 'a'} {traits.form}"
        if traits.cones:
            form = f"second-order cones (this problem has {traits.cones})"
        known = traits.rank is not None and traits.rank < traits.variables
        rank = f" (rank {traits.rank} of {traits.variables})" if known else ""
        refused = (
            (traits.form not in self.forms, form),
            (traits.indefinite, "a P that is convex only where Ax = b"),
            (not (traits.definite or self.semidefinite), f"a Hessian that is only PSD{rank}"),
            (traits.equalities and not self.equalities, "equalities"),
            (traits.lower_limits and not self.two_sided_rows, "lower limits on rows"),
            (traits.bounded and not self.bounds, "bounds"),
            (traits.idle_rows and not self.idle_rows, "empty or unlimited rows"),
            (not (traits.independent_rows or self.dependent_rows), "parallel or dependent rows"),
        )
        return [objection for applies, objection in refused if applies]

    def __str__(self) -> str:
        extras = (
            (self.cones, "cones"),
            (self.equalities, "equalities"),
            (self.two_sided_rows, "two-sided rows"),
            (self.bounds, "bounds"),
            (self.warm_start, "warm start"),
            (self.time_limit, "time limit"),
        )
        hessian = "PSD" if self.semidefinite else "PD"
        return ", ".join([self.storage, hessian, *(name for has, name in extras if has)])


@dataclass(frozen=True, kw_only=True)
class Request:
    """How to run a backend once. `options` are the caller's, and override the adapter's own.

    `repeated` says that the same matrices will come again with other vectors.
    """

    accuracy: float
    time_limit: float = inf
    max_iter: int | None = None
    start: Point | None = None
    threads: int | None = None
    verbose: bool = False
    options: Mapping[str, object] = field(default_factory=dict)
    repeated: bool = False


class Adapter(ABC):
    """Translates between qpbridge and one backend.

    A subclass declares `capabilities` and implements `solve`, importing its solver there. It is
    registered as an entry point in the group `qpbridge.adapters`, whose name becomes `name`. Each
    route gets an instance of its own, which may keep state from one `solve` to the next.
    """

    capabilities: Capabilities
    module: ClassVar[str | None] = None  # what must be importable
    install: ClassVar[str | None] = None  # the command that installs it
    licence: ClassVar[str] = "unknown"
    automatic: ClassVar[bool] = False  # whether "auto" may choose it
    has_variants: ClassVar[bool] = False  # whether `name` may go on after a colon
    stateful: ClassVar[bool] = False  # see `StatefulAdapter`
    # What is enough for a first run on a small problem, whose refinement costs microseconds.
    rough_accuracy: ClassVar[float] = 0.0
    # Factors on the estimated cost of routes that contain a pass.
    preferences: ClassVar[Mapping[str, float]] = MappingProxyType({})

    def __init__(self, name: str) -> None:
        self.name = name

    @abstractmethod
    def solve(self, problem: Problem, request: Request) -> Outcome:
        """Run the backend on a problem within its capabilities. The problem's arrays are read-only.

        Any exception becomes a failed attempt.
        """

    @property
    def canonical_name(self) -> str:
        """The same for all spellings of `name`, so that options find their backend."""
        return self.name

    def is_limit(self, option: str) -> bool:
        """Say whether an option bounds the work, so that nothing more is spent after it."""
        return any(word in option.lower() for word in ("max_iter", "limit"))

    def missing(self) -> str | None:
        """Return the command that installs the backend, or None if it is there."""
        if self.module is None or find_spec(self.module) is not None:
            return None
        return self.install or f"pip install {self.module}"

    def objections(self, traits: Traits) -> list[str]:
        """Return what stands between a problem and this backend."""
        return self.capabilities.objections(traits)

    def option_names(self) -> Collection[str] | None:
        """Return the names that `Request.options` may hold, or None for any."""
        return None

    def accuracies(self, tol: float) -> tuple[float, ...]:
        """Return the accuracies to ask for in turn, until an answer passes the check at `tol`."""
        return (0.1 * tol, 1e-4 * tol)

    def seconds(self, traits: Traits) -> float:
        """Estimate the time of a solve. The default suits an interior-point method.

        Its constant covers the refinement that such a method's answer needs.
        """
        return 4e-4 + 15 * 2e-9 * factor_flops(traits) + 5e-9 * traits.separator**3

    def risk(self, traits: Traits) -> float:
        """Estimate the chance that an answer fails the check. Most backends have absolute tests."""
        return 0.02 * (traits.badly_scaled + traits.huge_limits)

    def dense_entries(self, traits: Traits) -> int:
        """Return how many numbers the dense matrices of a solve hold."""
        dense = self.capabilities.storage == "dense"
        return traits.dense_entries + 3 * traits.variables**2 if dense else 0


class StatefulAdapter(Adapter, Generic[State]):
    """An adapter whose backend is set up once, and then run for many vectors.

    The state, usually the backend's solver object, is kept by whoever runs the route. So the
    adapter itself must keep nothing, and one instance serves all solves and threads.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.stateful = cls.solve is StatefulAdapter.solve  # an override is always called

    @abstractmethod
    def set_up(self, problem: Problem, request: Request) -> State:
        """Hand a problem and the settings to the backend."""

    def update(self, state: State, problem: Problem, request: Request) -> bool:
        """Hand over new vectors and settings. Return False to be set up afresh instead.

        The matrices are those of `set_up`, and the same bounds are finite and equal.
        """
        return False

    def update_matrices(self, state: State, problem: Problem, request: Request) -> bool:
        """`update`, where the matrices are new too. Their shapes are the same, their patterns may
        not be: `csc_values` tells.
        """
        return False

    @abstractmethod
    def run(self, state: State, problem: Problem, request: Request) -> Outcome:
        """Run the backend. The outcome must not share memory with the state."""

    def solve(self, problem: Problem, request: Request) -> Outcome:
        return self.run(self.set_up(problem, request), problem, request)


def hessian(problem: Problem) -> Matrix:
    """Return the P of a QP or an SOCP, which is a sparse zero where the cost is linear."""
    return problem._objective_matrix


def linear_term(problem: Problem) -> Vector:
    """Return the q of a QP or an SOCP, or −C'd for an LSQ."""
    if isinstance(problem, Quadratic):
        return problem.q
    assert isinstance(problem, LSQ)
    return -transposed_times(problem.C, problem.d)


def inverse_factor(problem: Problem) -> Dense:
    """Return the inverse of the upper triangular R with R'R = P, or of a triangular LSQ's C."""
    return curvature.inverse(cholesky_factor(problem))


def cholesky_factor(problem: Problem) -> Dense:
    """Return a matrix whose upper triangle is that R. It is shared, and must not be changed."""
    if isinstance(problem, LSQ):
        return dense(problem.C)[: problem.n]
    assert isinstance(problem, Quadratic)
    return problem._factor


def factor_flops(traits: Traits) -> float:
    """Estimate the work of a sparse KKT factorisation, with a few solves, from the mean density."""
    order = traits.variables + traits.rows
    entries = traits.entries + order
    return entries**2 / order + 30.0 * entries


def active_set_seconds(traits: Traits) -> float:
    """Estimate the time of a dense active-set method."""
    n = traits.variables
    # About half of the constraints that could be active are added, each after a scan of all.
    iterations = traits.equalities + 0.5 * min(n, traits.inequalities + traits.bounded)
    return 5e-5 + 2e-11 * n**3 + 2e-10 * (2 + iterations) * n * (3 * n + traits.rows)
