"""One scenario, solved."""

import math
from collections.abc import Sequence
from typing import Any

from ..equilibrium import History
from ..implicit.attach import Solution
from ..implicit.functions import Tensors
from ..implicit.response import Response
from ..network import FACTORS
from ..problem import Problem
from ..solvers import user_delay
from ..solvers.loop import Point, Run, Settings


class Sample:
    """A checked problem, the run of a solver on it, and on demand its derivative."""

    def __init__(
        self, problem: Problem, dropped: float, settings: Settings, run: Run[Point]
    ) -> None:
        self.problem, self.dropped, self.settings = problem, dropped, settings
        self.point, self.history, shortfall = run
        self.shortfall = shortfall and f"Method {settings.method!r} {shortfall}."
        self.finite = not shortfall or not math.isnan(self.point.gap)
        self.refusal = user_delay.refusal(problem, self.point)
        self._response: Response | None = None

    def tensors(self) -> Solution:
        flows, demand, skims, times = (getattr(self.point, name) for name in Solution._fields[:4])
        times = self.problem.congestion.time(flows.sum(0)) if times is None else times
        return Solution(flows, demand, skims, times, flows.new_zeros(()) + self.point.route_entropy)

    def status(self) -> dict[str, Any]:
        """The fields of an ``Equilibrium`` that say how the solve went."""
        return {
            "gap": self.point.gap,
            "residual": self.point.residual,
            "converged": self.shortfall is None,
            "iterations": len(self.history) - 1,
            "dropped": self.dropped,
            "method": self.settings.method,
            "seconds": self.history[-1]["seconds"],
            "history": History({None: self.history}),
            "settings": self._described(),
            "_state": self.point.state,
            "_problem": self.problem,
        }

    def respond(self, part: int | None, tangents: Tensors, wanted: Sequence[bool]) -> Tensors:
        """The equilibrium's response, or that of one class's demand at unchanged skims."""
        if self.refusal:
            raise NotImplementedError(self.refusal)
        response = self.linearise()
        own = [x.to(response.slope.device) for x in tangents]
        return (
            response(own[0], own[1], wanted[1]) if part is None else response.jacobians[part](*own)
        )

    def linearise(self) -> Response:
        if self._response is None:
            self._response = Response(self.problem, self.point, self.settings)
        return self._response

    def _described(self) -> dict[str, Any]:
        """The options of the solve, as plain values."""
        problem, routes = self.problem, self.problem.routes
        described = {k: v for k, v in vars(self.settings).items() if k != "progress"}
        for c in filter(lambda c: c.name, problem.classes):
            own = {name: getattr(c, name) for name in FACTORS} | {
                "gamma": c.model.describe()["gamma"]
            }
            described |= {f"{k}_{c.name}": float(x) for k, x in own.items() if x is not None}
        return (
            described
            | problem.models[0].describe()
            | {
                "route_gamma": float(routes.route_gamma),
                "route_set": routes.route_set,
                "max_links": routes.max_links,
                "system_optimum": problem.system_optimum,
                **{name: float(getattr(problem.network, name)) for name in FACTORS},
                "delay": repr(problem.network.delay),
            }
        )
