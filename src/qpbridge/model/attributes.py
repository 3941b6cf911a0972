"""Modelling objects refuse new attributes, which would be stored and never read."""

from inspect import get_annotations
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_VALUE_HINT = (
    "; give a parameter its value with model.solve(parameters={name: value}), "
    "and read a variable's with result[name]"
)


def fixed_attributes(cls: _Class) -> _Class:
    """Allow assignment to annotated attributes only. A user's subclass may add its own.

    This is a decorator because a frozen dataclass overrides an inherited `__setattr__`.
    """
    declared, assign = frozenset(get_annotations(cls)), cls.__setattr__

    def checked(self: object, name: str, value: object) -> None:
        if name not in declared and type(self) is cls:
            hint = _VALUE_HINT if name == "value" else ""
            raise AttributeError(f"cannot set .{name} on {self!r}{hint}")
        assign(self, name, value)  # type: ignore[call-arg, arg-type]

    cls.__setattr__ = checked  # type: ignore[method-assign, assignment]
    return cls
