"""What protects rows where there is no privacy budget."""

LEAST_SUPPORT = 10
"""The fewest rows, or subjects, that a value must rest on to leave a site."""
