"""How well `auto` chooses, and how far each backend's estimates are from its times.

    python benchmarks/planner.py [draws] [first seed]

Every automatic backend solves each draw of tail.py, with none to two restatements. The second table
fits time = factor * estimate ** power to each kind of route. Estimates are right where both are 1,
and `Adapter.seconds` is where to correct them.
"""

import sys
from collections import defaultdict
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import qpbridge as qb
from qpbridge.planning import registry
from qpbridge.solving.config import Config
from qpbridge.solving.runs import first_route
from tail import GRACE, draw, timed
from timing import machine, table

POOR = 3.0
# A backend is stopped at this many times the seconds of `auto`, and left out beyond this estimate.
STOPPED_AT, HOPELESS = 10.0, 300.0


def seconds_on(make, backend, limit):
    took, solution = timed(lambda: qb.solve(make(), backend, time_limit=limit, threads=1))
    return took if solution.status == "optimal" else np.inf


def race(make):
    """Return the seconds of `auto`, and each backend's route and seconds."""
    own, found = seconds_on(make, "auto", 3.0), []
    limit = min(STOPPED_AT * own + GRACE, 3.0)
    route_to = partial(first_route, make().traits, repeated=False)
    for backend in registry.automatic():
        try:
            route = route_to(Config(backend)).route
        except qb.UnsupportedError:
            continue
        if route.seconds < HOPELESS * own:
            found.append((route, seconds_on(make, backend, limit)))
    return own, found


def kind_of(route, traits):
    cost = "cones" if traits.cones else "QP" if traits.objective_entries else "LP"
    return route.backend, cost + ", proximal" * ("proximal" in route.names)


def fits(samples):
    for kind, pairs in sorted(samples.items()):
        estimates, times = np.log(np.array(pairs).T)
        if len(pairs) >= 10:
            power, errors = np.polyfit(estimates, times, 1)[0], times - estimates
            spread = np.exp(np.percentile(errors, [5, 50, 95]))
            yield *kind, len(pairs), f"{power:.2f}", *(f"{factor:.2f}" for factor in spread)


def main(draws=3000, first=0):
    losses, samples = [], defaultdict(list)
    for seed in range(first, first + draws):
        name, stated = draw(seed, seed % 3)
        make = stated.builder()
        own, found = race(make)
        best, least = min(found, key=lambda pair: pair[1], default=(None, own))
        losses.append(own / (min(least, own, 3.0) + GRACE))
        if losses[-1] > POOR:
            print(f"{name}: {losses[-1]:.1f} times {best.backend}", file=sys.stderr)
        for route, seconds in found:
            if seconds < np.inf:
                samples[kind_of(route, make().traits)].append((route.seconds, seconds))
    print(machine())
    counts = [int(np.sum(np.array(losses) > factor)) for factor in (POOR, 10)]
    table(("draws", f"over {POOR:g} times the best", "over 10 times"), [(draws, *counts)])
    table(("backend", "on", "runs", "power", "factor: 5%", "median", "95%"), fits(samples))


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))
