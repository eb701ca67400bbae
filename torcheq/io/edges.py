"""A network from tensors, as graph libraries hold one."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..network import LINK_FIELDS, Network
from ..numerics.inputs import as_floats
from .networks.fields import DEFAULTS

_LABELS = {"link_ids": "links", "link_type": "links", "allowed_uses": "links"}
_LABELS |= {"node_ids": "nodes", "zone_ids": "zones"}


def network_from_edge_index(
    edge_index: Any,
    zones: Any,
    *,
    num_nodes: int | None = None,
    through_zones: bool = True,
    **fields: Any,
) -> Network:
    """Nodes, links and zones are labelled by their indices, unless ``fields`` has their ids."""
    if missing := [name for name in LINK_FIELDS if name not in DEFAULTS | fields]:
        raise InputError(
            f"from_edge_index needs {' and '.join(missing)}, for each link or for all."
        )
    for name in sorted(fields.keys() & {"tail", "head", "zone_nodes"}):
        raise InputError(f"edge_index and zones give {name}. Leave it out.")
    ends = _indices("edge_index", edge_index)
    if ends.dim() != 2 or len(ends) != 2 or not ends.numel():
        raise InputError(
            f"edge_index has shape {list(ends.shape)}. It must be [2, links]: a row with the node "
            "that each link leaves, and a row with the node that it enters."
        )
    zone_nodes, masked = _zone_nodes(zones)
    sizes = [len(fields[name]) for name in ("node_ids", "closed") if name in fields]
    highest = int(torch.cat([ends.flatten(), zone_nodes]).max())
    nodes = next(x for x in (num_nodes, masked, *sizes, highest + 1) if x is not None)
    if highest >= nodes:
        raise InputError(f"edge_index or zones has node {highest}, but there are {nodes} nodes.")

    counts = {"links": ends.shape[1], "nodes": nodes, "zones": len(zone_nodes)}
    labels = {k: _labels(k, x, counts) for k in _LABELS if (x := fields.pop(k, None)) is not None}
    node_ids = labels.setdefault("node_ids", tuple(range(nodes)))
    labels.setdefault("link_ids", tuple(range(counts["links"])))
    labels.setdefault("zone_ids", tuple(node_ids[node] for node in zone_nodes.tolist()))
    closed = torch.as_tensor(fields.pop("closed", [False] * nodes), device="cpu").clone()
    if closed.dtype != torch.bool or closed.shape != (nodes,):
        raise InputError(f"closed must be a mask over the nodes, of shape [{nodes}].")
    closed[zone_nodes] |= not through_zones

    given = [fields[name] for name in LINK_FIELDS if isinstance(fields.get(name), Tensor)]
    device = next((x.device for x in (*given, edge_index) if isinstance(x, Tensor)), "cpu")
    dtype = next((x.dtype for x in given if x.is_floating_point()), torch.float64)
    blank = torch.zeros(counts["links"], dtype=dtype, device=device)
    if fields.get("coordinates") is not None:
        fields["coordinates"] = _coordinates(fields["coordinates"], nodes)
    topology = {"tail": ends[0], "head": ends[1], "zone_nodes": zone_nodes, "closed": closed}
    parts: dict[str, Any] = {name: x.to(device) for name, x in topology.items()}
    parts |= labels | dict.fromkeys(LINK_FIELDS, blank)
    return Network(**parts).replace(**DEFAULTS | fields)


def _indices(name: str, value: Any) -> Tensor:
    """Whole numbers from 0, in a tensor of their own on the host."""
    try:
        found = np.array(value.tolist() if isinstance(value, Tensor) else value)
    except (ValueError, RuntimeError):
        found = np.array(None)
    if found.size and (found.dtype.kind not in "iu" or found.min() < 0):
        raise InputError(f"{name} must hold node indices: whole numbers, counted from 0.")
    return torch.from_numpy(found.astype(np.int64))


def _zone_nodes(zones: Any) -> tuple[Tensor, int | None]:
    """From their number, their nodes or a mask. A mask also tells the number of nodes."""
    given = zones.tolist() if hasattr(zones, "tolist") else zones
    if isinstance(given, numbers.Integral):
        given = range(given)
    is_mask = isinstance(given, list | tuple) and {*map(type, given)} == {bool}
    nodes = _indices("zones", np.flatnonzero(given) if is_mask else given)
    if nodes.dim() != 1 or not len(nodes):
        raise InputError("zones must be a list of node indices, a mask over the nodes, or a count.")
    return nodes, len(given) if is_mask else None


def _labels(name: str, value: Any, counts: dict[str, int]) -> tuple[Any, ...]:
    labels, what = tuple(value.tolist() if hasattr(value, "tolist") else value), _LABELS[name]
    if len(labels) != counts[what]:
        raise InputError(f"{name} has {len(labels)} entries, but there are {counts[what]} {what}.")
    if name.endswith("_ids") and len({*labels}) < len(labels):
        raise InputError(f"{name} has an id twice. Give each of the {what} its own.")
    return labels


def _coordinates(value: Any, nodes: int) -> Tensor:
    points = as_floats("coordinates", value).detach().cpu().double()
    if points.shape != (nodes, 2):
        raise InputError(f"coordinates has shape {list(points.shape)}, not [{nodes}, 2].")
    return points
