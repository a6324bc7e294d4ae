"""The -v0 tasks, the shared and whole views, and the policies that they made. It gets no features."""
