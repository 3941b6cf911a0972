"""What a comparison ran on: the versions of the solvers, and the machine."""

import os
import platform
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from qpbridge.planning import registry


def versions(backends: Iterable[str]) -> dict[str, str]:
    """By backend, and for what all of them rest on. Built-in solvers are part of qpbridge."""
    packages = {name: name for name in ("qpbridge", "numpy", "scipy")}
    for backend in sorted(set(backends) - {""}):
        family, _, variant = backend.partition(":")
        packages[family] = registry.load(family).module or family
        packages[variant.lower()] = _PACKAGES.get(variant.lower(), variant.lower())
    return {name: found for name, package in packages.items() if (found := _version(package))}


# Solvers of CVXPY and qpsolvers whose package has another name.
_PACKAGES = {"highs": "highspy", "proxqp": "proxsuite", "gurobi": "gurobipy", "copt": "coptpy"}


@cache
def _version(package: str) -> str:
    try:
        return version(package) if package else ""
    except PackageNotFoundError:
        return ""


@cache
def machine() -> str:
    processor = platform.machine()
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text("latin-1")):
            processor = f"{found[1].strip()} ({processor})"
    return (
        f"{processor}, {os.cpu_count()} logical cores, {platform.system()}, "
        f"Python {platform.python_version()}"
    )
