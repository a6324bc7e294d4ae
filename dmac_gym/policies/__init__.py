"""What a policy is, for either side: the protocol, the context that it is built for, and wrappers."""
