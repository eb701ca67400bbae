"""Some samples of a batch, solved together."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor

from ..delays.custom import user_code
from ..implicit.attach import Solution
from ..implicit.functions import Tensors
from ..implicit.response import Response
from ..network import FACTORS
from ..problem import Problem
from ..solvers import user_delay
from ..solvers.loop import Point, Run, Settings


class Piece:
    """A checked problem, a solver's run on each of its samples, and on demand their derivative.

    Attributes:
        status: the fields of an ``Equilibrium`` that say how the solve went, with each sample's.
    """

    def __init__(
        self,
        numbers: list[int],
        problem: Problem,
        dropped: list[float],
        settings: Settings,
        run: Run[Point],
    ) -> None:
        self.numbers, self.problem, self.settings = numbers, problem, settings
        self.point, histories, (shortfall, *_) = run
        samples, routes = range(len(numbers)), self.point.routes
        self.shortfall = shortfall and f"Method {settings.method!r} {shortfall}."
        self.finite = not shortfall or not math.isnan(self.point.gap[0])
        self.refusal = (
            user_delay.refusal(problem[0], self.point) if user_code(problem.network.delay) else None
        )
        self.status: dict[str, Sequence[Any]] = {
            **{name: getattr(self.point, name).tolist() for name in ("gap", "residual")},
            "converged": [shortfall is None] * len(numbers),
            "iterations": [len(rows) - 1 for rows in histories],
            "dropped": dropped,
            "history": histories,
            "settings": self._described(),
            "_state": [routes and routes[[k]] for k in samples],
            "_problem": [(problem, k) for k in samples],
        }
        self._response: Response | None = None

    def tensors(self) -> Solution:
        flows, demand, skims, times = (getattr(self.point, name) for name in Solution._fields[:4])
        times = self.problem.congestion.time(flows.sum(-2)) if times is None else times
        entropy = flows.new_zeros(self.problem.batch) + self.point.route_entropy
        return Solution(flows, demand, skims, times, entropy)

    def respond(self, part: Any, tangents: Tensors, wanted: Sequence[bool]) -> Tensors:
        """The equilibrium's response, or that of one class's demand at unchanged skims."""
        if self.refusal:
            raise NotImplementedError(self.refusal)
        return self.linearise().respond(part, tangents, wanted)

    def linearise(self) -> Response:
        if self._response is None:
            self._response = Response(self.problem, self.point, self.settings)
        return self._response

    def _described(self) -> list[dict[str, Any]]:
        """The options of each sample's solve, as plain values."""
        problem, routes = self.problem, self.problem.routes
        options = {k: v for k, v in vars(self.settings).items() if k != "progress"}
        mixed = len({type(model) for model in problem.models}) > 1
        for c in filter(lambda c: c.name, problem.classes):
            own = {k: getattr(c, k) for k in FACTORS} | {"gamma": c.model.describe()["gamma"]}
            own["model"] = c.model.describe()["model"] if mixed else None
            options |= {f"{k}_{c.name}": x for k, x in own.items() if x is not None}
        options |= problem.models[0].describe() | vars(routes)
        options["system_optimum"] = problem.system_optimum
        for name in FACTORS:
            factor = getattr(problem.network, name)
            options[name] = factor if isinstance(factor, Tensor) else float(factor)
        options["delay"] = repr(problem.network.delay)
        options = {k: x.tolist() if isinstance(x, Tensor) else x for k, x in options.items()}
        varying = {k: x for k, x in options.items() if isinstance(x, list)}
        return [options | {k: x[at] for k, x in varying.items()} for at in range(len(self.numbers))]


def pieces(
    numbers: list[int], problem: Problem, dropped: list[float], settings: Settings, run: Run[Point]
) -> Iterator[Piece]:
    """The samples that converged, and each other alone, since a loss may well leave it out."""
    converged = [k for k, shortfall in enumerate(run.shortfalls) if shortfall is None]
    others = [[k] for k, shortfall in enumerate(run.shortfalls) if shortfall]
    for group in filter(None, [converged, *others]):
        chosen, lost = [numbers[k] for k in group], [dropped[k] for k in group]
        yield Piece(chosen, problem[group], lost, settings, run.only(group))
