"""The tasks: their table, and the units and the reward of each version."""
