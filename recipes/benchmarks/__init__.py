"""The measurements behind docs/performance.md. Each is a ratio of two things measured in one run."""
