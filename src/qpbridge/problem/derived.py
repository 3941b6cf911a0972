"""New problems from old ones. The data is canonical, and is neither checked nor copied.

No function here changes the problem that it is given.
"""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import derived_cones
from qpbridge.problem.curvature import Curvature
from qpbridge.problem.labels import Axis
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Matrix
from qpbridge.problem.names import Names
from qpbridge.problem.traits import Traits

_Kind = TypeVar("_Kind", bound=Problem)


def derived(problem: _Kind, **changes: object) -> _Kind:
    """`replace` for passes. Names, labels and `maximize` are not carried forward."""
    return problem._derived(changes)


def converted(
    problem: Problem, kind: type[_Kind], curvature: Curvature | None = None, /, **fields: object
) -> _Kind:
    """Like `derived`, as another kind of problem. Missing fields are taken from this one."""
    result = object.__new__(kind)
    state = vars(result)
    if curvature is not None:
        state["_curvature"] = curvature
    for name in kind._argument_names():
        state[name] = mx.frozen(fields[name]) if name in fields else getattr(problem, name)
    state["n"] = len(state["lb"])
    return result


def recession(problem: _Kind) -> _Kind:
    """Return the problem whose feasible points are the directions that stay feasible here."""
    names = ("h", "h_lower", "b", "lb", "ub")
    bounds = {k: np.where(np.isinf(v := getattr(problem, k)), v, 0.0) for k in names}
    cones = derived_cones(problem.cones, problem.cones.matrix, np.zeros(len(problem.cones.offset)))
    return derived(problem, cones=cones, **bounds)


def folded(problem: LSQ) -> LSQ:
    """Return the same fit without weights or a ridge, and with what is known of it."""
    result = derived(problem, C=problem.objective_matrix, d=problem.target, weights=None, ridge=0.0)
    vars(result).update(objective_matrix=result.C, target=result.d)
    if known := problem._known_curvature:
        vars(result)["_curvature"] = known
    return result


def marked(
    problem: _Kind, names: Names, maximize: bool, labels: Mapping[str, Axis] | None = None
) -> _Kind:
    """Return the problem with names, a sense, and those `labels` that fit its sizes."""
    result = _copy(problem, names=names, maximize=maximize)
    if labels:
        result._take_labels({}, labels)
    return result


def with_curvature(problem: _Kind, curvature: Curvature) -> _Kind:
    """Return the problem with a curvature that is known."""
    return _copy(problem, _curvature=curvature)


def with_traits(problem: _Kind, traits: Traits) -> _Kind:
    """Return the problem with traits that are known."""
    return _copy(problem, traits=traits)


def with_objective_matrix(problem: _Kind, matrix: Matrix) -> _Kind:
    """Return the problem with its objective matrix in another storage."""
    return _copy(problem, objective_matrix=matrix)


def sharing_with(problem: _Kind, *others: _Kind) -> _Kind:
    """Return the problem with the matrices of others, where they equal its own.

    Whatever was computed from them, here or by a pass or a backend, then still holds.
    """
    result, own = problem, vars(problem)
    for name in ("P", "C", "weights", "ridge", "G", "A"):
        if own.get(name) is vars(others[-1]).get(name):
            continue
        for other in others:
            theirs = vars(other)
            if mx.equal(own[name], theirs[name]):
                result = _copy(result, **{name: theirs[name]})
                own = vars(result)
                changed = {k for k in problem._argument_names() if own[k] is not theirs[k]}
                other._inherit(result, changed)
                break
    for other in others if "cones" in problem._OBJECTIVE_FIELDS else ():
        cones, shared = problem.cones, other.cones
        if mx.equal(cones.matrix, shared.matrix) and mx.equal(cones.sizes, shared.sizes):
            if cones.matrix is shared.matrix:
                break
            return _copy(result, cones=derived_cones(shared, shared.matrix, cones.offset))
    return result


def _copy(problem: _Kind, **state: object) -> _Kind:
    """Return a problem that shares the data and all that was measured, except for `state`."""
    result = object.__new__(type(problem))
    vars(result).update(vars(problem), **state)
    return result
