"""The library's defaults on many kinds of work, each beside a tuned central loop or an exact solution."""
