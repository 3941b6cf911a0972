"""Modelling objects take a user's own attributes, but none that other tools would read.

In CVXPY, `p.value = 5` sets a parameter, and in Gurobi `x.LB = 0` sets a bound. Here either would
be stored and never read, and the wrong model would be solved.
"""

from collections.abc import Callable, Mapping
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

SETS_VALUE = {
    "value": "give a parameter its value with model.solve(parameters={name: value}), "
    "and read a variable's with result[name]"
}
SETS_BOUND = dict.fromkeys(
    ("lb", "ub", "LB", "UB", "lowBound", "upBound"),
    "give bounds to model.variable, or add them as constraints",
)


def refusing(
    remedies: Mapping[str, str], unless: type | tuple[()] = ()
) -> Callable[[_Class], _Class]:
    """Refuse to set these attributes, other than to an instance of `unless`.

    A user's subclass may set them. This is a decorator because a frozen dataclass overrides an
    inherited `__setattr__`.
    """

    def decorate(cls: _Class) -> _Class:
        assign = cls.__setattr__

        def checked(self: object, name: str, value: object) -> None:
            is_ours = type(self).__module__ == cls.__module__
            if name in remedies and is_ours and not isinstance(value, unless):
                raise AttributeError(f"cannot set .{name} on {self!r}; {remedies[name]}")
            assign(self, name, value)  # type: ignore[call-arg, arg-type]

        cls.__setattr__ = checked  # type: ignore[method-assign, assignment]
        return cls

    return decorate
