"""Ways in which people restate a problem, none of which changes its minimum.

Each takes a random generator and a `Stated`, and returns another.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

import qpbridge as qb


@dataclass(frozen=True)
class Stated:
    """Minimise ½‖Mx − v‖² if it `is_fit`, and otherwise ½x'Mx + v'x + constant. x is a minimiser.

    The constraints are lower <= rows x <= upper, lb <= x <= ub, and cones (matrix, offset, sizes).
    """

    is_fit: bool
    M: sp.csr_array
    v: np.ndarray
    constant: float
    rows: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    cones: tuple
    x: np.ndarray

    @classmethod
    def of(cls, problem, x):
        is_fit, cones = isinstance(problem, qb.LSQ), problem.cones
        return cls(
            is_fit,
            sp.csr_array(problem.objective_matrix),
            problem.target if is_fit else problem.q,
            0.0 if is_fit else problem.constant,
            sp.vstack([sp.csr_array(problem.G), sp.csr_array(problem.A)], "csr"),
            np.append(problem.h_lower, problem.b),
            np.append(problem.h, problem.b),
            problem.lb,
            problem.ub,
            (sp.csr_array(cones.matrix), cones.offset, cones.sizes),
            x,
        )

    def cost(self, x):
        image = self.M @ x
        if self.is_fit:
            return 0.5 * np.sum((image - self.v) ** 2)
        return (0.5 * image + self.v) @ x + self.constant

    def builder(self):
        """Return a function that makes the problem, from arrays stored as a user would."""

        def stored(M):
            return M.toarray() if 3 * M.nnz >= M.shape[0] * M.shape[1] else M

        equal = self.lower == self.upper
        M, rest = stored(self.M), {"lb": self.lb, "ub": self.ub}
        rest |= {"G": stored(self.rows[~equal]), "h": self.upper[~equal]}
        rest |= {"h_lower": self.lower[~equal], "A": stored(self.rows[equal])}
        rest |= {"b": self.upper[equal]}
        if self.is_fit:
            return lambda: qb.LSQ(M, self.v, **rest)
        rest |= {"P": M if self.M.nnz else None, "constant": self.constant}
        if len(self.cones[2]):
            return lambda: qb.SOCP(self.v, qb.Cones(*self.cones), **rest)
        return lambda: qb.QP(q=self.v, **rest)

    def in_terms_of(self, T, lb, ub, u):
        """Put x = Tu."""
        T, (matrix, *rest) = sp.csr_array(T), self.cones
        cost = {"M": self.M @ T} if self.is_fit else {"M": T.T @ self.M @ T, "v": T.T @ self.v}
        cost["M"] = sp.csr_array(cost["M"] if self.is_fit else (cost["M"] + cost["M"].T) / 2)
        cones = matrix @ T, *rest
        return replace(self, **cost, rows=self.rows @ T, lb=lb, ub=ub, cones=cones, x=u)

    def with_variables(self, values, lb=-np.inf, ub=np.inf):
        n, more = len(self.x), np.zeros(len(values))
        bounds = np.append(self.lb, more + lb), np.append(self.ub, more + ub)
        return self.in_terms_of(sp.eye(n, n + len(more)), *bounds, np.append(self.x, values))

    def with_rows(self, rows, lower, upper):
        zeros = np.zeros(rows.shape[0])
        sides = np.append(self.lower, zeros + lower), np.append(self.upper, zeros + upper)
        rows = sp.vstack([self.rows, sp.csr_array(rows)], "csr")
        return replace(self, rows=rows, lower=sides[0], upper=sides[1])


def computed_zeros(random, p):
    """A few of the rows' zeros are sin(π) times a neighbour."""
    if not p.rows.nnz:
        return p
    rows = random.integers(p.rows.shape[0], size=30)
    sizes = (abs(p.rows) @ abs(p.x))[rows] / (abs(p.x).sum() or 1.0)
    where = rows, random.integers(len(p.x), size=30)
    return replace(p, rows=p.rows + sp.csr_array((np.sin(np.pi) * sizes, where), p.rows.shape))


def other_units(random, p):
    """Each variable and each row is in one of milli, plain and kilo."""
    x, rows = (1e3 ** random.integers(-1, 2, count) for count in (len(p.x), len(p.lower)))
    p = p.in_terms_of(sp.diags(x), p.lb / x, p.ub / x, p.x / x)
    scaled = sp.csr_array(sp.diags(rows) @ p.rows)
    return replace(p, rows=scaled, lower=rows * p.lower, upper=rows * p.upper)


