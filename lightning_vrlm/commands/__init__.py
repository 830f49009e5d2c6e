"""The `vrlm-` commands, one in each file.

Each reads its arguments before it imports its work, so that `--help` and a mistyped option answer at once. Except in
`train`, the module's docstring is the description that `--help` prints.
"""
