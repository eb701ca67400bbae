"""One user class's routes in a result, whichever method found it.

Logit routes follow from the costs. Best routes are the result's one set of route flows, which
``proportional`` gives. Either way the analyses get them as bushes, a block of origins at a time.
Only all walks, which go round cycles, are no bushes, and are asked of the route model instead.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..equilibrium import Equilibrium, solved_of
from ..errors import warn
from ..kernels.jit import Flags, Floats
from ..numerics.pairs import EVERY_PAIR, Pairs
from ..proportional.route_flows import RouteBlock
from ..proportional.tight_routes import limited_routes, origin_blocks
from ..proportional.unique import choice_costs, route_flows_of
from ..routing.router import Router
from ..routing.routes import Routes
from .measures import array, part_of


class ClassRoutes:
    """One class's routes. Its tensors are float64, on the CPU and in the class's own vehicles.

    The links are the network's and then any turn links.

    Args:
        user_class: its name. None means the first class.

    Attributes:
        number: its place among the classes.
        costs: what it chooses by, ``[links]``.
        demand, pairs: its trips by road, as a matrix over those. Logit routes have every pair.
        gamma: the dispersion γ̃, which is 0 for best routes.
    """

    def __init__(self, result: Equilibrium, user_class: str | None) -> None:
        part_of(result, user_class)  # which refuses an unknown name
        self.solved = solved = solved_of(result)
        self.number = 0 if user_class is None else list(result.classes).index(user_class)
        self.pce = float(solved.problem.classes[self.number].pce)
        self.costs = choice_costs(solved)[self.number]
        self.demand = solved.point.demand[0, self.number] / self.pce
        self.pairs = solved.problem.pairs
        self.gamma = float(solved.problem.routes.route_gamma)
        self._took_one_route = False

    @cached_property
    def router(self) -> Router:
        """One for every pair."""
        problem = replace(self.solved.problem[0], pairs=EVERY_PAIR)
        return problem.router(problem.classes[self.number])

    @cached_property
    def routes(self) -> Routes:
        """Those that the costs alone give, which is only one of several best routes that tie."""
        return self.router.at(self.costs)

    @property
    def no_route(self) -> Tensor:
        """A mask ``[zones, zones]``."""
        if self.pairs.listed:
            return ~self.router.reachable(self.costs.isinf())
        return self.solved.point.skims[0, self.number].isinf()

    def trips(self, origins: range) -> Floats:
        """Those from some origins, ``[origins, zones]``."""
        return self.pairs.rows(array(self.demand), origins)

    @property
    def flows(self) -> Tensor:
        """The class's flows in the result, which logit routes only give to within the residual."""
        if self.gamma:
            return self.solved.point.flows[0, self.number] / self.pce
        return torch.from_numpy(route_flows_of(self.solved).flows[self.number] / self.pce)

    @property
    def has_loops(self) -> bool:
        """Whether the routes are all walks, which :meth:`blocks` cannot give."""
        return bool(self.gamma) and self.router.allowed.unlimited

    @property
    def sums_by_costs(self) -> bool:
        """Whether :meth:`along` follows ``routes``, and not the route flows of ``proportional``."""
        # Every saved result has such sums, so they do not wait for routes that are slow to find.
        return bool(self.gamma) or route_flows_of(self.solved).is_slow(self.number)

    def blocks(self, zone: int | None = None, pairs: Pairs = EVERY_PAIR) -> Iterator[RouteBlock]:
        """The routes of ``pairs``, from some origins at a time or only the block of a ``zone``."""
        if not self.gamma:
            routes = route_flows_of(self.solved).routes(self.number)
            yield from routes.blocks(self.number, zone, pairs)
            return
        allowed = self.router.allowed
        costs = array(self.costs)
        for origins in origin_blocks(allowed) if zone is None else [range(zone, zone + 1)]:
            bushes = limited_routes(allowed, origins, costs)
            yield RouteBlock(origins, bushes, bushes.logit(bushes.on_arcs(costs / -self.gamma)))

    def along(self, values: Tensor) -> Tensor:
        """For each pair, the mean over its trips of the links' values summed along the route.

        ``[..., links]`` gives ``[..., zones, zones]``. Turn links that have no value count as 0.
        """
        rows = array(values).reshape(-1, values.shape[-1])
        rows = np.pad(rows, [(0, 0), (0, len(self.costs) - rows.shape[1])])
        zones = self.solved.problem.network.num_zones
        means = np.zeros((len(rows), zones, zones))
        self._took_one_route = not self.gamma and self.sums_by_costs
        if self.sums_by_costs:
            for matrix, row in zip(means, rows, strict=True):
                matrix[:] = self.routes.along(torch.from_numpy(row)).numpy()
        else:
            for origins, bushes, shares in self.blocks():
                for matrix, row in zip(means, rows, strict=True):
                    matrix[origins] = bushes.along(shares, bushes.on_arcs(row))[bushes.ends]
        return torch.from_numpy(means).reshape(*values.shape[:-1], zones, zones)

    def through(self, selected: Flags) -> tuple[Tensor, Tensor]:
        """The trips that use any of the ``selected`` links, over ``pairs``, and their flows."""
        if self.gamma:
            return self._logit_through(selected)
        trips = array(self.demand).copy()
        flows = np.zeros(len(selected))
        for origins, bushes, shares in self.blocks(pairs=self.pairs):
            selected_shares = shares * bushes.on_arcs(selected)
            other_shares = shares - selected_shares
            # The share of the trips at each node that have used a selected link on their way.
            no_values = np.zeros(len(shares))
            used_before = bushes.along(other_shares, no_values, bushes.arriving(selected_shares))
            # Trips on an arc either use a selected link from there on, or may have used one before.
            rows = self.trips(origins)
            every = bushes.load(shares, rows)
            not_later = bushes.load(other_shares, rows)
            flows += bushes.on_links(every - not_later + used_before[bushes.tail] * not_later)
            trips[self.pairs.at(origins)] *= used_before[self.pairs.pick(bushes.ends, origins)]
        return torch.from_numpy(trips), torch.from_numpy(flows)

    def warn_if_rough(self, what: str) -> None:
        """Warn a public function's caller if best routes miss the link flows or are not unique.

        ``what`` names its result, in the plural. One frame, such as ``torch.no_grad``'s, must lie
        between that caller and this method's besides the function itself.
        """
        if self._took_one_route:
            warn(
                f"The result is too far from equilibrium for unique {what}, and keeps no routes, "
                "so these follow one best route for each pair. Solve to a smaller gap.",
                stacklevel=4,
            )
        elif not self.gamma:
            route_flows_of(self.solved).warn_if_rough(what, stacklevel=4)

    def _logit_through(self, selected: Flags) -> tuple[Tensor, Tensor]:
        """All, less the trips that avoid the links, who choose as if those were closed."""
        avoiding = self.router.at(self.costs.masked_fill(torch.from_numpy(selected), torch.inf))
        share = ((self.routes.skims - avoiding.skims) / self.gamma).exp()
        others = self.demand * share.nan_to_num(1.0)  # NaN where there is no route at all
        flows = self.routes.load(self.demand) - avoiding.load(others)
        return (self.demand - others).clamp(min=0), flows.clamp(min=0)


def classes_of(result: Equilibrium, user_class: str | None) -> list[tuple[ClassRoutes, float]]:
    """One class's routes, or by default all classes', each with what its vehicle counts as."""
    if user_class is not None or not result.classes:
        return [(ClassRoutes(result, user_class), 1.0)]
    every_class = [ClassRoutes(result, name) for name in result.classes]
    return [(routes, routes.pce) for routes in every_class]
