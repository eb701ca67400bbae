"""A file of nodes, and the coordinates in it."""

from __future__ import annotations

import re

import numpy as np
import torch

from ...errors import some
from ...network import Network
from ..labels import Index
from ..source import Source
from ..tables.table import Table
from ..tables.tntp import Tntp
from .columns import NODES, grid_in, table_of
from .gis import nodes_of_layer
from .layers.files import holds_layers, layers_in
from .options import Options

_BARE_ROW = re.compile(r"\s*+\d++[ \t]++[-+.\d]")


def read_nodes(source: Source, options: Options) -> Table:
    if holds_layers(source):
        if (nodes := nodes_of_layer(source, layers_in(source), options)) is None:
            raise source.error("has no layer of points.")
        return nodes
    # Some TNTP node files have neither tags nor a header, only three numbers on each line.
    if source.format == "tntp" or (source.format == "csv" and _BARE_ROW.match(source.text)):
        return Tntp(source).nodes()
    nodes = table_of(grid_in(source, NODES, options.columns), NODES, options.columns)
    nodes.note_unused()
    return nodes


def with_coordinates(network: Network, nodes: Table) -> Network:
    if "x" not in nodes or "y" not in nodes:
        return network
    places = Index(network.node_ids).find(nodes.ids("node", needed=False))
    points = np.stack([nodes.numbers(axis, needed=False) for axis in "xy"], axis=1)
    nodes.fail(np.isinf(points).any(1), lambda _: "a coordinate is infinite.")
    coordinates = np.full((network.num_nodes, 2), np.nan)
    coordinates[places[places >= 0]] = points[places >= 0]
    unplaced = np.flatnonzero(np.isnan(coordinates).any(1))
    if len(unplaced) == network.num_nodes:
        nodes.source.note("has coordinates for none of the network's nodes.")
        return network
    if len(unplaced):
        ids = [network.node_ids[node] for node in unplaced[:5]]
        nodes.source.note(f"has no coordinates for node {some(ids, len(unplaced))}.")
    return network.replace(coordinates=torch.from_numpy(coordinates))


def with_node_table(network: Network, nodes: Table) -> Network:
    """As ``with_coordinates``, for a table that was given for nothing else."""
    nodes.require("x", "y")
    nodes.unique_ids("node")
    return with_coordinates(network, nodes)
