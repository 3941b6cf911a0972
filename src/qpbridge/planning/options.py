"""Finding the option of the caller's that a backend refuses."""

from collections.abc import Mapping

from qpbridge.planning.adapter import Adapter, Request
from qpbridge.problem.answers import Status
from qpbridge.problem.errors import ConfigError, unknown
from qpbridge.problem.quadratic import QP
from qpbridge.support.interruptions import reraise_interruption


def require_known(adapter: Adapter, options: Mapping[str, object]) -> None:
    if (known := adapter.option_names()) is not None:
        for name in options:
            if name not in known:
                raise ConfigError(unknown(f"{adapter.name} option", name, known))


def require_accepted(adapter: Adapter, options: Mapping[str, object]) -> None:
    """Raise `ConfigError` if a failed run is the fault of an option.

    Backends refuse a value in many ways, and few name the option. So the options are tried on a
    trivial problem, one more each time, and the first that makes it fail is at fault.
    """
    if not _failure(adapter, options) or _failure(adapter, {}):
        return
    tried: dict[str, object] = {}
    for name, value in options.items():
        tried[name] = value
        if reason := _failure(adapter, tried):
            if isinstance(value, str) and _is_number(value):
                reason = "write the number without quotes"
            raise ConfigError(f"the {adapter.name} option {name!r} cannot be {value!r}: {reason}")


def _failure(adapter: Adapter, options: Mapping[str, object]) -> str:
    """Return why the backend fails on min ½x² − x with 2x <= 1, or nothing if it does not."""
    try:
        outcome = adapter.solve(
            QP([[1]], [-1], [[2]], [1]), Request(accuracy=1e-6, options=options)
        )
    except BaseException as error:  # noqa: BLE001  (a panic in Rust is no Exception)
        reraise_interruption(error, MemoryError)
        if isinstance(error, TypeError):  # whose text may be a page of C++ signatures
            return "it has the wrong type"
        return f"the backend refuses it ({type(error).__name__}: {error})"
    return f"the backend refuses it ({outcome.message})" if outcome.status is Status.FAILED else ""


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
