"""Which routes logit travellers choose among, and how a set of efficient routes is held.

Dial's efficient routes are those whose every link leads away from the origin at free-flow costs. So
the set jumps as those costs change, and the flows jump with it: there is no derivative in a toll or
a free-flow time that also defines the set. ``route_set`` can therefore be

    "walks"             every walk;
    "efficient"         the efficient routes of the network that is solved;
    a network           those of that network, each class's by the class's own factors and costs;
    {class: network}    each class's those of its network, by that network's factors.

The last two *hold* the set while the costs change. A derivative in whatever still defines the set
is refused. A link that is closed to a class is never in its set, held or not.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..delays import BPR
from ..delays.custom import user_code
from ..errors import InputError, some
from ..network import FACTORS, Network
from ..network.expanded import joined
from ..numerics.autodiff import is_mapped, is_tracked, refuse

ROUTE_SETS = ("walks", "efficient")

RouteSetOption = str | Network | Mapping[str, Network]
Terms = Mapping[str, float | Tensor]  # those that a class states: factors, toll and link_costs

NETWORK_NOT_HELD = (
    "The efficient routes are those of free-flow costs that are being differentiated, so the set "
    "of routes would jump as they change, and the derivative would miss that. Hold the set: pass "
    "as route_set a network that needs no gradients, such as the one that training starts from."
)
CLASS_NOT_HELD = (
    "The efficient routes of class {name!r} depend on a factor or a cost of its own that is being "
    "differentiated, so the set of routes would jump as it changes. Hold the set: pass as "
    "route_set a dict with a network for each class, such as "
    "{{{name!r}: network.replace(toll_factor=2.0), ...}}."
)


class EfficientSet(NamedTuple):
    """What fixes one class's efficient routes.

    Attributes:
        held_costs: the free-flow cost of each link and then of each listed turn,
            ``[..., links + turns]``. It is None if the set follows the network that is solved.
        guard: a zero to add to the class's costs. Its derivative in what defines the set raises.
    """

    held_costs: Tensor | None
    guard: Tensor | float


def route_set_name(route_set: RouteSetOption) -> str:
    """Check the option, and say which of ``ROUTE_SETS`` it is."""
    if isinstance(route_set, str) and route_set in ROUTE_SETS:
        return route_set
    networks = _networks(route_set)
    if networks and all(isinstance(network, Network) for network in networks):
        return "efficient"
    raise InputError(
        f"route_set must be one of 'walks', 'efficient', not {route_set!r}. To hold the efficient "
        "routes of a network, pass that network, or a dict with one for each user class."
    )


def efficient_set(
    route_set: RouteSetOption,
    network: Network,
    class_name: str | None = None,
    terms: Terms | None = None,
) -> EfficientSet:
    """One class's efficient routes on the ``network`` that is solved."""
    terms = dict(terms or {})
    if isinstance(route_set, Mapping):
        if class_name is None or class_name not in route_set:
            raise InputError(
                f"route_set has networks for the classes {some([*map(repr, route_set)])}, but none "
                f"for {'these trips' if class_name is None else f'class {class_name!r}'}. Give one "
                "for each user class, or a single network for all."
            )
        route_set, terms = route_set[class_name], {}

    defining = route_set if isinstance(route_set, Network) else network
    guard = _refusal(NETWORK_NOT_HELD, _defining_tensors(defining, terms), network.device)
    class_tensors = [term for term in terms.values() if isinstance(term, Tensor)]
    guard = guard + _refusal(CLASS_NOT_HELD.format(name=class_name), class_tensors, network.device)
    if not isinstance(route_set, Network):
        return EfficientSet(None, guard)

    if not defining._graph.matches(network._graph):
        raise InputError(
            "The network given as route_set has other links or zones than the one that is solved. "
            "Make one from the other with replace, and close links instead of removing them."
        )
    link_costs = terms.pop("link_costs", 0.0)
    defining = defining.to(network.device, torch.float64).replace(**terms)
    costs = joined(free_flow_costs(defining) + link_costs, held_penalties(defining, network))
    return EfficientSet(costs.detach(), guard)


