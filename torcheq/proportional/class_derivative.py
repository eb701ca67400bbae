"""How the class flows of greatest entropy follow the link flows and the trips.

The solver's derivative gives the change in each class's flows for *its* split of the tied routes.
The unique split has the same total, so only a regrouping among the classes is to be added:

1. The change in the trips is loaded at unchanged shares. That includes the first trips of a pair or
   of a class that has none.
2. What each class's flows then lack is a rerouting among tied routes. The multipliers change by
   J⁻¹ lack, so that all classes make it up together, in proportion.
3. The logarithms of the shares must stay linear in the multipliers, which bends the arcs' flows at
   the second order. The multipliers make up for that too.

Every step but one square is a linear map of one sample's own. So autograd gets both orders and both
modes from one function that applies such maps, and ``vmap`` only has to say which sample is which.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.jit import Floats
from ..numerics.autodiff import Batched
from ..numerics.deferred import sparse_linalg
from .multipliers import Map
from .route_flows import EntropyRoutes

LEAST_FLOW = 1e-9  # over the greatest; an arc with less has no curvature worth having


def regrouping(
    samples: Sequence[Sequence[EntropyRoutes]], numbers: Tensor, d_flows: Tensor, d_demand: Tensor
) -> Tensor:
    """What to add to a change in the solver's class flows, for that in the unique ones.

    Args:
        samples: each sample's route flows, for all its classes or for groups of them.
        numbers: which sample each is, ``[...]``.
        d_flows, d_demand: ``[..., classes, links]``, and as the problem lays trips out.
    """
    by_classes = [
        {routes.classes: routes for routes in parts if routes.ties.size} for parts in samples
    ]
    change = torch.zeros_like(d_flows)
    for classes in sorted(set().union(*by_classes)):
        rows = torch.from_numpy(np.array(classes))
        group = [parts.get(classes) for parts in by_classes]
        changes = d_flows.index_select(-2, rows), d_demand.index_select(-3, rows)
        change = change.index_add(-2, rows, _within_group(group, numbers, *changes))
    return change


def multiplier_change(
    samples: Sequence[EntropyRoutes | None], numbers: Tensor, d_flows: Tensor, d_demand: Tensor
) -> Tensor:
    """The change in one group's multipliers, ``[..., links]``, for that in its flows and trips."""
    tied = [routes if routes and routes.ties.size else None for routes in samples]
    if not any(tied):
        return torch.zeros_like(d_flows[..., 0, :])
    apply = PerSample(tied, numbers)
    lack, loaded = _lack(apply, d_flows, d_demand)
    lack = lack.sum(-2)
    bent = _bend(apply, loaded + apply(_making_up, lack))
    return apply(_multipliers, lack - apply(_on_links, bent))


def _within_group(
    samples: list[EntropyRoutes | None], numbers: Tensor, d_flows: Tensor, d_demand: Tensor
) -> Tensor:
    """The regrouping among the classes of one group. It is 0 for a sample without such routes."""
    apply = PerSample(samples, numbers)
    lack, loaded = _lack(apply, d_flows, d_demand)
    made_up = apply(_making_up, lack.movedim(-2, 0))
    rerouted = made_up.sum(0)
    bent = _bend(apply, loaded + rerouted)
    rerouted = rerouted + bent - apply(_making_up, apply(_on_links, bent))
    # Each class gives up its own rerouting, and takes its part of everybody's. What it lacks beyond
    # that, no tied routes can give, so it keeps it.
    given_up = apply(_on_links, made_up).movedim(0, -2)
    return apply(_by_class, rerouted).unflatten(-1, d_flows.shape[-2:]) - given_up


def _lack(apply: PerSample, d_flows: Tensor, d_demand: Tensor) -> tuple[Tensor, Tensor]:
    """What each class's flows lack once the new trips are loaded, and those trips on the arcs."""
    class_links = d_flows.shape[-2:]
    loaded = apply(_loading, d_demand.flatten(-3))
    on_links, on_arcs = loaded[..., : class_links.numel()], loaded[..., class_links.numel() :]
    return d_flows - on_links.unflatten(-1, class_links), on_arcs


def _bend(apply: PerSample, d_arcs: Tensor) -> Tensor:
    """The second-order change in the arcs' flows that goes with one of the first order."""
    of_arcs = apply(partial(_relative, at_heads=False), d_arcs)
    of_heads = apply(partial(_relative, at_heads=True), d_arcs)
    return apply(_shift, (of_arcs.square() - of_heads.square()) / 2)


# One sample's linear maps. "Arcs" are the tied ones.

LinearMap = Any  # a `scipy.sparse.linalg.LinearOperator`, which is imported on first use


def linear_map(rows: int, columns: int, function: Map, transposed: Map) -> LinearMap:
    return sparse_linalg.LinearOperator((rows, columns), function, transposed, dtype=float)


