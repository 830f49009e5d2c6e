"""Work beside a site's main thread. An error there must stop the site, which would otherwise wait for ever."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_handlers: list[Callable[[Exception], None]] = []


def on_error(handler: Callable[[Exception], None]) -> None:
    """For the rest of this process."""
    _handlers.append(handler)


@contextmanager
def reported(*expected: type[Exception]) -> Iterator[None]:
    """Tell the handler of an error in this block, unless the caller deals with its kind."""
    try:
        yield
    except expected:
        raise
    except Exception as error:
        for handler in _handlers:
            handler(error)
        raise


def start(function: Callable[..., None], *arguments: Any) -> threading.Thread:
    thread = threading.Thread(target=reported()(function), args=arguments, daemon=True)
    thread.start()
    return thread
