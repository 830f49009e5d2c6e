"""A site's background threads. An error in one must stop the site, whose main thread could otherwise wait for ever."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_handlers: list[Callable[[Exception], None]] = []


def on_error(handler: Callable[[Exception], None]) -> None:
    """Register a handler for errors in background threads, for the rest of this process."""
    _handlers.append(handler)


@contextmanager
def reported(*expected: type[Exception]) -> Iterator[None]:
    """Tell the handlers of an error in this block, unless it is of an `expected` kind. It is raised either way."""
    try:
        yield
    except expected:
        raise
    except Exception as error:
        for handler in _handlers:
            handler(error)
        raise


def start(function: Callable[..., None], *arguments: Any) -> threading.Thread:
    """Run a function in a daemon thread whose errors are reported."""
    thread = threading.Thread(target=reported()(function), args=arguments, daemon=True)
    thread.start()
    return thread
