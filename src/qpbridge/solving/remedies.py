"""The strategies for a solve in which nothing has passed yet.

Each looks at the runs so far, and offers its next step with an estimate of the cost.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from qpbridge import size_rules
from qpbridge.kernels.check import Assessment, Level
from qpbridge.kernels.finish import Step
from qpbridge.passes.orthogonalize import Orthogonalize, has_parallel_columns
from qpbridge.planning.choice import BY_PRODUCTS, alternative_routes
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.registry import automatic
from qpbridge.planning.search import best_route
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, Status, parts_of
from qpbridge.problem.base import Problem
from qpbridge.problem.blocks import Blocks, Part
from qpbridge.problem.derived import converted, derived, recession
from qpbridge.problem.errors import UnsupportedError
from qpbridge.problem.facts import has_cones, structure_of
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.quadratic import QP, SOCP
from qpbridge.problem.stacked import StackedConstraints, split
from qpbridge.solving.config import Config, backends_of
from qpbridge.solving.examination import Goal
from qpbridge.solving.feasibility import feasibility
from qpbridge.solving.loop import CLAIMS_NO_SOLUTION, DONE, Job, Offer, Role, Solve
from qpbridge.solving.results import farkas_of
from qpbridge.solving.runs import Run
from qpbridge.verify.certificates import as_certificate, as_point
from qpbridge.verify.forward_error import FAR_OFF
from qpbridge.verify.gap import with_closed_gap
from qpbridge.verify.optimality import assess, is_feasible, report_of
from qpbridge.verify.units import equilibrate

# What a remedy is taken to cost, in runs of the first route or of the backend concerned.
FINISHING, REPEATING, DIAGNOSIS, OTHER_ROUTES = 3.0, 10.0, 15.0, 20.0
# A backend gets no further route once the planner's estimates of its runs add up to this.
BACKEND_BUDGET = 30.0
# Each move of the origin gains the backend's digits again, and each balance of the cones some more.
MOST_RESTATEMENTS = 3
# Rounded bounds are moved out by this share of `tol`.
WIDENING = 0.1


def _is_unproved(solve: Solve) -> bool:
    return bool(solve.runs) and solve.status is not Status.INFEASIBLE


def wider_bounds(solve: Solve, count: int) -> Offer:
    """Where a contradiction is below `tol`, look for the point that passes all the same."""
    if count or solve.status is not Status.INFEASIBLE:
        return None
    problem, constraints = solve.problem, StackedConstraints(solve.problem)
    lower, upper = constraints.lower[: constraints.rows], constraints.upper[: constraints.rows]
    share, m = WIDENING * solve.config.tol, len(problem.h)
    widened = derived(
        problem,
        G=constraints.matrix,
        h_lower=lower - share * np.abs(lower),
        h=upper + share * np.abs(upper),
        A=mx.zeros(0, problem.n),
        b=np.empty(0),
    )
    other = solve.solve_other(widened, solve.config, Role.WIDENED)
    if other.status is Status.OPTIMAL and (point := other.stated_point) is not None:
        scaling, point = solve.first.scaling, replace(point, z=point.z[:m], y=point.z[m:])
        found = solve.consider(scaling.carry(point, None), scaling, Goal.FINISH)
        if found.passes and other.runs:
            solve.chosen = other.chosen
            solve.runs += other.runs
        elif found.passes:
            solve.conclude(solve.runs[-1], found)
    return DONE


def narrow_contradiction(solve: Solve, count: int) -> Offer:
    """Test what the engine could not prove, once a backend has looked for a point that passes."""
    found = solve.by_engine
    if count or not _is_unproved(solve) or found is None or found.contradiction is None:
        return None
    if len(solve.runs) == 1 and solve.runs[0].answer and accuracy(solve, 0):
        return None
    claim = split(solve.problem, found.answer)
    solve.test(solve.first.scaling, claim, is_ray=False, runs=size_rules.FULL_FINISH)
    if solve.certificates.farkas is not None:
        solve.conclude(solve.runs[-1])
    return DONE


def nearest_point(solve: Solve, count: int) -> Offer:
    """Solve for the feasible point nearest the origin, or for a certificate that there is none.

    That comes at once after a ray, or a claim without a proof that no backend's answer disputes.
    """
    if count or not _may_diagnose(solve):
        return None
    # A backend that counts no iterations can only guess that the caller's cap has stopped it.
    guessed = (ran := solve.runs[-1]).capped and not ran.outcome.iterations
    claimed = ran.outcome.status in CLAIMS_NO_SOLUTION and not any(r.answer for r in solve.runs)
    if claimed or guessed or solve.certificates.ray is not None:
        return 0.0, _find_nearest_point
    runs = DIAGNOSIS + OTHER_ROUTES * _looks_feasible(solve)
    return None if solve.capped else (runs * solve.runs[0].route.seconds, _find_nearest_point)


def _find_nearest_point(solve: Solve) -> None:
    farkas, point = feasibility(solve.problem, partial(_solve_auxiliary, solve))
    solve.prove(farkas=farkas, feasible_point=point)
    if farkas is not None or solve.certificates.ray is not None:
        solve.conclude(solve.runs[-1])


def steepest_ray(solve: Solve, count: int) -> Offer:
    """Solve for a direction of endless descent, on constraints that are or seem feasible."""
    problem, certificates = solve.problem, solve.certificates
    if count or not _may_diagnose(solve) or certificates.ray is not None:
        return None
    if isinstance(problem, LSQ) or problem.traits.definite:
        return None
    if certificates.feasible_point is not None:
        return 0.0, _find_ray
    applies = _looks_feasible(solve) and not solve.capped
    return (DIAGNOSIS * solve.runs[0].route.seconds, _find_ray) if applies else None


def _find_ray(solve: Solve) -> None:
    scaling = (solve.best and solve.best.scaling) or solve.first.scaling
    ray = _solve_auxiliary(solve, _steepest_ray_problem(scaling.constraints)).stated_point
    if ray is not None:
        solve.test(scaling, ray, is_ray=True, runs=size_rules.FULL_FINISH)
    if solve.certificates.ray is not None:
        solve.conclude(solve.runs[-1])


def _may_diagnose(solve: Solve) -> bool:
    return _is_unproved(solve) and solve.role not in (Role.FEASIBLE_POINT, Role.ESTIMATE)


def _looks_feasible(solve: Solve) -> bool:
    return solve.best is not None and solve.best.errors["feasibility"] <= solve.config.tol


def _solve_auxiliary(solve: Solve, problem: Problem) -> Solve:
    """Solve on the automatic backends, since the caller's may give no certificates."""
    kept = {k: getattr(solve.config, k) for k in ("tol", "memory_limit", "threads", "verbose")}
    return solve.solve_other(problem, Config(**kept), Role.FEASIBLE_POINT)


