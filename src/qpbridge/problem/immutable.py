"""The base of objects that are validated once and never change."""

from qpbridge.problem.matrices import frozen


class Immutable:
    """Refuses assignment. Subclasses fill `vars(self)` when they are built."""

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; make a new one")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; make a new one")

    def __setstate__(self, state: dict[str, object]) -> None:
        # Pickling and deep copying give arrays back writable.
        vars(self).update({name: frozen(value) for name, value in state.items()})
