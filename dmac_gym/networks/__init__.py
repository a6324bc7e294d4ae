"""Networks: the immutable plant description, its generators and its file readers."""

from dmac_gym.networks.load import NetworkSource, load_network
from dmac_gym.networks.network import Network

__all__ = ["Network", "NetworkSource", "load_network"]
