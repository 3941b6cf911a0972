from collections.abc import Callable

def on_failure(
    exception: type[Exception], function: Callable[[object, object, int], object]
) -> None: ...
