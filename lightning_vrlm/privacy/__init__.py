"""What may leave an agent: the gate for all that is computed from its data, and differential privacy (DP).

In this package a row is one example of an agent's data. `account` has every step that the DP guarantee rests on.
"""
