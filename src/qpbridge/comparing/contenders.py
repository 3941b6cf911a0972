"""Who takes part in a comparison."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from qpbridge.comparing.runs import Contender
from qpbridge.formats.storage import PathLike
from qpbridge.planning import registry
from qpbridge.problem.errors import ConfigError
from qpbridge.solving.config import (
    Config,
    ConfigSource,
    as_config,
    backends_of,
    config_of,
    overridden_by,
    without,
)

Entrants: TypeAlias = "PathLike | Sequence[PathLike] | Mapping[str, ConfigSource | Sequence[str]]"
Routes: TypeAlias = Sequence[str | Sequence[str] | None] | None


def is_config_file(item: object) -> bool:
    return isinstance(item, os.PathLike | str) and str(item).lower().endswith(".toml")


def config_files(entrants: "Entrants | None") -> list[PathLike]:
    items = entrants.values() if isinstance(entrants, Mapping) else _listed(entrants)
    return [item for item in items if isinstance(item, os.PathLike | str) and is_config_file(item)]


def own_settings(
    entrants: "Entrants | None", routes: Routes, shared: Config
) -> dict[Contender, Config]:
    """Return what each contender sets, on top of the `shared` settings."""
    result = {}
    for name, config in _named(entrants):
        for route in [routes] if isinstance(routes, str) else routes or [None]:
            via = tuple(dict.fromkeys(shared.via + config.via + Config(via=route).via))
            own = overridden_by(without(config, "record"), Config(config.backend, via=via))
            result[Contender(",".join(backends_of(config)), via, name)] = own
    if not result:
        raise ConfigError("there is no backend to compare")
    return result


def _listed(entrants: object) -> list[object]:
    many = isinstance(entrants, Sequence) and not isinstance(entrants, str)
    return list(entrants) if many else [entrants]  # type: ignore[call-overload]


def _named(entrants: "Entrants | None") -> list[tuple[str, Config]]:
    """A plain backend has no name of its own. A file is named by its stem, unless those clash."""
    if entrants is None:
        entrants = [registry.AUTO, *registry.names()]
    if isinstance(entrants, Mapping):
        return [(str(name), _config_of(value)) for name, value in entrants.items()]
    items, files = _listed(entrants), {Path(file) for file in config_files(entrants)}
    if any(isinstance(item, Config | Mapping) for item in items):
        raise ConfigError('configs need names, as in {"loose": qb.Config(...), "piqp": "piqp"}')
    stems = Counter([*(file.stem for file in files), *map(str, items)])
    result = []
    for item in items:
        if is_config_file(item):
            stem = Path(str(item)).stem
            result.append((stem if stems[stem] == 1 else str(item), as_config(item)))
        else:
            result += [("", Config(name)) for name in backends_of(config_of({"backend": item}))]
    return result


def _config_of(value: object) -> Config:
    if isinstance(value, Config | Mapping | os.PathLike) or is_config_file(value):
        return as_config(value)
    return config_of({"backend": value})
