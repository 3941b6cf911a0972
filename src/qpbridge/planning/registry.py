"""Finding adapters and passes through entry points, without importing any solver."""

import re
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

from qpbridge.passes import BUILT_IN
from qpbridge.passes.base import Pass
from qpbridge.planning.adapter import Adapter, Capabilities
from qpbridge.problem.errors import BackendNotInstalledError, ConfigError, unknown, warn
from qpbridge.support.interruptions import reraise_interruption
from qpbridge.support.tables import Table

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

AUTO = "auto"
_ADAPTERS, _PASSES = "qpbridge.adapters", "qpbridge.passes"

# Solvers that people ask for, and that have no adapter of their own.
_IN_BOTH = {"copt", "cvxopt", "gurobi", "mosek", "qpalm"}
_IN_CVXPY = _IN_BOTH | {"cplex", "glpk", "knitro", "scip", "scipy", "xpress"}
_IN_QPSOLVERS = _IN_BOTH | {"hpipm", "kvxopt", "pyqpmad", "qpax", "qpoases", "qpswift", "qtqp"}

_shared: dict[str, Adapter] = {}


@cache
def _entry_points() -> "dict[str, dict[str, EntryPoint]]":
    """Return those of both groups by name, from one scan of the installed packages."""
    from importlib.metadata import entry_points  # slow, and the compiled path never needs it

    found = entry_points()
    return {
        group: {p.name: p for p in sorted(found.select(group=group), key=lambda p: p.name)}
        for group in (_ADAPTERS, _PASSES)
    }


def names() -> list[str]:
    return list(_entry_points()[_ADAPTERS])


def require_name(name: str) -> None:
    """Raise `ConfigError` unless a backend has this name."""
    family, colon, _ = name.partition(":")
    if family not in names() or (colon and not load(family).has_variants):
        ways = [f"'cvxpy:{name.upper()}'"] if name.lower() in _IN_CVXPY else []
        ways += [f"'qpsolvers:{name.lower()}'"] if name.lower() in _IN_QPSOLVERS else []
        if ways:
            raise ConfigError(
                f"unknown backend {name!r}; to run that solver, write {' or '.join(ways)}"
            )
        raise ConfigError(unknown("backend", name, [*names(), AUTO]))


def load(name: str) -> Adapter:
    """Return an adapter, whether or not its solver is installed. One that keeps state is new."""
    if name in _shared:
        return _shared[name]
    require_name(name)
    point = _entry_points()[_ADAPTERS][name.partition(":")[0]]
    try:
        adapter: Adapter = point.load()(name)
    except ConfigError:
        raise
    except Exception as error:  # someone else's code
        reraise_interruption(error, MemoryError)
        raise BackendNotInstalledError(
            f"the adapter for {name} ({point.value}) does not load: {error!r}"
        ) from error
    if adapter.stateful:
        _shared[name] = adapter
    return adapter


def installed(name: str) -> Adapter:
    """Return a new adapter whose solver is installed."""
    adapter = load(name)
    if command := adapter.missing():
        raise BackendNotInstalledError(f"{name} is not installed; run: {command}")
    if note := outdated(name):  # no error, since part of what we ask of it may work
        warn(note)
    return adapter


@cache
def outdated(name: str) -> str:
    """Say so if a solver is older than its adapter's package asks for in an extra.

    Installers keep to that bound only where the extra was asked for.
    """
    from importlib.metadata import PackageNotFoundError, version

    family = name.partition(":")[0]
    solver, package = load(family).module or family, _entry_points()[_ADAPTERS][family].dist
    for requirement in (package and package.requires) or ():
        if found := re.match(rf"{re.escape(solver)} *>= *([\d.]+).*; *extra", requirement):
            try:
                present = version(solver)
            except PackageNotFoundError:
                return ""
            if _release(present) < _release(found[1]):
                return f'{solver} {present} is too old; run: pip install -U "{solver}>={found[1]}"'
    return ""


def _release(version: str) -> list[int]:
    return [int(part) for part in [*re.findall(r"\d+", version), "0", "0", "0"][:3]]


@cache
def automatic() -> tuple[str, ...]:
    """Return the installed backends that "auto" chooses among."""
    return tuple(info.name for info in map(_describe, names()) if info.installed and info.automatic)


@cache
def cone_fallbacks() -> tuple[str, ...]:
    """Return the installed backends that "auto" goes on to, where its own fail on cones."""
    installed = (info.name for info in map(_describe, names()) if info.installed)
    return tuple(name for name in installed if load(name).cone_fallback)


@cache
def passes() -> tuple[Pass, ...]:
    return BUILT_IN + tuple(point.load()() for point in _entry_points()[_PASSES].values())


@dataclass(frozen=True)
class BackendInfo:
    """One backend. `capabilities` is None where its adapter does not load, and `note` says why."""

    name: str
    installed: bool
    automatic: bool
    licence: str
    capabilities: Capabilities | None
    note: str


class Backends(tuple[BackendInfo, ...]):
    """The known backends. Prints as a table, and `"osqp" in backends()` works."""

    __slots__ = ()

    @property
    def names(self) -> list[str]:
        return [info.name for info in self]

    def __contains__(self, item: object) -> bool:
        return item in self.names or super().__contains__(item)

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        rows = [
            (b.name, "yes" if b.installed else "no", b.licence, str(b.capabilities or ""), b.note)
            for b in self
        ]
        return Table(("backend", "installed", "licence", "takes", "note"), rows)


def backends() -> Backends:
    """List every backend, whether or not it is installed.

    Returns:
        A tuple that prints as a table, and has `names`. Each item has a `name`, its `licence` and
            `capabilities`, whether it is `installed` and `automatic` (one that "auto" may choose),
            and a `note` on how to install it, or to upgrade one that is too old.

    Examples:
        >>> import qpbridge as qb
        >>> "clarabel" in qb.backends()
        True
    """
    return Backends(
        replace(info, note=outdated(info.name)) if info.installed else info
        for info in map(_describe, names())
    )


def _describe(name: str) -> BackendInfo:
    try:
        adapter = load(name)
    except BackendNotInstalledError as error:
        return BackendInfo(name, False, False, Adapter.licence, None, str(error))
    note = adapter.missing() or ""
    return BackendInfo(
        name, not note, adapter.automatic, adapter.licence, adapter.capabilities, note
    )
