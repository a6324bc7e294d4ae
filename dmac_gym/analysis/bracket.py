"""All of a network's bounds in one record."""

from dataclasses import dataclass

from dmac_gym._support.checks import notify, one_of
from dmac_gym._support.progress import part
from dmac_gym.networks import Network, NetworkSource, load_network
from dmac_gym.theory import certificate, gains
from dmac_gym.theory.value import robust_certificate

_SAME = 1e-4  # two bounds that differ by less than this share are given as one figure


@dataclass(frozen=True)
class Bounds:
    """What is known of the ℓ2 gain on one network's flawless plant.

    The best worst case that any controller can have lies between `lower_bound` and the least upper bound.
    With a true `a` between its node's candidates, every bound but `minimax_upper_bound` is still proved.

    >>> found = bounds("tree:7")
    >>> round(found.robust_upper_bound / found.lower_bound, 4)
    1.0
    """

    lower_bound: float  # Lemma 2: no controller's worst case is lower
    zero_control_bound: float  # Lemma 1: doing nothing is no worse
    uniform_bound: float  # Theorem 1: the least gain if every node had the highest candidate
    paper_cubic: float | None  # Theorem 2 as printed; no guarantee
    cubic_below_lower_bound: bool  # then the cubic is plainly wrong for this network
    certified_upper_bound: float | None = None  # the paper's law is no worse, whatever its estimates
    certified_method: str | None = None  # of that bound: "sdp" or "crude"
    robust_upper_bound: float | None = None  # the robust controller's gain is no higher
    minimax_upper_bound: float | None = None  # the minimax controller's gain is no higher


def bounds(network: NetworkSource, *, certify: bool = False) -> Bounds:
    """The theory's bounds on the ℓ2 gain.

    Args:
        network: a `Network`, or anything that `load_network` takes.
        certify: also solve for `certified_upper_bound` and `minimax_upper_bound`, which needs the `certify`
            extra. One that is too large to solve, or that the solver fails on, is None, with a notice.

    >>> found = bounds("tree:7", certify=True)
    >>> found.lower_bound < found.minimax_upper_bound < found.certified_upper_bound
    True
    """
    network = load_network(network)
    general = minimax = None
    with part(0, 0.01 if certify else 1):
        robust = robust_certificate(network)
    if certify:
        with part(0.01, 0.35):
            general = _attempt(network, "the bound for any estimates", mixtures=False)
        with part(0.35, 1):
            minimax = _attempt(network, "the bound for minimax", mixtures=True)
    lower, cubic = gains.lower_bound(network), gains.paper_cubic(network)
    return Bounds(
        lower_bound=lower,
        zero_control_bound=gains.zero_control_bound(network),
        uniform_bound=gains.uniform_bound(network),
        paper_cubic=cubic,
        cubic_below_lower_bound=cubic is not None and cubic < lower,
        certified_upper_bound=general.value if general else None,
        certified_method=general.method if general else None,
        robust_upper_bound=robust.gamma,
        minimax_upper_bound=minimax.value if minimax else None,
    )


def certified_upper_bound(network: NetworkSource, *, controller: str | None = None) -> float:
    """A proven bound on a controller's ℓ2 gain on the flawless plant, for all leaks and disturbances.

    Args:
        network: a `Network`, or anything that `load_network` takes.
        controller: "robust", "minimax", or None for the paper's law under any sequence of estimates, which
            is looser. All but "robust" need the `certify` extra, and all but "minimax" also cover a true `a`
            between the candidates.

    Raises:
        ValueError: the network is too large for the solver.
        SolverError: the solver failed, or its answer did not pass the check.

    >>> pair = Network([[0, 1]], [[0.03, 0.97]] * 2)
    >>> [round(certified_upper_bound(pair, controller=name)) for name in ("robust", "minimax", None)]
    [33, 36, 227]
    """
    if controller is not None:
        one_of("controller to certify", controller, ("robust", "minimax"))
    network = load_network(network)
    if controller == "robust":
        return robust_certificate(network).gamma
    return certificate.certify(network, mixtures=controller == "minimax").value


def value_sentence(found: Bounds, *, flawed: bool = False) -> str:
    """What the bounds prove of the game's value, in plain words. Set `flawed` if the plant has flaws.

    >>> value_sentence(bounds(Network([[0, 1]], [[0.2, 0.8]] * 2)))
    'The best worst case that any controller can have is a gain of 5, and robust has it.'
    >>> value_sentence(bounds(Network([[0, 1]], [[0.021, 0.979]] * 2)), flawed=True)
    'Without flaws, the best worst case that any controller can have is a gain between 47.62 and 48.98.'
    """
    uppers = {
        "robust": found.robust_upper_bound,
        "minimax": found.minimax_upper_bound or found.certified_upper_bound,
        "zero": found.zero_control_bound,
    }
    proved = {name: upper for name, upper in uppers.items() if upper is not None}
    optimal = [name for name, upper in proved.items() if upper <= (1 + _SAME) * found.lower_bound]
    opening = f"{'Without flaws, the' if flawed else 'The'} best worst case that any controller can have"
    if optimal:
        return f"{opening} is a gain of {found.lower_bound:.4g}, and {optimal[0]} has it."
    upper = min(proved.values())
    digits = 4 if upper > 1.01 * found.lower_bound else 6
    return f"{opening} is a gain between {found.lower_bound:.{digits}g} and {upper:.{digits}g}."


def _attempt(network: Network, name: str, *, mixtures: bool) -> certificate.Certificate | None:
    try:
        return certificate.certify(network, mixtures=mixtures)
    except (certificate.SolverError, certificate.TooLarge) as error:
        notify(f"leaving out {name}: {error}")
        return None
