"""Closed-form gains and bounds, and the certificate. Their public home is `dmac_gym.analysis`."""
