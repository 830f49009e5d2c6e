"""One page about a finished run, which can be mailed."""
