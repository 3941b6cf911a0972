"""Settings as people type them, on the command line or in a file: OSQP, 10s, 2GB."""

import re
from collections.abc import Callable, Mapping

from qpbridge.planning import registry
from qpbridge.problem.errors import ConfigError

_SECONDS = {
    "": 1.0,
    "us": 1e-6,
    "µs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "m": 60.0,
    "min": 60.0,
    "h": 3600.0,
}
_BYTES = {"": 1.0, "b": 1.0} | {
    prefix + ending: float(base**power)
    for power, prefix in enumerate("kmgt", 1)
    for ending, base in (("", 1000), ("b", 1000), ("ib", 1024))
}


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def backends(text: str) -> list[str]:
    """Take a name in any case, unless it is a backend's as it stands."""
    known = [*registry.names(), registry.AUTO]
    spelled = {name.lower(): name for name in known}
    parts = (name.partition(":") for name in names(text))
    return [
        (name if name in known else spelled.get(name.lower(), name)) + colon + variant
        for name, colon, variant in parts
    ]


def seconds(text: str) -> float:
    return _quantity(text, _SECONDS, "a time, such as 10, 10s, 500ms, 2min or 1h")


def size(text: str) -> float:
    return _quantity(text, _BYTES, "a size, such as 2e9, 500MB, 2GB or 4GiB")


def _number(text: str) -> float:
    return _quantity(text, {"": 1.0}, "a number")


def _quantity(text: str, units: Mapping[str, float], expected: str) -> float:
    unit = re.sub(r".*[\d.\s]|.*inf(inity)?", "", text.strip().lower())
    try:
        return float(text.strip().lower().removesuffix(unit)) * units[unit]
    except (KeyError, ValueError):
        raise ConfigError(f"{text!r} is not {expected}") from None


def _backend(text: str) -> str | list[str]:
    found = backends(text)
    return found[0] if len(found) == 1 else found


_FROM_TEXT: Mapping[str, Callable[[str], object]] = {
    "backend": _backend,
    "via": names,
    "time_limit": seconds,
    "memory_limit": size,
    **dict.fromkeys(("tol", "abs_tol", "max_iter", "max_attempts", "threads"), _number),
}


def settings_of(table: Mapping[str, object]) -> dict[str, object]:
    """Return the settings in a table whose keys and values may be spelled as flags are."""
    settings: dict[str, object] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        try:
            _put(settings, name, _value(name, value))
        except ConfigError as error:
            raise ConfigError(f"{key}: {error}") from None
    return settings


def _value(name: str, value: object) -> object:
    if isinstance(value, str) and name in _FROM_TEXT:
        return _FROM_TEXT[name](value)
    if name == "backend" and isinstance(value, list):
        return [_backend(item) if isinstance(item, str) else item for item in value]
    if name == "options" and isinstance(value, dict):
        tables: dict[str, object] = {}
        for backend, options in value.items():
            _put(tables, ",".join(backends(backend)), options)
        return tables
    return value


def _put(table: dict[str, object], key: str, value: object) -> None:
    if key in table:
        raise ConfigError(f"{key} is given twice, in two spellings")
    table[key] = value
