"""From the user's loaders to each agent's batches."""
