"""The game, with no tie to any RL library: its rules, its step, its disturbances and what a policy is."""
