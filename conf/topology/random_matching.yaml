name: random_matching
