"""The result of a solve."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from .network import Network
from .pytrees import pytree

# How many dimensions each tensor has besides the batch's.
_OWN_DIMS = {
    **Network._dims,
    **dict.fromkeys(("flows", "times", "costs"), 1),
    **dict.fromkeys(("demand", "skims"), 2),
    **dict.fromkeys(("total_time", "objective", "pce"), 0),
}
_STATUS = ("gap", "residual", "converged", "iterations", "dropped")


class History:
    """Rows by sample. Their table takes longer than a small solve, so it waits until it is read."""

    def __init__(self, rows: Mapping[int | None, list[dict[str, float]]]) -> None:
        self.rows = rows

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        numbered = [{"sample": k} | row for k, rows in self.rows.items() for row in rows]
        return pd.DataFrame(self.rows.get(None) or numbered)


@pytree()
@dataclass(frozen=True, eq=False)
class ClassResult:
    """One user class's part of an equilibrium, counted in its own vehicles.

    Attributes:
        flows, costs: per link. A link closed to the class costs ∞.
        demand, skims: per pair of zones.
        pce: passenger cars per vehicle.
    """

    flows: Tensor
    costs: Tensor
    demand: Tensor
    skims: Tensor
    pce: Tensor


@pytree("network", "classes")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Equilibrium:
    """Flows, costs and trips at equilibrium, and how exact they are.

    In a batch every tensor has the batch's leading dimensions, and ``gap``, ``residual``,
    ``converged``, ``iterations`` and ``dropped`` are tensors with one entry for each sample.
    ``result[i]`` is then one sample.

    Attributes:
        network: a copy of the network as it was solved.
        flows: assigned flow in passenger cars, without the background, ``[links]``.
        times, costs: each link's time, and that plus its toll and distance, ``[links]``.
        demand: vehicle trips, ``[zones, zones]``.
        skims: the cost between zones, ∞ where there is no route, ``[zones, zones]``. It is the
            marginal cost for a system optimum, and the first class's where there are several.
        total_time: Σ flow × time.
        objective: the convex function that the equilibrium minimises.
        gap: a bound on the objective's distance from its minimum, over the total cost.
        residual: how far the demand is from the gravity model, or the flows from the logit
            loading, at their own costs. It is 0 for an assignment to best routes.
        converged, iterations, method, seconds: whether and how the accuracy asked for was reached.
        history: one row for each iteration. A batch has a column ``sample``, in row-major order.
        classes: the results of each named user class.
        settings: the options of the call, as plain values.
        dropped: the trips that ``unreachable="drop"`` left out.
        failures: under ``strict=False``, why each sample that is not ``converged`` is not, by its
            index. An invalid sample's tensors are NaN.
    """

    network: Network
    flows: Tensor
    times: Tensor
    costs: Tensor
    demand: Tensor
    skims: Tensor
    total_time: Tensor
    objective: Tensor
    gap: float | Tensor
    residual: float | Tensor
    converged: bool | Tensor
    iterations: int | Tensor
    method: str
    seconds: float
    history: pd.DataFrame
    classes: Mapping[str, ClassResult] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    dropped: float | Tensor = 0.0
    failures: Mapping[tuple[int, ...], str] = field(default_factory=dict)
    _state: Any = None  # `solvers.loop.Point.state`, or in a batch a tuple with each sample's
    # The checked `Problem`, or each sample's with its place in it. Results from files have none.
    _problem: Any = None

    def __getitem__(self, index: int | tuple[int, ...]) -> Equilibrium:
        """One sample of a batch, with its gradients, as if it had been solved alone."""
        batch = tuple(self.flows.shape[:-1])
        if not batch or np.size(index) != len(batch) or isinstance(index, slice):
            raise TypeError(
                f"This result has batch shape {list(batch)}. It takes one whole number for each "
                "of those dimensions."
            )
        number = int(np.arange(np.prod(batch)).reshape(batch)[index])
        at = tuple(map(int, np.unravel_index(number, batch)))
        sample = self._mapped(lambda x, dims: x.expand(batch + x.shape[x.dim() - dims :])[at])
        kept: Any = (self._problem and self._problem[number]) or (None, None)
        history = self.history[self.history["sample"] == number].drop(columns="sample")
        return dataclasses.replace(
            sample,
            **{name: getattr(self, name)[at].item() for name in _STATUS},
            history=history.reset_index(drop=True),
            settings={
                name: np.array(value)[at].item() if isinstance(value, list) else value
                for name, value in self.settings.items()
            },
            failures={(): self.failures[at]} if at in self.failures else {},
            _state=self._state[number],
            _problem=kept[0] if kept[1] is None else kept[0][kept[1]],
        )

    def _mapped(self, new: Callable[[Tensor, int], Tensor]) -> Equilibrium:
        """With ``new(tensor, its own dimensions)`` for each tensor that may carry gradients."""

        def renewed(owner: Any, **more: Any) -> Any:
            tensors = {name: getattr(owner, name, None) for name in _OWN_DIMS}
            tensors = {k: new(x, _OWN_DIMS[k]) for k, x in tensors.items() if isinstance(x, Tensor)}
            return dataclasses.replace(owner, **tensors, **more)

        classes = {name: renewed(part) for name, part in self.classes.items()}
        return renewed(self, network=renewed(self.network), classes=classes)

    def to_frame(self) -> pd.DataFrame:
        """The links and their results, as in ``links.csv``."""
        from .io.results import link_table

        return link_table(self)

    def save(self, folder: str | PathLike[str], **options: Any) -> None:
        """Write the result's files to ``folder``: all of them, or on failure none.

        The manual's page on outputs has the options.
        """
        from .io.results import save_result

        save_result(self, folder, **options)

    def __repr__(self) -> str:
        if isinstance(self.converged, Tensor):
            status = f"{int(self.converged.sum())} of {self.converged.numel()} converged"
        else:
            status = f"converged={self.converged}, gap={self.gap:.2e}, iterations={self.iterations}"
        return f"Equilibrium(method={self.method!r}, {status})"


Equilibrium.history = property(  # type: ignore[assignment]
    lambda self: x.table if isinstance(x := vars(self)["history"], History) else x,
    lambda self, value: vars(self).update(history=value),
)
