"""The game apart from any RL library: its rules, its one step, and who plays it."""