def is_constant(route_set: str | Network, network: Network) -> bool:
    """Whether a set of routes needs no guard, since nothing that defines it has a derivative."""
    if isinstance(route_set, str) and route_set != "efficient":
        return True
    defining = route_set if isinstance(route_set, Network) else network
    if not isinstance(route_set, (str, Network)) or defining._graph is not network._graph:
        return False
    fields = [getattr(defining, name) for name in Network._dims]
    tensors = [value for value in fields if isinstance(value, Tensor)]
    return not (user_code(defining.delay) or is_tracked(tensors))


def with_held_turns(network: Network, route_set: RouteSetOption) -> Network:
    """The network, with a turn link for every turn that has a penalty in a held set.

    A turn that was listed without a penalty has no link of its own, on which to put the held one.
    """
    turns = network._turns
    if isinstance(route_set, str) or turns is None or not turns.free.any():
        return network
    assert network.turn_links is not None
    penalties = [held_penalties(held, network) for held in _networks(route_set)]
    penalty = torch.stack(torch.broadcast_tensors(*penalties)).sum(0)
    if not is_mapped(penalty) and not penalty[..., turns.free.tolist()].any():
        return network
    relisted = network.replace(turn_links=network.turn_links.clone(), turn_penalty=penalty)
    return relisted.replace(turn_penalty=network.turn_penalty)


def frozen(network: Network) -> Network:
    """A network with this one's free-flow costs, which no training changes. All links are open."""
    with torch.no_grad():
        tensors = {
            name: value.detach().clone()
            for name in ("toll", "length", "turn_penalty", *FACTORS)
            if isinstance(value := getattr(network, name), Tensor)
        }
        # The delay may be a module that is trained too, so its times take its place.
        times = network.delay.time(network, network.background).detach().clone()
    no_delay = {"delay": BPR(), "capacity": 1.0, "alpha": 0.0, "beta": 1.0, "background": 0.0}
    return network.replace(free_flow_time=times, open_links=None, **no_delay, **tensors)


def free_flow_costs(network: Network, fixed_cost: Tensor | None = None) -> Tensor:
    """What each link costs before anything is assigned to it."""
    time = network.delay.time(network, network.background)
    return (time + (network.fixed_cost if fixed_cost is None else fixed_cost)).detach()


def _networks(route_set: RouteSetOption) -> list[Network]:
    if isinstance(route_set, Mapping):
        return list(route_set.values())
    return [route_set] if isinstance(route_set, Network) else []


def held_penalties(held: Network, network: Network) -> Tensor:
    """The penalties that a held network gives to the turns that ``network`` lists."""
    if held.turn_links is None:
        return torch.zeros(network.turn_penalty.shape[-1], device=network.device)
    is_variant = held._turns is network._turns
    if not is_variant and (
        network.turn_links is None or held.turn_links.tolist() != network.turn_links.tolist()
    ):
        raise InputError(
            "The network given as route_set lists other turns than the one that is solved. List "
            "the same turns in both, with a penalty of 0 where one has none."
        )
    return held.turn_penalty.detach().to(network.device)


def _defining_tensors(network: Network, replaced: Terms) -> list[Tensor]:
    """All that a network's free-flow costs depend on, but for what a class replaces."""
    names = ["free_flow_time", "length", "background", "turn_penalty"]
    names += [name for name in ("toll", *FACTORS) if name not in replaced]
    background = network.background
    # An empty link's time is its free-flow time, whatever its curve.
    curve_moves = is_tracked([network.capacity, network.alpha, network.beta])
    if curve_moves and (is_mapped(background) or background.any()):
        names += ["capacity", "alpha", "beta"]
    tensors = [value for name in names if isinstance(value := getattr(network, name), Tensor)]
    if user_code(network.delay):  # whose parameters show only in its result
        constant = network.replace(capacity=1.0, alpha=1.0, beta=1.0)
        tensors.append(network.delay.time(constant, background))
    return tensors


def _refusal(message: str, tensors: list[Tensor], device: torch.device) -> Tensor | float:
    if not tensors or not is_tracked(tensors):
        return 0.0
    return refuse(message, *tensors).to(device)
