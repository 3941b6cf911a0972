"""A problem as MPS and LP files need it: quadratic, and with a usable name for everything."""

from collections.abc import Callable, Iterable
from math import inf

from qpbridge.formats.quadratic_rows import ENTRY
from qpbridge.formats.stated import as_stated
from qpbridge.passes import FoldWeights, NormalEquations
from qpbridge.problem.base import Problem
from qpbridge.problem.derived import derived, marked
from qpbridge.problem.facts import block_sizes
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.names import Names
from qpbridge.problem.quadratic import Quadratic


def fully_named(problem: Problem, usable: Callable[[str], str]) -> Quadratic:
    """Return the problem as a file states it. Rows and cones share one set of names."""
    stated = as_stated(problem)
    if isinstance(stated, LSQ):
        stated = NormalEquations().rewrite(FoldWeights().rewrite(stated).problem).problem
    assert isinstance(stated, Quadratic)
    x, G, A, cones = (
        [usable(f"_{name}" if name.startswith(ENTRY) else name) for name in own]
        or [f"{prefix}{k}" for k in range(count)]
        for own, prefix, count in zip(problem.names, "xgak", block_sizes(problem), strict=True)
    )
    rows, m, p = distinct([*G, *A, *cones]), len(G), len(G) + len(A)
    return marked(
        derived(stated), Names(distinct(x), rows[:m], rows[m:p], rows[p:]), problem.maximize
    )


def distinct(words: Iterable[str]) -> tuple[str, ...]:
    taken: dict[str, None] = {}
    for position, word in enumerate(words):
        while word in taken:
            word += f"_{position}"
        taken[word] = None
    return tuple(taken)


def number(value: float) -> str:
    """Write all digits."""
    return {inf: "1e30", -inf: "-1e30"}.get(value) or repr(float(value))
