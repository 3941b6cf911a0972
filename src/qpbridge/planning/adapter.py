"""What a backend takes, and the base class of its adapter."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from math import inf
from types import MappingProxyType
from typing import ClassVar, Generic, Literal, TypeVar

from qpbridge.kernels.data import triangular_inverse
from qpbridge.problem.answers import Outcome, Point
from qpbridge.problem.base import Problem
from qpbridge.problem.facts import cholesky_of
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Dense, Matrix, Vector, dense, transposed_times
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.traits import Form, Traits

State = TypeVar("State")


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a backend takes. The planner rewrites problems until nothing else is left.

    Attributes:
        forms: The `Form`s that it takes.
        semidefinite: Whether the Hessian may be singular.
        storage: "dense", "sparse" or "dense or sparse".
        equalities: Whether it takes Ax = b.
        two_sided_rows: Whether it takes `h_lower`.
        bounds: Whether it takes `lb` and `ub`.
        idle_rows: Whether it takes rows that are all zero, or have no finite bound.
        dependent_rows: Whether it takes parallel rows and dependent equalities.
        warm_start: Whether it can start from a point.
        updates: Whether it reuses its set-up when only vectors change.
        time_limit: Whether it can stop after some time.
        iteration_limit: Whether it can stop after some iterations.

    Examples:
        >>> import qpbridge as qb
        >>> from qpbridge.extend import Capabilities
        >>> Capabilities(bounds=False).objections(qb.QP([[1]], [1], lb=0).traits)
        ['bounds']
    """

    forms: frozenset[Form] = frozenset({Form.QP})
    semidefinite: bool = True
    storage: Literal["dense", "sparse", "dense or sparse"] = "sparse"
    equalities: bool = True
    two_sided_rows: bool = False
    bounds: bool = False
    idle_rows: bool = False
    dependent_rows: bool = True
    warm_start: bool = False
    updates: bool = False
    time_limit: bool = False
    iteration_limit: bool = False

    @property
    def cones(self) -> bool:
        """Whether it takes second-order cones."""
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
    """How to run a backend once.

    Attributes:
        accuracy: The tolerance to ask for.
        time_limit: Seconds, or inf.
        max_iter: Iterations, or None for the adapter's own choice.
        start: A `Point` to start from, or None.
        threads: How many to use, or None.
        verbose: Whether to print the backend's log.
        options: The caller's own, which override the adapter's.
        repeated: Whether the same matrices will come again with other vectors.
        forked: Whether this process is a forked child, which lacks the threads of its parent.

    Examples:
        >>> from qpbridge.extend import Request
        >>> Request(accuracy=1e-6).time_limit
        inf
    """

    accuracy: float
    time_limit: float = inf
    max_iter: int | None = None
    start: Point | None = None
    threads: int | None = None
    verbose: bool = False
    options: Mapping[str, object] = field(default_factory=dict)
    repeated: bool = False
    forked: bool = False


