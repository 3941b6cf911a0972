"""What the expressions of one model share: the numbering of its symbols, and its labels."""

from collections.abc import Container
from hashlib import sha256

import numpy as np
from numpy.typing import NDArray

from qpbridge.problem.labels import Axis, Labels, warn_of_labels, warn_of_order
from qpbridge.problem.matrices import Indices, Vector


class Symbols:
    _known: dict[bytes, int] | None = None  # the numbers of affine atoms, by their contents
    _late: tuple[
        range, ...
    ] = ()  # the entries that sparse parameters have got since they were made

    def __init__(self) -> None:
        self.variables = self.atoms = 0
        self.defaults: Vector = np.empty(0)  # of the parameters
        self.labels: dict[tuple[str, int], Labels] = {}  # by a symbol's name and axis
        self._orders: dict[frozenset[object], Axis] = {}

    def new_variables(self, count: int) -> Indices:
        self.variables += count
        return np.arange(self.variables - count, self.variables)

    def new_parameters(self, values: Vector) -> Indices:
        self.defaults = np.append(self.defaults, values)
        return -2 - np.arange(len(self.defaults) - len(values), len(self.defaults))

    def more_entries(self, count: int) -> Indices:
        """Return parameters for entries of a sparse one, which have been 0 so far."""
        self._late += (range(len(self.defaults), len(self.defaults) + count),)
        return self.new_parameters(np.zeros(count))

    def padded(self, values: Vector) -> Vector:
        """Extend the parameters of an earlier solve by the entries that came next."""
        for late in self._late:
            if late.start == len(values):
                values = np.append(values, np.zeros(len(late)))
        return values

    def new_atom(self, size: int) -> int:
        self.atoms += size + 1  # an empty one needs a number too
        return self.atoms - size - 1

    def atom_for(self, size: int, *contents: "NDArray[np.generic] | None") -> int:
        """Equal contents get one number, so that a product of two can be seen to be a square."""
        key = sha256(b"|".join(b"" if a is None else a.tobytes() for a in contents)).digest()
        known = self._known = self._known or {}
        return known[key] if key in known else known.setdefault(key, self.new_atom(size))

    def note(self, axis: Axis) -> None:
        """Warn if the model has met these labels in another order."""
        warn_of_order(self._orders.setdefault(frozenset(axis.labels), axis), axis)

    def label(self, name: str, number: int, axis: Axis) -> None:
        """Record the labels of a symbol's axis, and warn if it has met others."""
        known = self.labels.setdefault((name, number), axis.labels)
        warn_of_labels(Axis(f"the data that {name!r} met before", known), axis)

    def note_values(self, name: str, axes: list[Axis], variables: Container[str]) -> None:
        """Note a parameter's new labels. They may be others, unless the variables have the old."""
        for number, axis in enumerate(axes):
            self.note(axis)
            old = self.labels.get((name, number))
            for (other, _), labels in self.labels.items():
                if other in variables and old is not None and labels.equals(old):
                    warn_of_labels(Axis(f"the data that {other!r} met", labels), axis)
