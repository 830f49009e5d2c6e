"""From run folders to figures and tables, and from a run to Weights & Biases."""
