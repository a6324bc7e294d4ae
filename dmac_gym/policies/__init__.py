"""What a policy is, for either side: the protocol, wrappers, learned policies and their files."""
