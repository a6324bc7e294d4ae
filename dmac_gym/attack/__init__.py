"""The search for the disturbance that a controller handles worst. See docs/attack.md."""
