"""Pictures of a network's state: frames, a window that shows them, and GIFs."""

FRAMES_PER_SECOND = 10
