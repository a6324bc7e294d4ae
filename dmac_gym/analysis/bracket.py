"""All of a network's bounds in one record."""

from dataclasses import dataclass

from dmac_gym._checks import one_of
from dmac_gym.networks import NetworkSource, load_network
from dmac_gym.theory import certificate, gains, value


@dataclass(frozen=True)
class Bounds:
    lower_bound: float  # Lemma 2: no controller's worst case is lower
    zero_control_bound: float  # Lemma 1: doing nothing is no worse
    uniform_bound: float  # Theorem 1
    paper_cubic: float | None  # Theorem 2 as printed; no guarantee
    cubic_below_lower_bound: bool  # then the cubic is plainly wrong for this network
    certified_upper_bound: float | None = None  # the minimax controller's gain is no higher
    certified_method: str | None = None  # "sdp" or "crude"
    robust_upper_bound: float | None = None  # the robust controller's gain is no higher
    minimax_upper_bound: float | None = None


def bounds(network: NetworkSource, *, certify: bool = False) -> Bounds:
    """The theory's bounds on the ℓ2 gain. `certify` adds `certified_upper_bound`, and needs that extra."""
    network = load_network(network)
    proof = certificate.certify(network) if certify else None
    lower, cubic = gains.lower_bound(network), gains.paper_cubic(network)
    return Bounds(
        lower_bound=lower,
        zero_control_bound=gains.zero_control_bound(network),
        uniform_bound=gains.uniform_bound(network),
        paper_cubic=cubic,
        cubic_below_lower_bound=cubic is not None and cubic < lower,
        certified_upper_bound=proof.value if proof else None,
        certified_method=proof.method if proof else None,
        robust_upper_bound=value.robust_certificate(network).gamma,
    )


def certified_upper_bound(network: NetworkSource, *, controller: str | None = None) -> float:
    """A proven bound on the minimax controller's gain, for every model and disturbance."""
    if controller is not None and one_of("controller", controller, ["robust"]):
        return value.robust_certificate(load_network(network)).gamma
    return certificate.certify(load_network(network)).value
