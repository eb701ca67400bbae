"""A network from tensors, as graph libraries hold a graph.

The tensors go straight into the network, so that gradients reach them.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..numerics.inputs import as_floats

if TYPE_CHECKING:
    from .network import Network

# What a link has where nothing says otherwise. Its time and its capacity have no default.
DEFAULTS = {"alpha": 0.15, "beta": 4.0, "length": 0.0, "toll": 0.0, "background": 0.0}
_FIELDS = ("free_flow_time", "capacity", *DEFAULTS)

# The fields that are not tensors, and what each has one entry for.
_LABEL_FIELDS = {
    "link_ids": "links",
    "link_type": "links",
    "allowed_uses": "links",
    "node_ids": "nodes",
    "zone_ids": "zones",
}


def network_from_edge_index(
    cls: type[Network],
    edge_index: Any,
    zones: Any,
    *,
    num_nodes: int | None = None,
    through_zones: bool = True,
    **fields: Any,
) -> Network:
    """Nodes, links and zones are labelled by their indices, unless ``fields`` has their ids."""
    if missing := " and ".join(name for name in _FIELDS if name not in DEFAULTS | fields):
        raise InputError(f"from_edge_index needs {missing}, for each link or for all.")
    if repeated := sorted(fields.keys() & {"tail", "head", "zone_nodes"}):
        raise InputError(f"edge_index and zones give {repeated[0]}. Leave it out.")
    ends = _indices("edge_index", edge_index)
    if ends.dim() != 2 or len(ends) != 2 or not ends.numel():
        raise InputError(
            f"edge_index has shape {list(ends.shape)}. It must be [2, links]: a row with the node "
            "that each link leaves, and a row with the node that it enters."
        )
    zone_nodes, mask_length = _zone_nodes(zones)
    lengths = [len(fields[name]) for name in ("node_ids", "closed") if name in fields]
    highest = int(torch.cat([ends.flatten(), zone_nodes]).max())
    nodes = next(n for n in (num_nodes, mask_length, *lengths, highest + 1) if n is not None)
    if highest >= nodes:
        raise InputError(f"edge_index or zones has node {highest}, but there are {nodes} nodes.")

    counts = {"links": ends.shape[1], "nodes": nodes, "zones": len(zone_nodes)}
    labels = {}
    for name, what in _LABEL_FIELDS.items():
        if (given := fields.pop(name, None)) is not None:
            labels[name] = _labels(name, given, what, counts[what])
    node_ids = labels.setdefault("node_ids", tuple(range(nodes)))
    labels.setdefault("link_ids", tuple(range(counts["links"])))
    labels.setdefault("zone_ids", tuple(node_ids[node] for node in zone_nodes.tolist()))
    closed = torch.as_tensor(fields.pop("closed", [False] * nodes), device="cpu").clone()
    if closed.dtype != torch.bool or closed.shape != (nodes,):
        raise InputError(f"closed must be a mask over the nodes, of shape [{nodes}].")
    closed[zone_nodes] |= not through_zones
    if fields.get("coordinates") is not None:
        fields["coordinates"] = _coordinates(fields["coordinates"], nodes)

    # Start with zeros of the fields' type and device. `replace` then checks and broadcasts each.
    tensors = [fields[name] for name in _FIELDS if isinstance(fields.get(name), Tensor)]
    device = next((t.device for t in (*tensors, edge_index) if isinstance(t, Tensor)), "cpu")
    dtype = next((t.dtype for t in tensors if t.is_floating_point()), torch.float64)
    zeros = torch.zeros(counts["links"], dtype=dtype, device=device)
    topology = {"tail": ends[0], "head": ends[1], "zone_nodes": zone_nodes, "closed": closed}
    parts: dict[str, Any] = {name: tensor.to(device) for name, tensor in topology.items()}
    parts |= labels | dict.fromkeys(_FIELDS, zeros)
    return cls(**parts).replace(**DEFAULTS | fields)


def _indices(name: str, value: object) -> Tensor:
    """Whole numbers from 0, in a tensor of their own on the host."""
    refusal = f"{name} must hold node indices: whole numbers, counted from 0."
    try:
        found = np.array(value.tolist() if isinstance(value, Tensor) else value)
    except (ValueError, RuntimeError):
        raise InputError(refusal) from None
    if found.size and (found.dtype.kind not in "iu" or found.min() < 0):
        raise InputError(refusal)
    return torch.from_numpy(found.astype(np.int64))


def _zone_nodes(zones: Any) -> tuple[Tensor, int | None]:
    """From their number, their nodes or a mask. A mask also tells the number of nodes."""
    given = zones.tolist() if hasattr(zones, "tolist") else zones
    if isinstance(given, numbers.Integral):
        given = range(given)
    is_mask = isinstance(given, list | tuple) and set(map(type, given)) == {bool}
    nodes = _indices("zones", np.flatnonzero(given) if is_mask else given)
    if nodes.dim() != 1 or not len(nodes):
        raise InputError("zones must be a list of node indices, a mask over the nodes, or a count.")
    return nodes, len(given) if is_mask else None


def _labels(name: str, value: Any, what: str, count: int) -> tuple[Hashable, ...]:
    labels = tuple(value.tolist() if hasattr(value, "tolist") else value)
    if len(labels) != count:
        raise InputError(f"{name} has {len(labels)} entries, but there are {count} {what}.")
    if name.endswith("_ids") and len(set(labels)) < len(labels):
        raise InputError(f"{name} has an id twice. Give each of the {what} its own.")
    return labels


def _coordinates(value: Any, nodes: int) -> Tensor:
    points = as_floats("coordinates", value).detach().cpu().double()
    if points.shape != (nodes, 2):
        raise InputError(f"coordinates has shape {list(points.shape)}, not [{nodes}, 2].")
    return points
