"""Reading and writing checkpoints. The docstring of `layout` describes the formats."""
