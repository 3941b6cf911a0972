"""The settings of a solve, and what each may be."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from math import inf
from numbers import Integral, Real
from types import MappingProxyType
from typing import TypedDict

from qpbridge.planning import registry
from qpbridge.planning.registry import AUTO
from qpbridge.problem.errors import BackendNotInstalledError, ConfigError, unknown, warn
from qpbridge.problem.inputs import Data
from qpbridge.problem.solution import Solution


class Settings(TypedDict, total=False):
    """The keyword arguments of `solve`. `Config` describes them."""

    tol: float
    abs_tol: float | None
    time_limit: float | None
    max_iter: int | None
    max_attempts: int | None
    refine: bool
    least_norm: bool
    via: str | Sequence[str] | None
    warm_start: "Solution | Data | None"
    memory_limit: float
    threads: int | None
    verbose: bool
    record: "str | os.PathLike[str] | None"
    options: Mapping[str, Mapping[str, object]] | None


def validate(name: str, value: object) -> object:
    """Return a setting in its stored form, or raise `ConfigError`."""
    if name not in _VALIDATORS:
        if name in _OTHER_TOOLS:
            raise ConfigError(f"unknown setting {name!r}; did you mean {_OTHER_TOOLS[name]!r}?")
        raise ConfigError(
            f"{unknown('setting', name, _VALIDATORS)} "
            f'(a backend\'s own setting goes in options, as in {{"osqp": {{"{name}": ...}}}})'
        )
    return _VALIDATORS[name](name, value)


def _wrong(name: str, value: object, expected: str) -> ConfigError:
    return ConfigError(f"{name} must be {expected}, not {value!r}")


def _real(low: float, high: float, expected: str) -> Callable[[str, object], float]:
    def check(name: str, value: object) -> float:
        if (
            isinstance(value, bool)
            or not isinstance(value, Real)
            or not low <= float(value) <= high
        ):
            raise _wrong(name, value, expected)
        return float(value)

    return check


def _count(name: str, value: object) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not isinstance(value, Real) or value < 1:
        raise _wrong(name, value, "a positive whole number")
    return min(int(float(value)), 2**31 - 1)  # all that the backends' counters hold


def _flag(name: str, value: object) -> bool:
    if value not in (True, False):
        raise _wrong(name, value, "true or false")
    return bool(value)


def _folder(name: str, value: object) -> str | None:
    """TOML has no None, so false and the empty name switch it off too."""
    if value is None or value is False:
        return None
    if not isinstance(value, str | os.PathLike) or "\0" in os.fsdecode(value):
        raise _wrong(name, value, "the path of a folder")
    return os.fsdecode(value) or None


def _optional(check: Callable[[str, object], object]) -> Callable[[str, object], object]:
    return lambda name, value: None if value is None else check(name, value)


def _names(name: str, value: object) -> tuple[str, ...]:
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise _wrong(name, value, "a name or a list of names")
    return tuple(items)


def _backend(name: str, value: object) -> str | tuple[str, ...]:
    names = _names(name, value)
    if not names:
        raise _wrong(name, value, "a name or a list of names")
    for item in names:
        if item != AUTO:
            registry.require_name(item)
    return value if isinstance(value, str) else names


def _via(name: str, value: object) -> tuple[str, ...]:
    names = () if value is None else _names(name, value)
    for item in names:
        known = [step.name for step in registry.passes()]
        if item not in known:
            raise ConfigError(unknown("pass", item, known))
    return names


def _options(name: str, value: object) -> Mapping[str, Mapping[str, object]]:
    tables = {} if value is None else value
    if not isinstance(tables, Mapping) or not all(isinstance(t, Mapping) for t in tables.values()):
        raise _wrong(name, value, 'a table for each backend, as in {"osqp": {"rho": 1.0}}')
    for backend, table in tables.items():
        registry.require_name(str(backend))
        for key in table:
            if key in _VALIDATORS and not _may_be_an_option(backend, key):
                warn(
                    f"{key} is a setting of qpbridge, and has no effect among the options of "
                    f"{backend}. Give it beside `options`; in TOML, above the first [table]"
                )
    return {backend: dict(table) for backend, table in tables.items()}


@cache
def _may_be_an_option(backend: str, setting: str) -> bool:
    if setting not in _COMMON:
        return False
    try:
        known = registry.installed(backend).option_names()
    except BackendNotInstalledError:
        return True
    return known is None or setting in known


_TINY = 1e-300

_VALIDATORS: Mapping[str, Callable[[str, object], object]] = MappingProxyType(
    {
        "backend": _backend,
        "tol": _real(_TINY, 0.5, "a positive number of at most 0.5"),
        "abs_tol": _optional(_real(_TINY, inf, "a positive number")),
        "time_limit": _optional(_real(0.0, inf, "a number of seconds")),
        "max_iter": _optional(_count),
        "max_attempts": _optional(_count),
        "refine": _flag,
        "least_norm": _flag,
        "via": _via,
        "warm_start": lambda _, value: value,  # checked against the problem
        "memory_limit": _real(_TINY, inf, "a positive number of bytes"),
        "threads": _optional(_count),
        "verbose": _flag,
        "record": _folder,
        "options": _options,
    }
)

_OTHER_TOOLS = {"solver": "backend", "initvals": "warm_start", "x0": "warm_start"}

# Our settings whose names some solver has too.
_COMMON = frozenset({"tol", "time_limit", "max_iter", "warm_start", "threads", "verbose"})
