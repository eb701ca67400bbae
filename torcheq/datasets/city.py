"""A generated city, for examples and tests that need no data.

Its trips come from a gravity model at free flow, and are scaled so that the roads are half full on
average. The same size and seed give the same city on every machine.
"""

import numbers

import numpy as np
import torch
from numpy.typing import NDArray

from ..demand.gravity import DoublyConstrained
from ..errors import InputError
from ..network import Network
from ..numerics.origins import Origins
from ..routing.compiled.best import CompiledBest
from ..solving.memory import require_matrices

BLOCK_KM = 0.6
# Speed in km/h and capacity in vehicles an hour.
ROADS = {"street": (30, 700), "avenue": (50, 1900), "ring": (80, 4000), "connector": (20, 1e5)}
AVENUE_SPACING = 4  # blocks
LEAST_SIZE_WITH_RING = 12
DISPERSION = 10.0  # the gravity model's γ, in minutes
MEAN_LOAD = 0.5  # vehicle-kilometres on free-flow routes, over what the roads can carry


def city(size: int = 24, seed: int = 0) -> tuple[Network, torch.Tensor]:
    """A congested city of ``size`` × ``size`` blocks, and its morning-peak trips.

    A bent grid of streets has an avenue every few blocks, a ring road, and a river that only the
    larger roads cross. Each zone covers four blocks. Jobs crowd the centre and homes surround it.
    Times are in minutes, lengths and coordinates in kilometres, and flows in vehicles an hour.
    """
    if not isinstance(size, numbers.Integral) or size < 3:
        raise InputError(f"size must be a whole number of blocks, 3 or more, not {size!r}.")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    zones = ((int(size) + 1) // 2) ** 2
    require_matrices((zones, zones))
    rng = np.random.default_rng(seed)
    network = _network(int(size), rng)
    return network, _trips(network, rng)


def _network(size: int, rng: np.random.Generator) -> Network:
    """The zones' centroids are the first nodes, and the street corners follow."""
    every_other = np.arange(0, size, 2)
    blocks = np.stack(np.meshgrid(every_other, every_other, indexing="ij"), -1).reshape(-1, 2)
    zones = len(blocks)
    corner = zones + np.arange((size + 1) ** 2).reshape(size + 1, size + 1)
    points = np.concatenate([blocks + 0.5, np.indices(corner.shape).reshape(2, -1).T])
    # Long waves bend the grid, and a little noise moves each corner, so that few routes tie.
    points = BLOCK_KM * (points + 0.6 * np.sin(points[:, ::-1] / 4 + rng.uniform(0, 7, 2)))
    points += rng.normal(0, 0.08 * BLOCK_KM, points.shape)

    roads = _roads(corner)
    for zone, (x, y) in enumerate(blocks):
        # Two connectors join a centroid to opposite corners of its block.
        roads += [(zone, corner[x + step, y + step], "connector") for step in (0, 1)]
    roads += [(head, tail, kind) for tail, head, kind in roads]  # the other direction
    tails, heads, kinds = zip(*roads, strict=True)
    tail, head = np.array(tails), np.array(heads)
    speed, capacity = np.array([ROADS[kind] for kind in kinds]).T
    length = torch.from_numpy(np.linalg.norm(points[tail] - points[head], axis=1))
    return Network(
        tail=torch.from_numpy(tail),
        head=torch.from_numpy(head),
        zone_nodes=torch.from_numpy(np.arange(zones)),
        closed=torch.from_numpy(np.arange(len(points)) < zones),
        free_flow_time=60 * length / torch.from_numpy(speed),
        capacity=torch.from_numpy(capacity * rng.uniform(0.9, 1.1, len(roads))),
        alpha=torch.full_like(length, 0.15),
        beta=torch.full_like(length, 4.0),
        toll=torch.zeros_like(length),
        length=length,
        background=torch.zeros_like(length),
        node_ids=tuple(range(1, len(points) + 1)),
        zone_ids=tuple(range(1, zones + 1)),
        link_ids=tuple(range(1, len(roads) + 1)),
        link_type=kinds,
        coordinates=torch.from_numpy(points),
    )


def _roads(corner: NDArray[np.int64]) -> list[tuple[int, int, str]]:
    """One direction of every road between the street corners."""
    size = len(corner) - 1
    ring = (size // 6, size - size // 6) if size >= LEAST_SIZE_WITH_RING else None  # its lines
    river = 3 * size // 5
    roads: list[tuple[int, int, str]] = []
    for grid, crosses_river in ((corner, True), (corner.T, False)):
        for line, step in np.ndindex(size + 1, size):
            kind = "street" if (line - size // 2) % AVENUE_SPACING else "avenue"
            if ring and line in ring and ring[0] <= step < ring[1]:
                kind = "ring"
            if not (kind == "street" and crosses_river and step == river):
                roads.append((int(grid[line, step]), int(grid[line, step + 1]), kind))
    return roads


def _trips(network: Network, rng: np.random.Generator) -> torch.Tensor:
    """Trips from homes, most of which lie halfway out, to jobs, most of which are central."""
    assert network.coordinates is not None and network.link_type is not None
    places = network.coordinates[network.zone_nodes].numpy()
    radius = np.linalg.norm(places - places.mean(0), axis=1)
    radius /= radius.max()
    homes = np.exp(-4 * (radius - 0.45) ** 2) * rng.lognormal(0, 0.3, len(radius))
    jobs = (0.25 + np.exp(-8 * radius**2)) * rng.lognormal(0, 0.3, len(radius))
    departures = torch.from_numpy(homes / homes.sum())
    arrivals = torch.from_numpy(jobs / jobs.sum())

    times, origins = network.free_flow_time, Origins(network.num_zones)
    routes = CompiledBest(network._graph, times, origins.rows)
    between_zones = torch.from_numpy(~np.eye(network.num_zones, dtype=bool))
    gamma = times.new_tensor(DISPERSION)
    gravity = DoublyConstrained(departures, arrivals, gamma, between_zones, origins=origins)
    shares = gravity.function()(routes.skims)

    is_road = times.new_tensor([kind != "connector" for kind in network.link_type])
    road_length = network.length * is_road
    offered = network.capacity @ road_length
    driven_per_trip = routes.load(shares) @ road_length
    # Rounding keeps the trips the same on every machine.
    return (shares * MEAN_LOAD * offered / driven_per_trip).round(decimals=4)
