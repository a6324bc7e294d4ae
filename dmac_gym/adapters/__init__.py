"""The models of other libraries, as policies."""
