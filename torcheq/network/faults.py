"""The values that no link can have."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .network import LINK_FIELDS, Network


def link_faults(network: Network) -> Iterator[tuple[int, str]]:
    """Every impossible value in a network, as a link and the rest of a sentence."""

    def flagged(bad: Tensor) -> Iterable[int]:
        return bad.nonzero()[:, -1].tolist()

    fields = torch.stack([getattr(network, name) for name in LINK_FIELDS]).flatten(1)
    for name in (LINK_FIELDS[k] for k in flagged(~((fields >= 0) & (fields < torch.inf)).all(1))):
        values = getattr(network, name)
        # A subsidy is a negative toll, and a link that never fills has infinite capacity.
        bad = values.isnan() if name == "capacity" else ~values.isfinite()
        need = "a finite number" if name == "toll" else "a finite number, 0 or more"
        for link in flagged(bad if name == "toll" else bad | (values < 0)):
            value = values[..., link].min().item()
            if network._expanded is not None and link >= network._expanded[1].num_links:
                yield link, f"has the penalty {value:g}. It must be 0 or more, or ∞ for a ban."
            else:
                yield link, f"has {name} {value:g}. It must be {need}."
    for bad, fault in network.delay._faults(network):
        for link in flagged(bad):
            yield link, fault
    empty = torch.zeros_like(network.capacity)
    cost = network.delay.time(network, empty) + network.fixed_cost
    for link in flagged((cost < 0) & (network.free_flow_time >= 0) & (network.length >= 0)):
        yield (
            link,
            f"costs {cost[..., link].min().item():g} when empty. No toll may make a cost negative.",
        )
