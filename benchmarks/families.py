"""Generated problems: five families of the OSQP paper (Stellato and others), and two with cones.

Each function takes a generator and a size, and returns the arguments of a `QP` or an `SOCP`.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp


def gaussian(random, shape, density):
    return sp.random_array(shape, density=density, rng=random, data_sampler=random.standard_normal)


def nonnegative_from(first, n):
    return np.where(np.arange(n) >= first, 0.0, -np.inf)


def by_columns(**arguments):
    matrices = {name: sp.csc_matrix(arguments[name]) for name in "PGA" if name in arguments}
    for matrix in matrices.values():
        matrix.eliminate_zeros()
    return arguments | matrices


def portfolio(random, factors):
    """Weights and factor exposures, with a diagonal idiosyncratic risk."""
    assets = 100 * factors
    loadings = gaussian(random, (factors, assets), 0.5)
    risks = np.append(factors**0.5 * random.random(assets), np.ones(factors))
    return by_columns(
        P=sp.diags_array(2 * risks),
        q=np.append(random.standard_normal(assets), np.zeros(factors)),
        A=sp.block_array([[loadings, -sp.eye_array(factors)], [np.ones((1, assets)), None]]),
        b=np.append(np.zeros(factors), 1.0),
        lb=np.append(np.zeros(assets), np.full(factors, -np.inf)),
    )


def lasso(random, n):
    """Coefficients, residuals, and bounds on the coefficients' magnitudes."""
    m, I = 100 * n, sp.eye_array(n)
    X, none = gaussian(random, (m, n), 0.15), sp.csr_array((n, m))
    y = X @ (random.standard_normal(n) * (random.random(n) < 0.5)) / n**0.5 + random.normal(size=m)
    return by_columns(
        P=sp.diags_array(np.repeat([0.0, 2.0, 0.0], [n, m, n])),
        q=np.repeat([0.0, abs(X.T @ y).max() / 5], [n + m, n]),
        G=sp.block_array([[I, none, -I], [-I, none, -I]]),
        h=np.zeros(2 * n),
        A=sp.hstack([X, -sp.eye_array(m), none.T]),
        b=y,
    )


def huber(random, n):
    """Coefficients, the quadratic part of each residual, and its two linear parts."""
    m = 100 * n
    X, I = gaussian(random, (m, n), 0.15), sp.eye_array(m)
    noise = np.where(random.random(m) < 0.05, random.uniform(0, 10, m), random.normal(0, 0.5, m))
    return by_columns(
        P=sp.diags_array(np.repeat([0.0, 2.0, 0.0], [n, m, 2 * m])),
        q=np.repeat([0.0, 2.0], [n + m, 2 * m]),
        A=sp.hstack([X, -I, -I, I]),
        b=X @ random.standard_normal(n) / n**0.5 + noise,
        lb=nonnegative_from(n + m, n + 3 * m),
    )


def svm(random, n):
    """Coefficients and hinge losses."""
    m = 100 * n
    X, labels = gaussian(random, (m, n), 0.15), np.where(np.arange(m) < m // 2, 1.0, -1.0)
    X.data = labels[X.row] * (X.data / n**0.5 + labels[X.row] / n)
    return by_columns(
        P=sp.diags_array(np.repeat([2.0, 0.0], [n, m])),
        q=np.repeat([0.0, 1.0], [n, m]),
        G=sp.hstack([X, -sp.eye_array(m)]),
        h=-np.ones(m),
        lb=nonnegative_from(n, n + m),
    )


def plant(random, states):
    A = np.eye(states) + 0.1 * random.standard_normal((states, states))
    return 0.98 * A / abs(la.eigvals(A)).max(), random.standard_normal((states, states // 2))


def control(random, states, steps=10, system=None):
    """Sparse MPC of a stable plant: all states, then all inputs. Some states have no cost."""
    inputs, (A, B) = states // 2, system or plant(random, states)
    Q = np.diag(random.uniform(0, 10, states) * (random.random(states) < 0.7))
    last = la.solve_discrete_are(A, B, Q, 0.1 * np.eye(inputs))
    costs = [2 * Q] * steps + [last + last.T, 0.2 * np.eye(steps * inputs)]
    free = sp.eye_array((steps + 1) * states) - sp.kron(sp.eye_array(steps + 1, k=-1), A)
    sizes = random.uniform(3, 4, states), random.uniform(0.02, 0.1, inputs)
    ub = np.append(np.tile(sizes[0], steps + 1), np.tile(sizes[1], steps))
    return by_columns(
        P=la.block_diag(*costs),
        q=np.zeros(len(ub)),
        A=sp.hstack([free, sp.kron(sp.eye_array(steps + 1, steps, k=-1), -B)]),
        b=np.append(random.uniform(-1, 1, states), np.zeros(steps * states)),
        lb=-ub,
        ub=ub,
    )


def risk_cone(random, n):
    """The best long-only return under a limit on volatility. Cones are (matrix, offset, sizes)."""
    common = 0.05 * random.standard_normal((max(3, n // 10), n))
    M = np.vstack([np.zeros(n), common, np.diag(random.uniform(0.05, 0.2, n))])
    offset = np.append(1.5 * np.linalg.norm(M.mean(axis=1)), np.zeros(len(M) - 1))
    budget = by_columns(A=np.ones((1, n)), b=np.ones(1), lb=np.zeros(n))
    return budget | {
        "q": random.uniform(-0.12, -0.02, n),
        "cones": (sp.csc_matrix(M), offset, [len(M)]),
    }


def friction(random, contacts):
    """The least forces on a plane that hold a wrench, each inside its friction cone."""
    places = np.append(random.standard_normal((contacts, 2)), np.zeros((contacts, 1)), axis=1)
    A = np.hstack([np.vstack([np.eye(3), np.cross(np.eye(3), place)]) for place in places])
    forces = np.append(random.normal(0.3, 0.04, (contacts, 2)), np.ones((contacts, 1)), axis=1)
    forces *= random.exponential(size=(contacts, 1))
    M = sp.block_diag([sp.csr_array([[0, 0, 0.6], [1, 0, 0], [0, 1, 0]])] * contacts)
    cones = sp.csc_matrix(M), np.zeros(3 * contacts), [3] * contacts
    cost = {"P": sp.eye_array(3 * contacts), "q": np.zeros(3 * contacts)}
    return by_columns(**cost, A=A, b=A @ forces.ravel(), cones=cones)


QPS = {portfolio: (2, 20), lasso: (5, 30), huber: (5, 30), svm: (5, 30), control: (6, 30)}
SOCPS = {risk_cone: (20, 300), friction: (4, 200)}
