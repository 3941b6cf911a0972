"""From a singular problem to a sequence of strictly convex ones."""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from qpbridge.kernels.data import join, product
from qpbridge.passes.base import PER_FLOP, Forecast, Pass, Rest, Rewrite, SameVariables
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Outcome, Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.curvature import Definiteness
from qpbridge.problem.derived import derived
from qpbridge.problem.facts import cost_at, curvature_of, diagonal_model
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import EPS, Matrix, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.problem.traits import Form, Traits
from qpbridge.verify.certificates import checked_ray
from qpbridge.verify.units import equilibrate

# ρ relative to the problem's own curvature. Smaller converges faster, but each subproblem then
# loses more digits. A QR factor loses only half as many as P does.
FIRST_RHO = 1e-5
FIRST_RHO_OF_LSQ = 1e-8

# Where a step is more than SLOW times as long as the last, ρ shrinks. That takes a factorisation.
SLOW = 0.3
SHRINK = 0.03
MOST_SHRINKS = 4
MOST_STEPS = 24

# Printing P to six digits can cause this much negative curvature, which ρ must outweigh.
NEGATIVE_MARGIN = 4.0

# Steps that agree to this share have settled on a direction.
SAME_STEP = 1e-4


class Proximal(Pass):
    """Repeat x ← argmin f(x) + ½ρ‖x − x_previous‖², in the problem's own units.

    Applies to any problem without weights. Each step is PD, and steps share their factorisations.
    Their limit solves the source exactly, and steps that settle on a direction give its ray.
    `problem` is the first step, and `run` takes them all.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP(None, [1, 1], lb=0)
        >>> qb.passes.Proximal().apply(problem).problem.traits.definite
        True
    """

    name = "proximal"
    iterates = True

    def forecast(self, traits: Traits) -> Forecast | str:
        if traits.form is Form.WEIGHTED_LSQ:
            return "a problem without weights or a ridge"
        n, lsq = traits.variables, traits.form.is_lsq
        result = traits._replace(
            form=Form.LSQ if lsq else traits.form,
            residuals=traits.residuals + n * lsq,
            objective_entries=traits.objective_entries + n,
            hessian_entries=min(traits.hessian_entries + n, n * n),
            true_cones=traits.cones if traits.hidden_objective else traits.true_cones,
            hidden_objective=None,
            definiteness=Definiteness.PD,
            rank=n,
            condition=min(traits.condition, 10.0 / (FIRST_RHO_OF_LSQ if lsq else FIRST_RHO)),
        )
        reason = "a few strictly convex problems, each centred on the last answer, converge to it"
        return Forecast(result, reason, 3e-3 + 20 * PER_FLOP * n * traits.entries, risk=2e-3)

    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        curvature = diagonal_model(problem)[0]
        if isinstance(problem, LSQ) and curvature.all():
            return _steps(problem, curvature, FIRST_RHO_OF_LSQ)
        units = equilibrate(StackedConstraints(problem))
        natural = units.cost / units.x**2
        if isinstance(problem, LSQ):
            return _steps(problem, np.where(curvature > 0.0, curvature, natural), FIRST_RHO_OF_LSQ)
        return _steps(problem, np.maximum(curvature, natural), FIRST_RHO)


def _steps(problem: Problem, metric: Vector, rho: float) -> "_Steps":
    M = problem.objective_matrix
    if isinstance(problem, LSQ):
        factors = join(inputs.filled(M.shape[0], 1.0), np.sqrt(rho * metric))
        return _Steps(
            problem, metric, rho, mx.over_diagonal(M, factors, as_dense=not mx.is_sparse(M))
        )
    if curvature_of(problem).negative:  # as a share of the largest eigenvalue, which row sums bound
        root = mx.reciprocal(np.sqrt(metric))
        largest = mx.largest(product(M, root)[1] * root)
        rho = max(rho, NEGATIVE_MARGIN * curvature_of(problem).negative * largest)
    return _Steps(problem, metric, rho, mx.plus_diagonal(M, rho * metric))


@dataclass(frozen=True, eq=False)
class _Steps(SameVariables[Problem]):
    metric: Vector
    rho: float
    matrix: Matrix

    def build(self) -> Problem:
        source = self.source
        if isinstance(source, LSQ):
            return self.centred(np.zeros(source.n))
        return derived(source, P=self.matrix)

    def centred(self, x: Vector) -> Problem:
        """Return the step from x."""
        source, weights = self.source, self.rho * self.metric
        if isinstance(source, LSQ):
            return derived(
                source, C=self.matrix, d=np.concatenate([source.d, np.sqrt(weights) * x])
            )
        assert isinstance(source, Quadratic)
        constant = source.constant + 0.5 * float(weights @ x**2)
        return derived(source, P=self.matrix, q=source.q - weights * x, constant=constant)

    def run(self, rest: Rest, start: Point | None) -> Outcome:
        shrinks = stalls = 0
        steps, iterations, root = self, 0, np.sqrt(self.metric)
        x = np.zeros(self.source.n) if start is None else start.x
        value, previous, last = np.inf, np.zeros(self.source.n), None
        for _ in range(MOST_STEPS):
            outcome = rest(steps.centred(x), last or start)
            iterations += outcome.iterations
            outcome = replace(outcome, iterations=iterations)
            if outcome.status not in (Status.OPTIMAL, Status.INACCURATE) or outcome.point is None:
                if last is None or outcome.status is Status.LIMIT:
                    return replace(outcome, point=outcome.point or last)
                break  # the constraints held a step ago, so the backend has lost its footing
            last, step = outcome.point, outcome.point.x - x
            x, cost = last.x, cost_at(self.source, last.x)
            length = float(np.linalg.norm(root * step))
            if np.linalg.norm(root * (step - previous)) < SAME_STEP * length:
                ray = checked_ray(StackedConstraints(self.source), step, sqrt(EPS))
                if ray is not None:
                    return Outcome(Status.UNBOUNDED, Point.of(self.source, ray), iterations)
            # In exact arithmetic the cost falls by at least ρ length² at each step.
            if cost.value >= value or steps.rho * length**2 <= EPS**1.5 * cost.size:
                return outcome
            # The first step with a new ρ is long, and a ray needs two more to show.
            stalls = stalls + 1 if length > SLOW * np.linalg.norm(root * previous) else 0
            value, previous = cost.value, step
            if stalls >= 3 and shrinks < MOST_SHRINKS:
                steps = _steps(self.source, self.metric, SHRINK * steps.rho)
                shrinks, stalls = shrinks + 1, 0
        return Outcome(Status.INACCURATE, last, iterations, "the proximal steps did not settle")
