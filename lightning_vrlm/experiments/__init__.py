"""The experiments: the paper's data, models and partitions, the jobs that train on them, and their comparison."""
