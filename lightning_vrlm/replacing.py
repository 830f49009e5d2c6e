"""Replacing one object's method for a while, or all its attributes, without touching its class."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def replaced(owner: object, name: str, method: Callable[..., Any]) -> Iterator[None]:
    """Within the block, `owner.name` is `method`. An instance attribute of that name is restored afterwards."""
    own = vars(owner)
    before = {name: own[name]} if name in own else {}
    own[name] = method
    try:
        yield
    finally:
        del own[name]
        own.update(before)


def replace_content(content: dict[str, Any], new: dict[str, Any]) -> None:
    """Make `content` equal to `new` in place.

    It is never empty in between, since it may be the `__dict__` of an object that is in use.
    """
    content.update(new)
    for name in content.keys() - new.keys():
        del content[name]
