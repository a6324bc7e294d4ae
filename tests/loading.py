"""What the tests of the network readers share."""

import warnings

from dmac_gym import load_network
from dmac_gym._support.checks import Notice


def load(source, **options):
    """The network, and the text of its notices."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Notice)
        return load_network(source, **options), "\n".join(str(notice.message) for notice in caught)


def named_edges(network):
    return [(network.labels[source], network.labels[target]) for source, target in network.edges]
