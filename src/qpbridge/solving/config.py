"""Where settings come from, and which source wins."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from numbers import Real
from pathlib import Path
from types import MappingProxyType
from typing import TypeAlias, Unpack

from qpbridge.kernels.data import is_set
from qpbridge.planning.choice import COMPILED
from qpbridge.planning.registry import AUTO
from qpbridge.planning.search import Rules
from qpbridge.problem.errors import ConfigError
from qpbridge.problem.immutable import Immutable
from qpbridge.solving import spellings
from qpbridge.solving.settings import Settings, validate
from qpbridge.support.text import decode

Backend: TypeAlias = str | Sequence[str] | None
ConfigSource: TypeAlias = "Config | Mapping[str, object] | str | os.PathLike[str]"


class Config(Immutable):
    """A set of settings. Each is also an attribute.

    One that was not given reads as its default, and overrides nothing.

    Args:
        backend: A name, "auto", or a list to try in order.
        **settings: Any of those below.

    Other Parameters:
        tol (float): The relative tolerance of the check.
        abs_tol (float): Also require the three absolute residuals to be below this.
        time_limit (float): Seconds, for all attempts together.
        max_iter (int): Iterations, for each run of a backend.
        max_attempts (int): Runs of a backend, for the whole solve.
        refine (bool): Whether to improve each answer on the original problem.
        least_norm (bool): Of all minimisers, return the one of least Euclidean norm.
        via (str | list): Passes that the route must contain.
        warm_start (Solution | array): A guess at the answer.
        memory_limit (float): Bytes of dense matrices that a route may allocate.
        threads (int): For batches, and for backends that have threads of their own.
        verbose (bool): Whether to print each attempt, and the backend's own log.
        record (path): A folder in which to save each problem that is solved.
        options (dict): A backend's own settings, under its name.

    Examples:
        >>> import qpbridge as qb
        >>> config = qb.Config("osqp", time_limit=5)
        >>> qb.solve(qb.QP([[1]], [-1]), config=config).backend, config.tol
        ('osqp', 1e-08)
    """

    backend: str | tuple[str, ...] = AUTO
    tol: float = 1e-8
    abs_tol: float | None = None
    time_limit: float | None = None
    max_iter: int | None = None
    max_attempts: int | None = None
    refine: bool = True
    least_norm: bool = False
    via: tuple[str, ...] = ()
    warm_start: object = None
    memory_limit: float = 2e9
    threads: int | None = None
    verbose: bool = False
    record: str | None = None
    options: Mapping[str, Mapping[str, object]] = MappingProxyType({})

    def __init__(self, backend: Backend = None, **settings: Unpack[Settings]) -> None:
        self._fill(settings if backend is None else {"backend": backend, **settings})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Config":
        """Read a TOML file: its top-level keys, or `[tool.qpbridge]` of a pyproject.toml.

        Values may be spelled as on the command line, such as "OSQP", "10s" or "2GB".
        """
        import tomllib  # on first use, to keep the import short

        try:
            table = tomllib.loads(decode(Path(path).read_bytes()))
            tools = table.get("tool")
            if isinstance(tools, dict) or Path(path).name.lower() == "pyproject.toml":
                if not isinstance(tools, dict) or not isinstance(tools.get("qpbridge"), dict):
                    raise ConfigError("there is no [tool.qpbridge] table")
                table = tools["qpbridge"]
            return cls()._fill(spellings.settings_of(table))
        except OSError as error:
            raise ConfigError(f"cannot read the config file {path}: {error.strerror}") from None
        except (ValueError, RecursionError, ConfigError) as error:
            raise ConfigError(f"{path}: {error}") from None

    def _fill(self, settings: Mapping[str, object]) -> "Config":
        vars(self).update({name: validate(name, value) for name, value in settings.items()})
        return self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Config) or self.warm_start is not other.warm_start:
            return False
        return vars(self) == vars(other)

    def __repr__(self) -> str:
        return f"Config({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)  # a warm start is the caller's array, and stays writable


def _as_toml(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{_as_toml(key)} = {_as_toml(item)}" for key, item in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_toml, value))}]"
    if isinstance(value, Real):  # true, false, inf and nan too
        return str(value).lower()
    plain = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in str(value))
    return f'"{"".join(plain)}"'


DEFAULTS = Config()
_BUILT_IN = (AUTO, *COMPILED)

# On Windows the C library need not see what `os.environ` has set.
_NO_SHARED_ENVIRONMENT = os.name == "nt"

_in_use: ContextVar[Config | None] = ContextVar("qpbridge_config", default=None)


@contextmanager
def use(
    config: "ConfigSource | None" = None, *, backend: Backend = None, **settings: Unpack[Settings]
) -> Iterator[Config]:
    """Apply settings to every solve inside a `with` block, in this thread or task. Blocks nest.

    Args:
        config: As in `solve`.
        backend: As in `solve`.
        **settings: As in `solve`.

    Yields:
        The `Config` of all enclosing blocks together.

    Examples:
        >>> import qpbridge as qb
        >>> with qb.use(backend="clarabel"):
        ...     qb.solve(qb.QP([[1]], [-1])).backend
        'clarabel'
    """
    layers = _in_use.get() or DEFAULTS
    if config is not None:
        layers = overridden_by(layers, as_config(config))
    layers = overridden_by(layers, Config(backend, **settings))
    token = _in_use.set(layers)
    try:
        yield layers
    finally:
        _in_use.reset(token)


def resolve(
    backend: Backend, config: "ConfigSource | None", settings: Mapping[str, object]
) -> Config:
    """Combine, lowest first: the TOML file, the environment, `use`, `config=`, the arguments."""
    result = DEFAULTS
    if _NO_SHARED_ENVIRONMENT or is_set(
        b"QPBRIDGE_CONFIG", b"QPBRIDGE_BACKEND", b"QPBRIDGE_RECORD"
    ):
        if path := os.environ.get("QPBRIDGE_CONFIG"):
            result = _from_file(path)
        if names := os.environ.get("QPBRIDGE_BACKEND"):
            result = overridden_by(result, _from_environment(names))
        if folder := os.environ.get("QPBRIDGE_RECORD"):
            result = overridden_by(result, _cached(record=folder))
    if (in_use := _in_use.get()) is not None:
        result = overridden_by(result, in_use)
    if config is not None:
        result = overridden_by(result, as_config(config))
    is_name = type(backend) is str
    if backend is not None and not (is_name and backend == AUTO and result is DEFAULTS):
        named = (_cached if is_name else Config)(backend)
        result = named if result is DEFAULTS else overridden_by(result, named)
    if not settings:
        return result
    plain = set(map(type, settings.values())) <= {bool, int, float}
    return overridden_by(result, _cached(**settings) if plain else config_of(settings))


@lru_cache(maxsize=128, typed=True)
def _cached(backend: Backend = None, **settings: object) -> Config:
    return config_of(settings if backend is None else {"backend": backend, **settings})


def as_config(source: object) -> Config:
    if isinstance(source, Config):
        return source
    if isinstance(source, Mapping):
        return config_of(source)
    if isinstance(source, str | os.PathLike):
        return _from_file(os.fspath(source))
    raise ConfigError(f"a config must be a Config, a dict or a path, not {type(source).__name__}")


def _from_file(path: str) -> Config:
    try:
        state = os.stat(path)  # noqa: PTH116  (pathlib would double the time of a small solve)
    except (OSError, ValueError):
        return Config.load(path)
    return _cached_file(path, (state.st_ino, state.st_mtime_ns, state.st_size))


@lru_cache(maxsize=16)
def _cached_file(path: str, version: tuple[int, int, int]) -> Config:
    return Config.load(path)


@lru_cache(maxsize=16)
def _from_environment(names: str) -> Config:
    listed = [name for name in spellings.backends(names) if name]
    try:
        return Config(listed[0] if len(listed) == 1 else listed or None)
    except ConfigError as error:
        raise ConfigError(f"QPBRIDGE_BACKEND: {error}") from None


def config_of(settings: Mapping[str, object]) -> Config:
    """Return the `Config` of settings that have not been validated."""
    return Config()._fill(settings)


def backends_of(config: Config) -> tuple[str, ...]:
    return (config.backend,) if isinstance(config.backend, str) else config.backend


def rules_of(config: Config) -> Rules:
    return Rules(config.memory_limit, frozenset(config.via))


def is_built_in(config: Config) -> bool:
    """Say whether the settings leave the solve to a built-in engine, where there is one."""
    first = config.backend if type(config.backend) is str else config.backend[0]
    if first not in _BUILT_IN or config.via:
        return False
    return not config.options or config.options.keys().isdisjoint(COMPILED)


def overridden_by(config: Config, upper: Config) -> Config:
    """Return the settings, overridden by `upper`. Options merge one by one."""
    if not vars(config):
        return upper
    merged = Config()
    vars(merged).update(vars(config) | vars(upper))
    if config.options and upper.options:
        vars(merged)["options"] = {
            name: {**config.options.get(name, {}), **upper.options.get(name, {})}
            for name in {*config.options, *upper.options}
        }
    return merged


def without(config: Config, *names: str) -> Config:
    """Return the settings, as if those with these names had not been given."""
    rest = Config()
    vars(rest).update({k: v for k, v in vars(config).items() if k not in names})
    return rest if vars(rest) else DEFAULTS


def as_toml(config: Config) -> str:
    """Return the settings that were given, as `load` reads them. A warm start is left out."""
    given = {k: v for k, v in vars(config).items() if k != "warm_start" and v is not None}
    return "".join(f"{name} = {_as_toml(value)}\n" for name, value in given.items())