def _loading(routes: EntropyRoutes) -> LinearMap:
    """From each class's trips, to its flows on the links and then to the flows on the arcs."""
    link_shape = routes.flows.shape
    trip_shape = (len(routes.classes), *routes.target.demand.shape[1:])
    pairs = routes.target.pairs

    def load(trips: Floats) -> Floats:
        on_links = np.zeros(link_shape)
        on_arcs = []
        for row, user_class in enumerate(routes.classes):
            blocks = zip(routes.logit_blocks(user_class), routes.ties.places[row], strict=True)
            for (origins, bushes, shares), tied in blocks:
                flows = bushes.load(shares, pairs.rows(trips.reshape(trip_shape)[row], origins))
                on_links[row] += bushes.on_links(flows)
                on_arcs.append(flows[tied])
        return np.concatenate([on_links.ravel(), *on_arcs])

    def along(values: Floats) -> Floats:
        of_links, of_arcs = np.split(values, [routes.flows.size])
        means = np.zeros(trip_shape)
        for row, user_class in enumerate(routes.classes):
            blocks = zip(routes.logit_blocks(user_class), routes.ties.places[row], strict=True)
            for (origins, bushes, shares), tied in blocks:
                summands = bushes.on_arcs(of_links.reshape(link_shape)[row])
                summands[tied] += of_arcs[: len(tied)]
                of_arcs = of_arcs[len(tied) :]
                ends = pairs.pick(bushes.ends, origins)
                means[row, *pairs.at(origins)] = bushes.along(shares, summands)[ends]
        return means.ravel()

    return linear_map(routes.flows.size + routes.ties.size, int(np.prod(trip_shape)), load, along)


def _multipliers(routes: EntropyRoutes) -> LinearMap:
    """J⁻¹: from a change in the links' flows, to that in their multipliers."""
    links, inverse = routes.ties.bushes.num_links, routes.loading.multiplier_change
    return linear_map(links, links, inverse, inverse)


def _making_up(routes: EntropyRoutes) -> LinearMap:
    """From a change in the links' flows, to that in the arcs' by which the multipliers give it."""
    loading, bushes = routes.loading, routes.ties.bushes
    return linear_map(
        routes.ties.size,
        bushes.num_links,
        lambda links: loading.shift(bushes.on_arcs(loading.multiplier_change(links))),
        lambda arcs: loading.multiplier_change(bushes.on_links(loading.shift(arcs))),
    )


def _shift(routes: EntropyRoutes) -> LinearMap:
    """From a change in the arcs' log-weights, to that in their flows."""
    return linear_map(
        routes.ties.size, routes.ties.size, routes.loading.shift, routes.loading.shift
    )


def _on_links(routes: EntropyRoutes) -> LinearMap:
    bushes = routes.ties.bushes
    return linear_map(bushes.num_links, routes.ties.size, bushes.on_links, bushes.on_arcs)


def _by_class(routes: EntropyRoutes) -> LinearMap:
    ties = routes.ties

    def on_arcs(values: Floats) -> Floats:
        padded = np.pad(values.reshape(routes.flows.shape), [(0, 0), (0, 1)])
        return padded.ravel()[ties.slots]

    return linear_map(
        routes.flows.size, ties.size, lambda arcs: ties.by_class(arcs).ravel(), on_arcs
    )


def _relative(routes: EntropyRoutes, at_heads: bool) -> LinearMap:
    """From a change in the arcs' flows, to that in their logarithms or in those of their heads'."""
    loading, bushes = routes.loading, routes.ties.bushes
    flows = loading.arriving[bushes.head] if at_heads else loading.arc_flows
    least = LEAST_FLOW * routes.flows.sum(0).max()
    scale = np.divide(1.0, flows, np.zeros_like(flows), where=flows > least)

    def relative(arcs: Floats) -> Floats:
        return scale * (bushes.arriving(arcs)[bushes.head] if at_heads else arcs)

    return linear_map(len(flows), len(flows), relative, relative)


class PerSample(NamedTuple):
    """Multiplies each vector by a map of the sample that ``numbers`` names, or by 0 if it is None.

    The samples' maps differ in size, so vectors are padded with zeros to the longest. Their batch
    may have more dimensions in front.
    """

    samples: Sequence[Any]
    numbers: Tensor

    def __call__(self, build: Callable[[Any], LinearMap], vectors: Tensor) -> Tensor:
        maps = [None if sample is None else build(sample) for sample in self.samples]
        size = max(linear.shape[0] for linear in maps if linear is not None)
        return _Product.apply(maps, size, self.numbers.expand(vectors.shape[:-1]), vectors)


class _Product(Batched):
    """The product of ``PerSample``. It is linear, so it is its own derivative."""

    @staticmethod
    def forward(
        maps: list[LinearMap | None], size: int, numbers: Tensor, vectors: Tensor
    ) -> Tensor:
        given = vectors.numpy(force=True)
        images = np.zeros((*numbers.shape, size))
        for index, number in np.ndenumerate(numbers.numpy()):
            linear = maps[number]
            if linear is not None and given[index].any():
                rows, columns = linear.shape
                images[index][:rows] = linear @ np.ascontiguousarray(given[index][:columns])
        return torch.from_numpy(images)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.maps, ctx.size, numbers, vectors = inputs
        ctx.input_size = vectors.shape[-1]
        ctx.save_for_backward(numbers)
        ctx.save_for_forward(numbers)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (numbers,) = ctx.saved_tensors
        transposed = [None if linear is None else linear.adjoint() for linear in ctx.maps]
        return None, None, None, _Product.apply(transposed, ctx.input_size, numbers, gradient)

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor | None) -> Tensor:
        (numbers,) = ctx.saved_tensors
        return _Product.apply(ctx.maps, ctx.size, numbers, changes[3])