def other_currency(random, p):
    """The cost is in cents, or in millions."""
    factor = 10.0 ** random.choice([-6, 2, 6])
    root = np.sqrt(factor) if p.is_fit else factor
    return replace(p, M=root * p.M, v=root * p.v, constant=factor * p.constant)


def row_variables(random, p):
    """Each inequality's value is a variable, which has the bounds."""
    open_ = p.lower != p.upper
    values = np.clip(p.rows @ p.x, p.lower, p.upper)
    wide = p.with_variables(values[open_], p.lower[open_], p.upper[open_])
    own = sp.hstack([sp.csr_array(p.rows.shape), sp.eye(len(open_), format="csr")[:, open_]])
    sides = np.where(open_, 0.0, p.upper)
    return replace(wide, rows=sp.csr_array(wide.rows - own), lower=sides, upper=sides)


def filtered_outputs(random, p):
    """A first-order filter of x is kept as states, for plotting."""
    n, states = len(p.x), p.x.copy()
    for k in range(n):
        states[k] = 0.9 * states[k - 1] * (k > 0) + 0.1 * p.x[k]
    dynamics = sp.hstack([-0.1 * sp.eye(n), sp.eye(n) - 0.9 * sp.eye(n, k=-1)])
    return p.with_variables(states).with_rows(dynamics, 0.0, 0.0)


def copies(random, p):
    """The cost has its own copy of the variables, as where two submodels are joined."""
    n = len(p.x)
    joined = p.with_variables(p.x).with_rows(sp.hstack([sp.eye(n), -sp.eye(n)]), 0.0, 0.0)
    of_copy = p.in_terms_of(sp.eye(n, 2 * n, k=n), joined.lb, joined.ub, joined.x)
    return replace(joined, M=of_copy.M, v=of_copy.v)


def positive_parts(random, p):
    """A few free variables are each the difference of two that are not negative."""
    n, split = len(p.x), np.flatnonzero(np.isinf(p.lb) & np.isinf(p.ub))[:10]
    T = sp.hstack([sp.eye(n), -sp.eye(n, format="csr")[:, split]])
    lb, u = np.append(p.lb, np.zeros(len(split))), np.append(p.x, np.maximum(-p.x[split], 0.0))
    lb[split], u[split] = 0.0, np.maximum(p.x[split], 0.0)
    return p.in_terms_of(T, lb, np.append(p.ub, np.full(len(split), np.inf)), u)


def repeated_rows(random, p):
    """Two parts of a program each add the same constraints."""
    again = random.random(len(p.lower)) < 0.5
    return p.with_rows(p.rows[again], p.lower[again], p.upper[again])


def bounds_twice(random, p):
    """The bounds are rows too."""
    bounded = np.isfinite(p.lb) | np.isfinite(p.ub)
    return p.with_rows(sp.eye(len(p.x), format="csr")[bounded], p.lb[bounded], p.ub[bounded])


def frozen_variables(random, p):
    """A tenth of the variables are fixed at the last answer."""
    fixed = random.random(len(p.x)) < 0.1
    return replace(p, lb=np.where(fixed, p.x, p.lb), ub=np.where(fixed, p.x, p.ub))


def big_m(random, p):
    """A large number stands for a missing bound."""
    large = 1e6 * max(abs(p.x).max(), 1.0)
    return replace(p, lb=np.maximum(p.lb, -large), ub=np.minimum(p.ub, large))


def distant_origin(random, p):
    """The variables are levels near 1,000, where they were deviations."""
    shift, (matrix, offset, sizes) = np.full(len(p.x), 1e3), p.cones
    image, moved = p.M @ shift, p.rows @ shift
    cost = {"v": p.v + image} if p.is_fit else {"v": p.v - image, "constant": p.cost(-shift)}
    sides = {"lower": p.lower + moved, "upper": p.upper + moved}
    bounds = {"lb": p.lb + shift, "ub": p.ub + shift, "x": p.x + shift}
    return replace(p, **cost, **sides, **bounds, cones=(matrix, offset - matrix @ shift, sizes))


RESTATEMENTS = (
    computed_zeros,
    other_units,
    other_currency,
    row_variables,
    filtered_outputs,
    copies,
    positive_parts,
    repeated_rows,
    bounds_twice,
    frozen_variables,
    big_m,
    distant_origin,
)
