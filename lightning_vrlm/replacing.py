"""Standing in for one object's method for a while."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def replaced(owner: object, name: str, method: Callable[..., Any]) -> Iterator[None]:
    own = vars(owner)
    before, own[name] = own.get(name), method
    try:
        yield
    finally:
        del own[name]
        own.update({name: before} if before else {})