def _steepest_ray_problem(constraints: StackedConstraints) -> Problem:
    """Project −q on the directions that stay feasible and meet no curvature: a ray, or else 0."""
    problem, units = constraints.problem, equilibrate(constraints)
    P = problem.objective_matrix
    A = mx.stack([problem.A, mx.take_rows(P, mx.row_counts(P) > 0)])
    return converted(
        recession(problem),
        SOCP if has_cones(problem) else QP,
        P=mx.diagonal(units.cost / units.x**2),
        A=A,
        b=np.zeros(A.shape[0]),
    )


def orthogonal_columns(solve: Solve, count: int) -> Offer:
    """Take the common part out of nearly parallel columns, which no backend can resolve."""
    if count or not _is_unproved(solve) or solve.capped or len(solve.runs) > 1:
        return None
    name, problem = Orthogonalize.name, solve.first.problem
    if name in solve.rules.via or not has_parallel_columns(problem):
        return None
    rules = solve.rules._replace(via=solve.rules.via | {name}, first=name)
    route = best_route((solve.runs[0].route.backend,), problem.traits, rules)
    return None if route is None else _run(0.0, solve.job_on(route, rules))


def restatement(solve: Solve, count: int) -> Offer:
    """Balance the cones anew, or move the origin, where the last answer shows how."""
    job = solve.job
    if job is None or not _is_unproved(solve):
        return None
    ran, usual = solve.runs[-1], job.pipeline.adapter.accuracies(solve.config.tol)[0]
    if ran.capped or job.restatements >= MOST_RESTATEMENTS or job.accuracies[0] > usual:
        return None
    better = (job.statement or solve.first).improved(ran.found, solve.certificates.feasible_point)
    if better is None:
        return None
    route = best_route((ran.route.backend,), better.problem.traits, job.rules or solve.rules)
    if route is None:
        return None
    again = job._replace(statement=better, restatements=job.restatements + 1, rough=False)
    if better.origin is None:
        again = again._replace(pipeline=solve.memory.pipeline(route), start=None, unshifted=None)
    else:
        unshifted = job.unshifted or job
        again = again._replace(pipeline=Pipeline(route), start=_start(solve), unshifted=unshifted)
    return _run(_cost_of_repeating(solve), again)