class Adapter(ABC):
    """Translates between qpbridge and one backend.

    A subclass declares `capabilities` and implements `solve`, importing its solver there. It is
    registered as an entry point in the group `qpbridge.adapters`, whose name becomes `name`. Each
    route gets an instance of its own, which may keep state from one `solve` to the next.

    Args:
        name: The name of its entry point, with any variant after a colon.

    Attributes:
        capabilities: What the backend takes.
        module: What must be importable for the backend to count as installed.
        install: The command that installs it.
        licence: The backend's licence.
        automatic: Whether "auto" may choose it.
        cone_fallback: Whether "auto" may go on to it, where its own backends fail on cones.
        has_variants: Whether `name` may go on after a colon.
        stateful: Whether it solves by `StatefulAdapter.solve`. Subclassing sets it.
        rough_accuracy: What is enough for a first run on a small or a prepared problem, where
            refinement is cheap.
        rough_accuracy_if_large: A tighter one, where each wrong active set costs a factorisation.
        preferences: Factors on the estimated cost of routes that contain a pass, by its name. An
            infinite one rules them out.

    Examples:
        >>> import qpbridge as qb
        >>> from qpbridge.extend import Adapter, Capabilities, Outcome, Request
        >>> class GivesUp(Adapter):
        ...     capabilities = Capabilities()
        ...
        ...     def solve(self, problem, request):
        ...         return Outcome(qb.Status.FAILED, message="too hard")
        >>> GivesUp("gives_up").solve(qb.QP([[1]], [1]), Request(accuracy=1e-8)).message
        'too hard'
    """

    capabilities: Capabilities
    module: ClassVar[str | None] = None
    install: ClassVar[str | None] = None
    licence: ClassVar[str] = "unknown"
    automatic: ClassVar[bool] = False
    cone_fallback: ClassVar[bool] = False
    has_variants: ClassVar[bool] = False
    stateful: ClassVar[bool] = False  # see `StatefulAdapter`
    rough_accuracy: ClassVar[float] = 0.0
    rough_accuracy_if_large: ClassVar[float | None] = None
    preferences: ClassVar[Mapping[str, float]] = MappingProxyType({})

    def __init__(self, name: str) -> None:
        self.name = name

    @abstractmethod
    def solve(self, problem: Problem, request: Request) -> Outcome:
        """Run the backend on a problem within its capabilities. The problem's arrays are read-only.

        An exception becomes a failed attempt, but for a `MemoryError` and the caller's own.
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

    Args:
        name: As in `Adapter`.

    Examples:
        >>> import numpy as np
        >>> import qpbridge as qb
        >>> from qpbridge.extend import Capabilities, Outcome, Point, Request, StatefulAdapter
        >>> class Inverts(StatefulAdapter):
        ...     capabilities = Capabilities(storage="dense", semidefinite=False, equalities=False)
        ...
        ...     def set_up(self, problem, request):
        ...         return np.linalg.inv(problem.P)
        ...
        ...     def run(self, state, problem, request):
        ...         return Outcome(qb.Status.OPTIMAL, Point.of(problem, -state @ problem.q))
        >>> Inverts("inverts").solve(qb.QP([[2]], [-6]), Request(accuracy=1e-8)).point.x
        array([3.])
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
    """Return the P of a problem, also where it has none.

    Args:
        problem: A QP or an SOCP.

    Returns:
        P, which is a sparse zero where the cost is linear.

    Examples:
        >>> import qpbridge as qb
        >>> from qpbridge.extend import hessian
        >>> hessian(qb.QP(None, [1, 1])).shape
        (2, 2)
    """
    return problem.objective_matrix


def linear_term(problem: Problem) -> Vector:
    """Return the gradient of a problem's cost at 0.

    Args:
        problem: A QP, an SOCP, or an LSQ without weights.

    Returns:
        q, or −C'd.

    Examples:
        >>> import qpbridge as qb
        >>> from qpbridge.extend import linear_term
        >>> linear_term(qb.LSQ([[2]], [3]))
        array([-6.])
    """
    if isinstance(problem, Quadratic):
        return problem.q
    assert isinstance(problem, LSQ)
    return -transposed_times(problem.C, problem.d)


def inverse_factor(problem: Problem) -> Dense:
    """Return the inverse of the Hessian's Cholesky factor, which the planner has already paid for.

    Args:
        problem: A QP with a PD P, or a triangular LSQ.

    Returns:
        The inverse of the upper triangular R with R'R = P, or of C.

    Examples:
        >>> import qpbridge as qb
        >>> from qpbridge.extend import inverse_factor
        >>> inverse_factor(qb.QP([[4]], [1]))
        array([[0.5]])
    """
    return triangular_inverse(cholesky_factor(problem))


def cholesky_factor(problem: Problem) -> Dense:
    """Return a matrix whose upper triangle is that R. It is shared, and must not be changed."""
    if isinstance(problem, LSQ):
        return dense(problem.C)[: problem.n]
    assert isinstance(problem, Quadratic)
    return cholesky_of(problem)


def factor_flops(traits: Traits) -> float:
    """Estimate the work of a sparse factorisation of the optimality conditions, with a few solves.

    Args:
        traits: Those of the problem that the backend would get.

    Returns:
        A number of floating-point operations.

    Examples:
        >>> import numpy as np
        >>> import qpbridge as qb
        >>> from qpbridge.extend import factor_flops
        >>> small, large = (qb.QP(np.eye(n) + 1, None).traits for n in (10, 100))
        >>> factor_flops(large) > 10 * factor_flops(small)
        True
    """
    order = traits.variables + traits.rows
    entries = traits.constraint_entries + traits.objective_entries / 2 + order
    return entries**2 / order + 30.0 * entries


def active_set_seconds(traits: Traits) -> float:
    """Estimate the time of a dense active-set method, for `Adapter.seconds`.

    Args:
        traits: Those of the problem that the backend would get.

    Returns:
        Seconds, on the machine that the planner was tuned on.

    Examples:
        >>> import qpbridge as qb
        >>> from qpbridge.extend import active_set_seconds
        >>> active_set_seconds(qb.QP([[1]], [1], lb=0).traits) < 1e-3
        True
    """
    n = traits.variables
    # About half of the constraints that could be active are added, each after a scan of all.
    iterations = traits.equalities + 0.5 * min(n, traits.inequalities + traits.bounded)
    return 5e-5 + 2e-11 * n**3 + 1.2e-10 * (2 + iterations) * n * (3 * n + traits.rows)
