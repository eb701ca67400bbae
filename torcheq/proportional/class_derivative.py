"""How the class flows of greatest entropy follow the link flows and the trips."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.jit import Floats
from ..numerics.autodiff import Batched
from .multipliers import Map
from .route_flows import EntropyRoutes

RIDGE, TOLERANCE = 1e-11, 1e-11
NEGLIGIBLE = 1e-9  # a flow, over the greatest


def class_flow_change(routes: EntropyRoutes, d_flows: Tensor, d_demand: Tensor) -> Tensor:
    """The change in the flows ``[classes, links]``, to second order, from that of any other split.

    The trips are loaded at unchanged shares, and the multipliers make up what the links then lack.
    """
    choices, point, shape = routes.choices, routes.loading, d_flows.shape
    bushes, total = choices.bushes, routes.flows.sum(0)
    solve = point.multiplier_change

    def by_class(arcs: Tensor) -> Tensor:
        room = arcs.new_zeros(shape[0] * (shape[1] + 1))
        return room.index_add(0, torch.from_numpy(choices.slots), arcs).view(shape[0], -1)[:, :-1]

    def making_up(lack: Tensor) -> Tensor:
        """The change in the arcs' flows that adds this to the links'."""
        return _linear(
            lambda x: point.shift(bushes.on_arcs(solve(x))),
            lambda x: solve(bushes.on_links(point.shift(x))),
            len(choices.user_class),
            lack,
        )

    loads = _Loads(routes)
    loaded = _linear(
        loads, loads.transposed, shape.numel() + len(choices.user_class), d_demand.flatten()
    )
    settled, arcs = loaded[: shape.numel()].view(shape), loaded[shape.numel() :]
    arcs = arcs + making_up((d_flows - settled - by_class(arcs)).sum(0))

    # The logarithms of the shares must stay linear in the multipliers. This is their curvature.
    head = torch.from_numpy(bushes.head.astype(int))
    flows, least = torch.from_numpy(point.arc_flows), NEGLIGIBLE * total.max()

    def relative(change: Tensor, flows: Tensor) -> Tensor:
        return change * torch.where(flows > least, 1 / flows, 0.0)

    def at_heads(x: Tensor) -> Tensor:
        return x.new_zeros(bushes.num_nodes).index_add(0, head, x)[head]

    bend = (relative(arcs, flows) ** 2 - relative(at_heads(arcs), at_heads(flows)) ** 2) / 2
    moved = _linear(point.shift, point.shift, len(head), bend)
    change = settled + by_class(arcs + moved + making_up(-by_class(moved).sum(0)))
    # A pair without trips may start on another of its tied routes than the solver's.
    parts = np.divide(routes.flows, total, np.full(shape, 1 / shape[0]), where=total > 0)
    return change + torch.from_numpy(parts) * (d_flows - change).sum(0)


class _Loads:
    """From trips, to the settled flows and then those on the arcs of the choices, all flattened."""

    def __init__(self, routes: EntropyRoutes) -> None:
        self.routes, self.places = routes, routes.choices.places

    def __call__(self, trips: Floats) -> Floats:
        settled, arcs = np.zeros_like(self.routes.flows), []
        for user, demand in enumerate(trips.reshape(self.routes.solved.demand.shape)):
            blocks = zip(self.routes.blocks(user), self.places[user], strict=True)
            for (origins, bushes, shares), places in blocks:
                flows = bushes.load(shares, demand[origins])
                arcs.append(flows[places])
                flows[places] = 0
                settled[user] += bushes.on_links(flows)
        return np.concatenate([settled.ravel(), *arcs])

    def transposed(self, values: Floats) -> Floats:
        means, first = np.zeros_like(self.routes.solved.demand), self.routes.flows.size
        for user, own in enumerate(values[:first].reshape(self.routes.flows.shape)):
            blocks = zip(self.routes.blocks(user), self.places[user], strict=True)
            for (origins, bushes, shares), places in blocks:
                arcs, last = bushes.on_arcs(own), first + len(places)
                arcs[places], first = values[first:last], last
                means[user, origins] = bushes.along(shares, arcs)[bushes.ends]
        return means.ravel()


def _linear(function: Map, transposed: Map, size: int, vector: Tensor) -> Tensor:
    """A linear function of arrays, which gives ``size`` numbers, as one of tensors."""
    return _Linear.apply(function, transposed, size, vector)


class _Linear(Batched):
    @staticmethod
    def forward(function: Map, transposed: Map, size: int, vectors: Tensor) -> Tensor:
        images, rows = np.zeros((*vectors.shape[:-1], size)), vectors.numpy(force=True)
        for index in np.ndindex(vectors.shape[:-1]):
            if rows[index].any():
                images[index] = function(np.ascontiguousarray(rows[index]))
        return torch.from_numpy(images)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.function, ctx.transposed, ctx.size = inputs[:3]
        ctx.width = inputs[3].shape[-1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, _linear(ctx.transposed, ctx.function, ctx.width, gradient)

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> Tensor:
        return _linear(ctx.function, ctx.transposed, ctx.size, changes[3])