def accuracy(solve: Solve, count: int) -> Offer:
    """Ask the same route for more digits."""
    job = solve.job
    if job is None or len(job.accuracies) == 1 or not _is_unproved(solve) or solve.repeats:
        return None
    if solve.runs[-1].outcome.status in (Status.LIMIT, Status.FAILED):
        return None
    tighter = (job.unshifted or job)._replace(
        accuracies=job.accuracies[1:],
        start=_start(solve),
        restatements=job.restatements,
        rough=False,
    )
    return _run(_cost_of_repeating(solve), tighter)


def full_run(solve: Solve, count: int) -> Offer:
    """Lift the cap at which a direct method has given way, unless the next one is yet to run."""
    runs = (r for r in solve.runs if r.outcome.status is Status.LIMIT and not r.has_had_full_finish)
    ran = next((r for r in runs if r.route.max_iter and r.route.backend != BY_PRODUCTS), None)
    if ran is None or count or solve.capped or not _is_unproved(solve):
        return None
    waits = ran is solve.runs[-1] and other_backend(solve, solve.acted.get(other_backend, 0))
    job = solve.job_on(route := ran.route._replace(max_iter=None))
    return None if waits else _run(0.0, job._replace(pipeline=Pipeline(route)))


def other_backend(solve: Solve, count: int) -> Offer:
    """Go on to the next backend of a list, or of the automatic ones."""
    later = _is_unproved(solve) and not solve.repeats and solve.routes(count + 2)[count + 1 :]
    return _run(_seconds_up_to(solve, count + 1), solve.job_on(later[0])) if later else None


def full_finish(solve: Solve, count: int) -> Offer:
    """Go on finishing the best point for which the first allowance was too small.

    The next backend goes first, if there is one: its run is usually the cheaper way. A point to
    which its backend has not converged is expected to take the whole allowance.
    """
    if not (_is_unproved(solve) and solve.config.refine) or solve.role is Role.ESTIMATE:
        return None
    waiting = [
        (run, run.found)
        for run in solve.runs
        if run.found and run.found.stop == Step.OUT_OF_WORK
        if not (run.capped or run.has_had_full_finish)
    ]
    if not waiting:
        return None
    run, found = min(waiting, key=lambda pair: pair[1].excess)
    is_near = run.outcome.status is Status.OPTIMAL or found.error <= FAR_OFF**0.5
    seconds = solve.runs[0].route.seconds * (FINISHING if is_near else size_rules.FULL_FINISH)
    return max(seconds, _seconds_up_to(solve, 1)), partial(_finish, run, found)


def _finish(run: Run, found: Assessment, solve: Solve) -> None:
    assert found.scaling is not None
    run.has_had_full_finish, solve.work.run = True, size_rules.run_cost(solve.runs[0].route.seconds)
    point = found.scaling.constraints.point_of(found)
    finished = solve.consider(point, found.scaling, Goal.FINISH, runs=size_rules.FULL_FINISH)
    if finished.excess < found.excess:
        solve.conclude(run, finished)


def other_route(solve: Solve, count: int) -> Offer:
    """Reach a backend with one more pass, or without one of its passes."""
    if not _is_unproved(solve) or solve.repeats or solve.capped:
        return None
    if not solve.routes((index := solve.backends_done) + 1)[index:]:
        return None
    gave_way = solve.runs[0].route.backend == BY_PRODUCTS  # to a direct method, which goes first
    return OTHER_ROUTES * _seconds_up_to(solve, index + gave_way), _run_other_route


def _run_other_route(solve: Solve) -> None:
    best = solve.routes(solve.backends_done + 1)[-1]
    if solve.other_routes is None:
        solve.other_routes = alternative_routes(best, solve.first.problem.traits, solve.rules)
    routes = (run.route for run in solve.runs)
    spent = sum(r.seconds for r in routes if r.backend == best.backend and r.names != best.names)
    is_own = best.backend in (*automatic(), *backends_of(solve.config))  # or else a fallback
    if not is_own or spent > BACKEND_BUDGET or (found := next(solve.other_routes, None)) is None:
        solve.backends_done, solve.other_routes = solve.backends_done + 1, None
    else:
        solve.run_job(solve.job_on(*found))


def independent_blocks(solve: Solve, count: int) -> Offer:
    """Solve independent parts one by one, so that each has its own routes and remedies."""
    if count or not _may_diagnose(solve) or solve.capped or solve.config.via:
        return None
    runs = 0.0 if size_rules.is_large(structure_of(solve.problem)) else REPEATING
    return runs * solve.runs[0].route.seconds, _solve_blocks


