"""Problems as engineers state them, from a random generator and about the number of variables.

The result holds the arguments of `LSQ` (with "C"), of `SOCP` (with "cones") or of `QP`.
"""

import numpy as np
import scipy.sparse as sp


def differences(n, order=1):
    D = sp.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return sp.csc_matrix(D)


def signed_regression(random, n):
    """Correlated features, half of whose coefficients have a known sign."""
    C = random.normal(size=(15 * n, n)) + random.normal(size=(15 * n, 1))
    d = C @ random.normal(0.3, 1, n) + random.normal(size=15 * n)
    return {"C": C, "d": d, "lb": np.where(np.arange(n) % 2, 0.0, -1e3)}


def spectrum(random, n):
    """Non-negative heights of overlapping peaks."""
    C = np.exp(-((np.linspace(0, n, 5 * n)[:, None] - np.arange(n)) ** 2))
    d = C @ (random.exponential(size=n) * (random.random(n) < 0.3))
    return {"C": C, "d": d + 0.01 * random.normal(size=5 * n), "lb": np.zeros(n)}


def index_tracking(random, n):
    """Fewer weeks than assets, with a ridge."""
    C = 0.02 * (random.normal(size=(n // 2, n)) + random.normal(size=(n // 2, 1)))
    d = C.mean(axis=1) + 0.01 * random.normal(size=n // 2)
    budget = {"A": np.ones((1, n)), "b": np.ones(1), "lb": np.zeros(n)}
    return {"C": C, "d": d, "ridge": 1e-5, **budget}


def inverse_kinematics(random, n):
    """Joint velocities for three weighted tasks, within limits and clear of obstacles."""
    C, G = random.normal(size=(12, n)), random.normal(size=(4, n))
    tasks = {"C": C, "d": 3 * random.normal(size=12), "weights": np.repeat([100.0, 10, 1], 4)}
    return tasks | {"ridge": 0.1, "G": G, "h": np.ones(4), "lb": -np.ones(n), "ub": np.ones(n)}


def smoothing(random, n):
    """A smooth signal within a band of a noisy one."""
    y = np.sin(np.arange(n) / 15) + 0.1 * random.normal(size=n)
    C = sp.vstack([sp.eye(n), 5 * differences(n, 2)], format="csc")
    return {"C": C, "d": np.append(y, np.zeros(n - 2)), "lb": y - 0.15, "ub": y + 0.15}


def reconciliation(random, n):
    """Measured flows, corrected so that each node balances."""
    nodes, arcs = n // 3, np.arange(n)
    tails = arcs % nodes
    heads = (tails + 1 + (arcs >= nodes) * random.integers(1, 5, n)) % nodes
    A = sp.csc_matrix((np.repeat([1.0, -1.0], n), (np.append(tails, heads), np.tile(arcs, 2))))[1:]
    flow = random.exponential(size=n)
    measured = {"C": sp.eye(n, format="csc"), "d": flow + 0.3 * random.normal(size=n)}
    return measured | {"A": A, "b": A @ flow, "lb": np.zeros(n)}


def condensed_mpc(random, n):
    """The forces on a cart, with limits on force and speed."""
    speed = 0.1 * np.tri(n)
    place, target = speed @ speed, random.uniform(0.5, 1) * n / 10
    cost = {"P": place.T @ place + speed.T @ speed + np.eye(n), "q": -target * place.sum(axis=0)}
    return cost | {"G": speed, "h": np.ones(n), "lb": -np.ones(n), "ub": np.ones(n)}


def dispatch(random, n):
    """Six generators over many hours, with ramp limits."""
    hours = n // 6
    ramps = sp.kron(differences(hours), sp.eye(6))
    G, A = sp.vstack([ramps, -ramps], "csc"), sp.kron(sp.eye(hours), np.ones((1, 6)), "csc")
    demand = 300 + 120 * np.sin(np.arange(hours) / 4) + 5 * random.normal(size=hours)
    curvature, price = (
        np.tile(random.uniform(*span, 6), hours) for span in ((0.02, 0.2), (10, 40))
    )
    rows = {"G": G, "h": np.full(G.shape[0], 15.0), "A": A, "b": demand}
    bounds = {"lb": np.zeros(6 * hours), "ub": np.full(6 * hours, 100.0)}
    return {"P": sp.diags(curvature, format="csc"), "q": price} | rows | bounds


def factor_portfolio(random, n):
    """Long and short positions, with the exposures to ten factors as variables."""
    F = sp.random(10, n, 0.4, random_state=random) + sp.eye(10, n)
    A = sp.bmat([[F, -sp.eye(10)], [np.ones((1, n)), None]], "csc")
    P = sp.diags(np.append(random.uniform(0.5, 2, n), np.ones(10)), format="csc")
    cap = np.append(np.full(n, 0.5), np.full(10, 50.0))
    cost = {"P": P, "q": np.append(random.normal(size=n), np.zeros(10))}
    return cost | {"A": A, "b": np.eye(11)[10], "lb": -cap, "ub": cap}


def margin_classifier(random, n):
    """A linear SVM with five features, whose slacks have no curvature."""
    labels = random.choice([-1.0, 1.0], (n, 1))
    X = labels * np.column_stack([random.normal(size=(n, 5)) + 0.4 * labels, np.ones(n)])
    P = sp.diags(np.repeat([1.0, 0.0], [6, n]), format="csc")
    rows = {"G": sp.hstack([-X, -sp.eye(n)], "csc"), "h": -np.ones(n)}
    return {"P": P, "q": np.repeat([0.0, 1], [6, n]), "lb": np.repeat([-1e3, 0], [6, n])} | rows


def risk_budget(random, n):
    """The best return under a cap on volatility."""
    F = np.vstack([0.1 * random.normal(size=(5, n)), np.diag(random.uniform(0.1, 0.3, n))])
    cones = sp.csc_matrix(np.vstack([np.zeros(n), F])), 0.15 * np.eye(n + 6)[0], [n + 6]
    return {"q": -random.uniform(0, 0.1, n), "cones": cones, "lb": np.zeros(n), "ub": np.ones(n)}


def contact_forces(random, n):
    """Forces near those wanted, each within its friction cone, and coupled to its neighbours."""
    k = n // 3
    coupling = sp.kron(differences(k), sp.eye(3))
    P = sp.csc_matrix(sp.eye(3 * k) + 0.3 * coupling.T @ coupling)
    cones = sp.kron(sp.eye(k), [[0, 0, 0.6], [1, 0, 0], [0, 1, 0]], "csc"), np.zeros(3 * k), [3] * k
    return {"P": P, "q": -random.normal([0, 0, 2], 1, (k, 3)).ravel(), "cones": cones}


def quantile_fit(random, n):
    """The 80% quantile of n observations, as a linear function of six features."""
    X = np.column_stack([random.gamma(2, size=(n, 5)), np.ones(n)])
    y, eye = X @ random.random(6) + random.standard_t(4, n), sp.eye(n)
    G = sp.bmat([[-0.8 * X, -eye], [0.2 * X, -eye]], "csc")
    return {"P": None, "q": np.repeat([0.0, 1], [6, n]), "G": G, "h": np.append(-0.8 * y, 0.2 * y)}


def transport(random, n):
    """The cheapest shipments from plants to three times as many customers."""
    plants = max(2, int((n / 3) ** 0.5))
    demand, places = random.uniform(1, 9, 3 * plants), random.random((4 * plants, 2))
    distances = np.linalg.norm(places[:plants, None] - places[plants:], axis=2).ravel()
    G = sp.kron(sp.eye(plants), np.ones((1, len(demand))), "csc")
    A = sp.kron(np.ones((1, plants)), sp.eye(len(demand)), "csc")
    rows = {"G": G, "h": np.full(plants, 1.3 * demand.sum() / plants), "A": A, "b": demand}
    return {"P": None, "q": distances, "lb": 0.0 * distances} | rows


def production_plan(random, n):
    """Five products share a machine, week by week, and can be stored."""
    weeks = n // 10
    k = 5 * weeks
    A = sp.hstack([sp.eye(k), sp.eye(k, k=-5) - sp.eye(k)], "csc")
    G = sp.hstack([sp.kron(sp.eye(weeks), np.ones((1, 5))), sp.csc_matrix((weeks, k))], "csc")
    rows = {"G": G, "h": np.full(weeks, 40.0), "A": A, "b": random.uniform(2, 8, k)}
    q = np.append(random.uniform(1, 3, k), np.full(k, 0.2))
    return {"P": None, "q": q, "lb": np.zeros(2 * k)} | rows


def link_counts(random, n):
    """Traffic on n routes, from noisy counts on a third as many links."""
    C = sp.random(n // 3, n, min(1.0, 12 / n), "csc", random_state=random).sign()
    d = C @ (random.exponential(size=n) * (random.random(n) < 0.2))
    return {"C": C, "d": d + 0.05 * random.normal(size=n // 3), "lb": np.zeros(n)}


SIZES = {
    signed_regression: (4, 200),
    spectrum: (10, 200),
    index_tracking: (20, 300),
    inverse_kinematics: (7, 50),
    smoothing: (30, 5000),
    reconciliation: (30, 5000),
    condensed_mpc: (10, 150),
    dispatch: (48, 6000),
    factor_portfolio: (20, 3000),
    margin_classifier: (30, 3000),
    risk_budget: (10, 400),
    contact_forces: (6, 3000),
}

# These may have many minimisers, so only their objectives can be compared.
DEGENERATE = {
    quantile_fit: (30, 2000),
    transport: (12, 2000),
    production_plan: (30, 2000),
    link_counts: (30, 1500),
}
