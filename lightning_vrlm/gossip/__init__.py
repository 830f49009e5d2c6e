"""Products with the mixing matrix across processes, whole or compressed."""
