"""Taking the place of qpsolvers in a running program."""

import sys
from collections.abc import Iterable
from types import ModuleType

from qpbridge.problem.errors import ConfigError

NAME = "qpsolvers"

# Modules of qpsolvers whose names are all in its top level too.
_FLATTENED = ("solvers", "solve_ls", "solve_problem", "solve_qp", "solve_unconstrained")


def take_over(package: ModuleType, solvers: Iterable[str]) -> None:
    """Make `import qpsolvers`, and imports from its modules, give those of `package`."""
    if sys.modules.get(NAME) is package:
        return
    if users := _users():
        raise ConfigError(
            f"install() must come before the import of qpsolvers: {', '.join(users[:3])} would go "
            "on calling the real one. Move the call to the top of the program"
        )
    for name in [name for name in sys.modules if _is_theirs(name)]:
        del sys.modules[name]
    own = package.__name__
    parts = {k: module for k, module in sys.modules.items() if f"{k}.".startswith(f"{own}.")}
    sys.modules.update({NAME + k.removeprefix(own): module for k, module in parts.items()})
    sys.modules.update({f"{NAME}.{name}": package for name in _FLATTENED})
    vars(package)["solvers"] = package
    for solver in solvers:
        module = ModuleType(f"{NAME}.solvers.{solver}_")
        for function in (f"{solver}_solve_qp", f"{solver}_solve_problem"):
            setattr(module, function, getattr(package, function))
        vars(package)[f"{solver}_"] = sys.modules[module.__name__] = module


def _is_theirs(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] == NAME


def _users() -> list[str]:
    """Return the modules that hold qpsolvers itself, or one of its functions or classes."""
    theirs = [module for name, module in sys.modules.items() if _is_theirs(name) and module]
    held = {id(module) for module in theirs} | {
        id(value)
        for module in theirs
        for value in vars(module).values()
        if callable(value) and _is_theirs(getattr(value, "__module__", None))
    }
    return [
        name
        for name, module in list(sys.modules.items())
        if held
        and not (_is_theirs(name) or name == "__mp_main__")  # multiprocessing's alias
        and not held.isdisjoint(map(id, list(getattr(module, "__dict__", {}).values())))
    ]
