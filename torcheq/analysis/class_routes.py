"""The routes behind a result, whichever method found it."""

import warnings
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..equilibrium import Equilibrium
from ..errors import InputWarning
from ..kernels.jit import Flags, Floats
from ..proportional.bushes import Bushes
from ..proportional.tight_routes import limited_routes, origin_blocks, stored_routes
from ..routing.routes import Routes
from ..solving.unique import entropy_routes, is_too_rough, routers_of
from .measures import array, part_of


class ClassRoutes:
    """One class's routes. Its tensors are float64, on the CPU and in the class's own vehicles.

    Logit routes follow from the costs. Best routes are those of greatest entropy. The links are the
    network's and then any turn links.
    """

    def __init__(self, result: Equilibrium, user_class: str | None) -> None:
        """None means the first class."""
        names, self._result = [*result.classes], result
        part = part_of(result, names[0] if user_class is None and names else user_class)
        self.number = 0 if user_class is None else names.index(user_class)
        routers, solved = routers_of(result)
        self.pce = float(array(getattr(part, "pce", torch.ones(()))))
        self.router, self.demand = routers[self.number], torch.from_numpy(array(part.demand))
        self.costs = torch.from_numpy(solved.costs[self.number])
        self.gamma = float(self.router.model.route_gamma)
        self._flows, self._stored = solved.flows[self.number], solved.stored

    @cached_property
    def routes(self) -> Routes:
        """Those that the costs alone give, which is only one of several best routes that tie."""
        return self.router.at(self.costs)

    @property
    def flows(self) -> Tensor:
        """The class's flows in the result, which its routes may only come close to."""
        unique = None if self.gamma else entropy_routes(self._result)
        own = unique.flows[self.number] if unique and unique.usable else self._flows
        return torch.from_numpy(own / self.pce)

    @property
    def has_loops(self) -> bool:
        """Whether the routes are all walks, which :meth:`blocks` cannot give."""
        return bool(self.gamma) and self.router.allowed.unlimited

    def blocks(self, zone: int | None = None) -> Iterator[tuple[range, Bushes, Floats]]:
        """Some origins at a time, or some with one ``zone``: their routes, and the arcs' shares."""
        if not self.gamma:
            yield from entropy_routes(self._result).blocks(self.number, zone)
            return
        allowed, costs = self.router.allowed, self.costs.numpy()
        for origins in origin_blocks(allowed) if zone is None else [range(zone, zone + 1)]:
            bushes = limited_routes(allowed, origins, costs)
            yield origins, bushes, bushes.logit(bushes.on_arcs(costs / -self.gamma))

    @property
    def keeps_stored(self) -> bool:
        """Whether :meth:`stored_blocks` are to stand for the unique routes in what is saved."""
        return not self.gamma and self._stored is not None and is_too_rough(self._result)

    def stored_blocks(self) -> Iterator[tuple[range, Bushes, Floats]]:
        """As :meth:`blocks`, for the routes that the solver came to."""
        for part in self._stored.parts if self._stored else ():
            if part.user == self.number:
                yield part.origins, *stored_routes(part, self.router.allowed.network._graph)

    def along(self, values: Tensor) -> Tensor:
        """For each pair, the mean over its trips of the links' values summed along the route.

        ``[..., links]`` gives ``[..., zones, zones]``. Turn links that have no value count as 0.
        """
        rows = array(values).reshape(-1, values.shape[-1])
        rows = np.pad(rows, [(0, 0), (0, len(self.costs) - rows.shape[1])])
        if self.gamma or is_too_rough(self._result):
            means = torch.stack([self._along_as_solved(torch.from_numpy(row)) for row in rows])
        else:
            means = self.demand.new_zeros(len(rows), *self.demand.shape)
            for origins, bushes, shares in self.blocks():
                for own, row in zip(means.numpy(), rows, strict=True):
                    own[origins] = bushes.along(shares, bushes.on_arcs(row))[bushes.ends]
        return means.reshape(*values.shape[:-1], *self.demand.shape)

    def through(self, selected: Flags) -> tuple[Tensor, Tensor]:
        """The trips that use any of the ``selected`` links, and their link flows."""
        if self.gamma:
            return self._logit_through(selected)
        trips, flows = array(self.demand).copy(), np.zeros(len(selected))
        for origins, bushes, shares in self.blocks():
            # Trips on an arc either meet a selected link from there on, or may have met one before.
            meeting = shares * bushes.on_arcs(selected)
            entering = np.bincount(bushes.head, meeting, bushes.num_nodes).astype(float)
            met = bushes.along(shares - meeting, np.zeros(len(shares)), entering)
            every, others = (bushes.load(x, trips[origins]) for x in (shares, shares - meeting))
            flows += bushes.on_links(every - others + met[bushes.tail] * others)
            trips[origins] *= met[bushes.ends]
        return torch.from_numpy(trips), torch.from_numpy(flows)

    def warn_if_inconsistent(self) -> None:
        """For the caller of a public function, if best routes cannot give the link flows."""
        if not self.gamma and not (unique := entropy_routes(self._result)).consistent:
            warn_of_error(self._result, unique.error, stacklevel=5)

    def _along_as_solved(self, values: Tensor) -> Tensor:
        sums = self.routes.along(values)
        if self._stored is None:
            return sums
        means = self._stored.along(values.expand(self._stored.classes, -1))
        return torch.where(self.demand > 0, means[self.number], sums)

    def _logit_through(self, selected: Flags) -> tuple[Tensor, Tensor]:
        """All, less the trips that avoid the links, who choose as if those were shut."""
        shut = self.router.at(self.costs.masked_fill(torch.from_numpy(selected), torch.inf))
        avoiding = self.demand * ((self.routes.skims - shut.skims) / self.gamma).exp().nan_to_num(
            1.0
        )
        flows = self.routes.load(self.demand) - shut.load(avoiding)
        return (self.demand - avoiding).clamp(min=0), flows.clamp(min=0)


def classes_of(result: Equilibrium, user_class: str | None) -> list[tuple[ClassRoutes, float]]:
    """One class's routes, or by default all classes', each with what its vehicle counts as."""
    if user_class is not None or not result.classes:
        return [(ClassRoutes(result, user_class), 1.0)]
    return [(own := ClassRoutes(result, name), own.pce) for name in result.classes]


def warn_of_error(result: Equilibrium, error: float, stacklevel: int) -> None:
    warnings.warn(
        f"At a gap of {result.gap:.1e} the routes do not quite give the result's link flows: they "
        f"miss one by {error:.3g}, of flows up to {float(array(result.flows).max()):.3g}. Solve to "
        "a smaller gap, by the default method.",
        InputWarning,
        stacklevel=stacklevel,
    )
