"""The commands' standard output."""

import io
import sys


def print_anything() -> None:
    """Escape a character that the output cannot encode, such as ρ in a Windows pipe, and do not fail over it."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
