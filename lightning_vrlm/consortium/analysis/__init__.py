"""What a statistician asks of a model on tables: coefficients and scores, with intervals, from the sites' sums."""
