"""`vrlm-site`: each site trains on its own machine, and the run outlives a lost site."""
