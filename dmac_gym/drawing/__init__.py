"""Pictures of a network's levels and flows: frames, a window that shows them, and GIFs."""

FRAMES_PER_SECOND = 10
