"""The checkpoint formats, which docs/checkpoints.md describes, and reading and writing them."""
