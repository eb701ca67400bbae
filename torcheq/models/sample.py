"""One scenario, solved."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..equilibrium import Equilibrium
from ..errors import ConvergenceError
from ..implicit.attach import Solution
from ..implicit.response import Response
from ..problem import Problem
from ..solvers import loop, methods
from ..solvers.loop import Settings
from . import results, user_delay
from .checks import checked
from .inputs import inputs_of, with_inputs

HOST_METHODS = ("routes", "column-generation")
EXACT_ENOUGH = 1e-8  # the largest gap at which a derivative is taken


class Sample:
    """Checks and solves an unbatched, detached problem in float64, by ``settings.method``."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        if settings.method in HOST_METHODS and problem.network.device.type != "cpu":
            problem = with_inputs(problem, [x.tensor.cpu() for x in inputs_of(problem)])
            problem = dataclasses.replace(problem, network=problem.network.to("cpu"))
        self.problem, self.dropped = checked(problem, settings)
        method = methods.METHODS[settings.method]
        points = user_delay.points(method.solve, self.problem, settings)
        self.point, self.history, shortfall = loop.run(
            points, settings, method.max_iterations, shard=problem.shard
        )
        self.refusal = user_delay.refusal(self.problem, self.point)
        self.shortfall = shortfall and f"Method {settings.method!r} {shortfall}."
        self.finite = not shortfall or not math.isnan(self.point.gap)
        # Holding on to the start would chain every step of a training run to the one before.
        self.settings = dataclasses.replace(settings, start=None)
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
            "history": results.frame(self.history),
            "settings": results.describe(self.problem, self.settings),
            "_state": self.point.state,
        }

    def respond(self, changes: Sequence[Tensor], wanted: Sequence[bool]) -> Sequence[Tensor]:
        if (response := self.linearise()) is None:
            raise NotImplementedError(self.refusal)
        return response([x.to(response.slope.device) for x in changes], wanted)

    def linearise(self) -> Response | None:
        if self._response is None and not self.refusal:
            exact = self._finished()
            self._response = Response(exact.problem, exact.point, exact.settings)
        return self._response

    def _finished(self) -> Sample:
        """The solution by the default method, close enough to tell which routes are in use."""
        method = methods.choose(self.problem, "auto")
        if self.settings.method == method and self.point.gap <= EXACT_ENOUGH:
            return self
        values = results.values(self.problem, self.tensors(), torch.detach)
        start = Equilibrium(network=self.problem.network, **values, **self.status())
        settings = dataclasses.replace(
            self.settings,
            gap=EXACT_ENOUGH,
            residual=None,
            max_iterations=None,
            method=method,
            start=start,
            progress=False,
        )
        finished = Sample(self.problem, settings)
        if finished.shortfall and settings.strict:
            raise ConvergenceError(f"The derivative needs a closer solution. {finished.shortfall}")
        return finished
