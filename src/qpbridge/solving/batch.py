"""`solve_batch`: many problems of one shape."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from qpbridge.kernels.check import FACTS
from qpbridge.problem import inputs
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.facts import argument_names, block_sizes
from qpbridge.problem.matrices import Dense
from qpbridge.problem.solution import Solution
from qpbridge.size_rules import chunk_size
from qpbridge.solving.batch_solution import BatchSolution
from qpbridge.solving.config import Backend, Config, ConfigSource, resolve, without
from qpbridge.solving.items import BatchSession, Stacks
from qpbridge.solving.session import save
from qpbridge.support.progress import progress_bar

if TYPE_CHECKING:
    from concurrent.futures import Executor

# The axes of one item's argument, where that is not a vector.
AXES = {"P": 2, "C": 2, "G": 2, "A": 2, "constant": 0, "ridge": 0}


def solve_batch(
    problem: Problem,
    backend: Backend = None,
    *,
    config: "ConfigSource | None" = None,
    executor: "Executor | None" = None,
    progress: bool = False,
    **data_and_settings: object,
) -> BatchSolution:
    """Solve many problems of one shape.

    Args:
        problem: The problem that each item changes, as `replace` would.
        backend: As in `solve`.
        config: As in `solve`.
        executor: A `concurrent.futures.Executor` or a Dask client, which gets chunks of items.
        progress: Whether to show a progress bar on stderr.
        **data_and_settings: The problem's arguments, and the settings of `solve`. An argument with
            an extra leading axis differs from item to item. The others are shared. For `cones`,
            that is a list with a list of cones for each item. A `ridge` has the axes of the
            problem's own.

    Returns:
        A `BatchSolution`. An item with bad data is `failed`, and does not affect the others.

    Examples:
        >>> import qpbridge as qb
        >>> qb.solve_batch(qb.LSQ([[1.0]], [0.0], ub=2), d=[[1.0], [3.0]]).x
        array([[1.],
               [2.]])
    """
    require_problem(problem)
    data = {k: v for k, v in data_and_settings.items() if k in argument_names(problem)}
    settings = {k: v for k, v in data_and_settings.items() if k not in data}
    resolved = resolve(backend, config, settings)
    problem, stacks = _separate(problem, data)
    count = len(next(iter(stacks.values())))
    if resolved.record:
        save(_items(problem, stacks, count), resolved)
        resolved = without(resolved, "record")
    answers, facts = _room(problem, count)
    others: dict[int, Solution] = {}
    with progress_bar("solving", count, progress) as advance:
        for chunk, solved in _chunks(problem, resolved, stacks, answers, facts, executor):
            others.update({chunk.start + index: item for index, item in solved.items()})
            advance(len(facts[chunk]))
    return BatchSolution(problem, resolved, answers, facts, others)


def _separate(problem: Problem, data: Mapping[str, object]) -> tuple[Problem, Stacks]:
    """Return the problem with the shared data in it, and the stacks."""
    stacks: Stacks = {}
    shared = {}
    for name, value in data.items():
        are_cones, axes = name == "cones", AXES.get(name, 1)
        axes = len(getattr(getattr(problem, name), "shape", ())) if name == "ridge" else axes
        array = _cones_of_items(problem, value) if are_cones else inputs.stack(name, value, axes)
        if array is None:
            shared[name] = value
        else:
            stacks[name] = array
    if not stacks:
        hint = ", which for cones is a list of lists" if "cones" in data else ""
        hint += "; each item's ridge has the shape of the problem's" * ("ridge" in data)
        raise ProblemError(
            f"no argument is stacked; give one a leading axis with an entry an item{hint}"
        )
    if len({len(stack) for stack in stacks.values()}) > 1:
        counts = ", ".join(f"{name} has {len(stack)}" for name, stack in stacks.items())
        raise ProblemError(f"the stacks differ in their number of items: {counts}")
    # Shapes are the same for all items, so they are checked here, on data that cannot be at fault.
    blank = {name: np.zeros(stack.shape[1:]) for name, stack in stacks.items()}
    blank.pop("cones", None)
    if "P" in blank or "C" in blank:
        blank["P" if "P" in blank else "C"] += 1.0
    if len(stacks.get("A", ())):  # P may be convex only where Ax = b
        blank["A"] = np.nan_to_num(stacks["A"][0], posinf=0.0, neginf=0.0)
    return problem.replace(**shared, **blank), stacks


def _cones_of_items(problem: Problem, value: object) -> Dense | None:
    """Return a list of lists as an array that holds each item's `Cones`. One list is shared."""
    if not (isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple)):
        return None
    result = np.empty(len(value), dtype=object)
    for index, item in enumerate(value):
        result[index] = cones = problem.replace(cones=item).cones
        if not np.array_equal(cones.sizes, problem.cones.sizes):
            raise ProblemError(f"the cones of item {index} differ in size from the problem's")
    return result


def _items(problem: Problem, stacks: Stacks, count: int) -> Iterator[Problem]:
    for index in range(count):
        with suppress(ProblemError):  # an item with bad data is not solved
            yield problem.replace(**{name: stack[index] for name, stack in stacks.items()})


def _room(problem: Problem, count: int) -> tuple[Dense, Dense]:
    return np.empty((count, sum(block_sizes(problem)[:3]) + problem.n)), np.zeros((count, FACTS))


def _chunks(
    problem: Problem,
    config: Config,
    stacks: Stacks,
    answers: Dense,
    facts: Dense,
    executor: "Executor | None",
) -> Iterator[tuple[slice, dict[int, Solution]]]:
    """Fill `answers` and `facts`, and yield each chunk with the items that were left out."""
    from concurrent.futures import ThreadPoolExecutor  # on first use, to keep the import short

    session, count = BatchSession(problem, config, stacks), len(facts)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = config.threads or cores or 1
    entries = problem.n * (problem.objective_matrix.shape[0] + len(problem.h) + 100)
    size = chunk_size(entries, compiled=session.is_compiled, remote=executor is not None)
    if executor is not None:
        size = max(1, min(size, -(-count // 8)))
    elif count > size:  # the same number of chunks for each thread
        size = -(-count // (threads * -(-count // (threads * size))))
    chunks = [slice(first, first + size) for first in range(0, count, size)]
    # Threads would share the last answer of one session in an order that can vary.
    together = threads > 1 and len(chunks) > 1 and session.is_compiled

    def part(chunk: slice) -> Stacks:
        return {name: stack[chunk] for name, stack in stacks.items()}

    def locally(chunk: slice) -> dict[int, Solution]:
        own = BatchSession(problem, config, stacks) if together and chunk.start else session
        return own.solve_items(part(chunk), answers[chunk], facts[chunk])

    if executor is not None:
        futures = [executor.submit(_solve_remotely, problem, config, part(c)) for c in chunks]
        try:
            for chunk, future in zip(chunks, futures, strict=True):
                answers[chunk], facts[chunk], solved = future.result()
                yield chunk, solved
        except BaseException:
            for future in futures:
                future.cancel()
            raise
    elif not together:  # Python holds the GIL
        yield from zip(chunks, map(locally, chunks), strict=True)
    else:
        with ThreadPoolExecutor(threads) as pool:
            yield from zip(chunks, pool.map(locally, chunks), strict=True)


def _solve_remotely(
    problem: Problem, config: Config, stacks: Stacks
) -> tuple[Dense, Dense, dict[int, Solution]]:
    answers, facts = _room(problem, len(next(iter(stacks.values()))))
    return answers, facts, BatchSession(problem, config, stacks).solve_items(stacks, answers, facts)
