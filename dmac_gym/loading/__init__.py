"""The one way from a source, such as a name or a file, to a policy."""
