"""Fair timing: rivals take turns in one process, on one thread."""

import os
import platform
from pathlib import Path
from time import perf_counter

from threadpoolctl import threadpool_limits


def race(rivals, rounds=15, least=0.02, threads=1):
    """Return each rival's best time for one call. A turn lasts at least `least` seconds."""
    best = dict.fromkeys(rivals, float("inf"))
    with threadpool_limits(threads):
        for _ in range(rounds):
            for name, run in rivals.items():
                began, calls = perf_counter(), 0
                while calls == 0 or perf_counter() - began < least:
                    run()
                    calls += 1
                best[name] = min(best[name], (perf_counter() - began) / calls)
    return best


def public_data(folder):
    root = os.environ.get("QPBRIDGE_DATA")
    if not root:
        raise SystemExit("Set QPBRIDGE_DATA to the public test problems; see docs/benchmarks.md.")
    return Path(root) / folder


def table(header, rows):
    """Print Markdown, ready for docs/benchmarks.md."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def machine():
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
