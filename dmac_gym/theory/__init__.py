"""The gains, bounds and optimum of docs/bounds.md. Users reach them through `dmac_gym.analysis`."""