def _solve_blocks(solve: Solve) -> None:
    problem, blocks, point = solve.problem, Blocks.of(solve.problem), solve.stated_point
    groups = size_rules.groups_of(np.bincount(blocks.x), blocks.entries)
    parts = [Part(problem, blocks, groups == k) for k in np.unique(groups) if np.ptp(groups)]
    solved: list[tuple[Part, Solve]] = []
    for part in sorted(parts, key=lambda part: part.problem.n):
        # A small part is solved as it would be alone. A large one keeps an answer that passes.
        large = size_rules.is_large(structure_of(part.problem))
        known_point = part.take(point) if point and large else None
        try:
            own = solve.solve_other(part.problem, solve.config, solve.role, known_point)
        except UnsupportedError:
            return
        solved.append((part, own))
        if own.status is Status.INFEASIBLE:
            break
    if not solved:
        return
    # The answer is that of the part that was not optimal, or else needed the most runs.
    hardest = max(
        (own for _, own in solved), key=lambda s: (s.status != Status.OPTIMAL, len(s.runs))
    )
    solve.runs += (run for _, own in solved for run in own.runs)
    solve.job, solve.chosen = None, hardest.chosen or solve.chosen
    for run in solve.runs:
        run.has_had_full_finish = True
    last, own = solved[-1]
    proof = farkas_of(own.best, last.problem, own.certificates)
    if own.status is Status.INFEASIBLE and proof:
        whole = Point.of(problem)
        last.put(as_point(last.problem, proof), whole)
        solve.best = None
        solve.prove(farkas=as_certificate(whole))
    else:
        _join(solve, solved)


def _join(solve: Solve, solved: list[tuple[Part, Solve]]) -> None:
    """Make one ray, or one point, of those of the parts."""
    problem, earlier = solve.problem, solve.stated_point
    point, ray = Point.of(problem, *(parts_of(earlier) if earlier else ())), Point.of(problem)
    for part, own in solved:
        if own.status is Status.UNBOUNDED:
            part.put(Point.of(part.problem, own.certificates.feasible_point), point)
            if not ray.x.any():
                part.put(Point.of(part.problem, own.certificates.ray), ray)
        elif (found := own.stated_point) is not None:
            part.put(found, point)
    failed = [own.best for _, own in solved if own.status in (Status.INACCURATE, Status.FAILED)]
    if ray.x.any() and all(a and is_feasible(a) for a in failed):
        solve.prove(ray=ray.x, feasible_point=point.x)
        return
    scaling, config = solve.first.scaling.at(point.x), solve.config
    known = [own.best for _, own in solved if own.best is not None]
    projection = max((best.projection for best in known), default=0.0)
    whole = assess(
        scaling.constraints, scaling.carry(point, None), config.tol, config.abs_tol, projection
    )
    whole = with_closed_gap(scaling.constraints, whole) if config.refine else whole
    if whole.passes and failed:  # a part's error may be small beside the whole
        reasons = (report_of(best).message for best in failed if best)
        reason = next(reasons, "an independent block of the variables has no answer")
        whole = whole.replace(level=Level.FAILS, reason=reason)
    elif whole.passes:
        whole = whole.replace(level=min(best.level for best in known))
    if earlier or all(failed):
        solve.record(whole.replace(scaling=scaling))
    solve.exhausted = bool(failed)


def _run(seconds: float, job: Job) -> Offer:
    return seconds, lambda solve: solve.run_job(job)


def _seconds_up_to(solve: Solve, index: int) -> float:
    """Return a backend's seconds, or an earlier one's if more, so that they keep their order."""
    return max(route.seconds for route in solve.routes(index + 1))


def _cost_of_repeating(solve: Solve) -> float:
    """The next backend goes first if this one gave way, or did not converge on a large problem."""
    ran, large = solve.runs[-1], size_rules.is_large(structure_of(solve.problem))
    seconds = _seconds_up_to(solve, 1) if ran.route.backend == BY_PRODUCTS else ran.route.seconds
    gave_way = ran.outcome.status is Status.LIMIT and bool(ran.route.max_iter)
    return REPEATING * seconds * (gave_way or (large and ran.outcome.status is not Status.OPTIMAL))


def _start(solve: Solve) -> Point | None:
    outcome = solve.runs[-1].outcome
    return None if outcome.status in CLAIMS_NO_SOLUTION else outcome.point
