"""The shipped policies, their file, and their inference in NumPy."""
