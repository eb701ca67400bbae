"""What a problem must satisfy when several processes share its origins."""

import hashlib
from collections.abc import Sequence

import torch
from torch import Tensor

from ...errors import InputError
from ...network import Network, require_network
from ...origins import Origins
from ...problem import Problem
from ...solvers.loop import Point, Settings


def own_origins(network: Network) -> slice:
    """The rows of the zone-to-zone matrices that this rank holds under ``shard=True``.

    The zones are dealt out in order, in runs as equal as can be, over the default process group.
    """
    require_network(network)
    rows = Origins.sharded(network.num_zones).rows
    return slice(rows.start, rows.stop)


def require_plain(shard: Origins, batch: Sequence[int], tracked: bool) -> None:
    """Refuse what a sharded solve does not offer."""
    with shard.together():
        if batch or tracked:
            raise InputError(
                f"A solve with shard=True {'takes no batch' if batch else 'has no gradients'}. "
                f"{'Solve the samples in turn' if batch else 'Call it under torch.no_grad()'}, or "
                "give each rank whole samples, as DistributedDataParallel does."
            )


def require_one_problem(problem: Problem, settings: Settings, start: Point | None) -> None:
    """Refuse ranks that differ in anything but their rows. They would fall out of step."""
    network = problem.network
    if problem.hard_capacity:
        raise InputError("Hard capacities cannot be sharded: their checks need all the trips.")
    fields = ("tail", "head", "zone_nodes", "closed", *network._dims)
    shared: dict[str, object] = {f"the network's {name}": getattr(network, name) for name in fields}
    shared |= {"the delay function": type(network.delay), "the user classes": len(problem.classes)}
    shared |= {"the demand models": [type(model) for model in problem.models]}
    shared |= vars(problem.routes) | {"system_optimum": problem.system_optimum}
    shared |= {name: tensor for name, tensor, dims in problem.inputs() if dims < 2}
    shared |= vars(settings) | {"start": start and start.flows, "progress": None}
    # Each rank repeats the work on shared tensors and branches on it, so all must round alike.
    shared["torch's version"] = torch.__version__
    shared["the kind of processor"] = network.device.type, torch.backends.cpu.get_cpu_capability()
    shared["the number of threads"] = torch.get_num_threads()

    first, *others = problem.origins.collect({name: _digest(x) for name, x in shared.items()})
    for rank, other in enumerate(others, 1):
        for name in (name for name in first if first[name] != other.get(name)):
            raise InputError(
                f"Ranks 0 and {rank} differ in {name}. With shard=True, only the rows of "
                "zone-to-zone matrices may differ between ranks."
            )


def _digest(value: object) -> str:
    if isinstance(value, Tensor):
        return hashlib.sha256(repr(value.tolist()).encode()).hexdigest()
    return repr(value)
