"""What the fits share: a run of solves, each started from the last, and trips by their length."""

import math
import numbers
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from ..delays import HardCapacity
from ..equilibrium import Equilibrium
from ..errors import ConvergenceError, InputError, Message, Option, Part, some
from ..network import Network
from ..routing.skim import skim
from ..solvers.loop import Settings
from ..solving.arguments import named_classes
from ..solving.pipeline import NO_QUEUES

# Differences and derivatives are less exact than the solves that they come from. It takes this
# accuracy to tell an equilibrium from its neighbours.
TRIAL_GAP = 1e-10
TRIAL_RESIDUAL = 1e-7

AnyFit = TypeVar("AnyFit", bound="Fit")


class StoppedShort(Exception):
    """Ends a search, also from within SciPy. Its arguments are the rest of a sentence."""


class Trials:
    """The equilibria that a fit tries. As a context, it turns stopping short into ``failure``.

    ``name`` is what messages call the fit. The ``options`` are those of its ``solver``.

    Attributes:
        last: the latest trial, or before the first the user's ``start``.
        rows: what was noted of each trial.
        failure: why the fit stopped short, if it did.
    """

    def __init__(
        self,
        name: str,
        solver: Callable[..., Equilibrium],
        network: Network,
        max_solves: int,
        options: dict[str, Any],
    ) -> None:
        if not isinstance(max_solves, int | np.integer) or max_solves < 1:
            raise InputError(Option("max_solves", max_solves), " is not a whole number, 1 or more.")
        self.name = name
        self.solver = solver
        self.network = network.to(torch.float64, copy=True)
        self.max_solves = max_solves
        asked_gap = Settings(gap=options.get("gap", TRIAL_GAP)).gap  # which also checks it
        self.options: dict[str, Any] = options | {
            "gap": min(asked_gap, TRIAL_GAP),
            "residual": options.get("residual") or TRIAL_RESIDUAL,
            "strict": False,
        }
        self.last: Equilibrium = self.options.pop("start", None)
        self.progress = self.options.pop("progress", False)
        self.rows: list[dict[str, float]] = []
        self.failure: Message | None = None

    def __enter__(self) -> Self:
        self._bar = tqdm(desc=self.name, unit=" solves", disable=not self.progress)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        self._bar.close()
        if isinstance(error, StoppedShort):
            opening = f"The {self.name} stopped short at solve {len(self.rows)}: "
            self.failure = Message(opening, *error.args)
        return self.failure is not None

    def require_another(self) -> None:
        """Stop short if no more trials are allowed."""
        if len(self.rows) >= self.max_solves:
            raise StoppedShort(Option("max_solves", int(self.max_solves)), " allows no more.")

    def solve(self, demand: object) -> Equilibrium:
        """The next trial, which :meth:`note` must follow."""
        self.last = self.solver(self.network, demand, start=self.last, **self.options)
        if batch := list(self.last.flows.shape[:-1]):
            raise InputError(f"The {self.name} fits one scenario, not a batch of shape {batch}.")
        return self.last

    def note(self, **row: float) -> None:
        """Record the last trial, and stop short if it is no equilibrium."""
        self.rows.append({"solve": len(self.rows) + 1, **row})
        self._bar.set_postfix(row, refresh=False)
        self._bar.update()
        if self.last.converged:
            return
        parts: list[Part] = ["a solve did not converge. ", self.last.failures[()]]
        if self.options.get("method", "auto") != "auto":
            parts += [" A fit needs that accuracy: try ", Option("method", "auto"), "."]
        raise StoppedShort(*parts)

    @property
    def history(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows)

    def outcome(self, kind: type[AnyFit], strict: bool, **fields: Any) -> AnyFit:
        """The fit with these ``fields``. If it stopped short, ``strict`` raises it in an error."""
        failure = None if self.failure is None else str(self.failure)
        fit = kind(history=self.history, failure=failure, _message=self.failure, **fields)
        if strict and self.failure is not None:
            raise ConvergenceError(self.failure, fit)
        return fit


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The fields that ``Calibration`` and ``Estimate`` have in common, and describe."""

    result: Equilibrium
    history: pd.DataFrame
    failure: str | None
    _message: Message | None = None  # the failure, with its options for the command line to word

    @property
    def converged(self) -> bool:
        return self.failure is None


def require_derivatives(network: Network) -> None:
    if isinstance(network.delay, HardCapacity):
        raise InputError(NO_QUEUES)


def fixed_classes(demand: object, fixed: Collection[str]) -> set[str]:
    """The names of the classes that a fit is to leave as they are."""
    held = {fixed} if isinstance(fixed, str) else set(fixed)
    names = [user.name for user in named_classes(demand) or ()]
    if unknown := sorted(map(repr, held.difference(names))):
        known = f"The classes are {some(names)}." if names else "There are none."
        raise InputError(f"fixed names {some(unknown)}, which is no user class. {known}")
    if held and len(held) == len(names):
        raise InputError("Every class is fixed, so there are no trips to fit.")
    return held


def positive(name: str, value: object) -> float:
    """An argument that must be a finite number above 0."""
    number = value.item() if isinstance(value, torch.Tensor) and value.numel() == 1 else value
    if not isinstance(number, numbers.Real) or not 0 < float(number) < torch.inf:
        raise InputError(Option(name, number), " is not a finite number above 0.")
    return float(number)


# The lengths of trips, in a measure that congestion does not change.


def free_flow_costs(network: Network) -> Tensor:
    """The cost between zones on empty roads, ``[zones, zones]``."""
    costs = network.free_flow_time + network.fixed_cost
    return skim(network, costs.nan_to_num(posinf=torch.inf).clamp(min=0))


def shortest_distances(network: Network) -> Tensor:
    """The least length between zones, or the free-flow cost if the links have no lengths."""
    return skim(network, network.length) if network.length.any() else free_flow_costs(network)


def mean_of(values: Tensor, trips: Tensor) -> float:
    """The mean of a value for each pair, over the trips for which it is finite."""
    known = values.isfinite()
    return float((trips * values)[known].sum() / trips[known].sum())


@dataclass(frozen=True, eq=False)
class Bands:
    """Ranges of distance, each from its start up to but not including the next one's.

    Attributes:
        starts: rising from 0, ``[bands]``. The last band has no end.
        of_pairs: the band of each pair of zones, ``[zones, zones]``.
    """

    starts: np.ndarray
    of_pairs: Tensor

    @classmethod
    def cut(cls, distances: Tensor, edges: Iterable[float]) -> Self:
        """Bands that meet at ``edges``."""
        try:
            starts = np.array([float(edge) for edge in edges if edge != math.inf])
        except (TypeError, ValueError):
            starts = np.array([np.nan])  # which fails the test below
        if not ((starts >= 0).all() and (np.diff(starts) > 0).all()):
            raise InputError(f"bands must be rising distances, such as 2, 5, 10, not {edges!r}.")
        starts = np.union1d(0.0, starts)
        of_pairs = torch.bucketize(distances, distances.new_tensor(starts[1:]), right=True)
        return cls(starts, of_pairs)

    @classmethod
    def quantiles(cls, distances: Tensor, trips: Tensor, count: int = 10) -> Self:
        """At most ``count`` bands that hold about as many trips each, and meet at round numbers."""
        used = (trips > 0) & distances.isfinite()
        lengths, order = distances[used].sort()
        cumulative = trips[used][order].cumsum(0)
        targets = torch.arange(1, count).to(cumulative) / count * cumulative[-1]
        quantiles = lengths[torch.searchsorted(cumulative, targets)].tolist()
        edges = sorted({float(f"{quantile:.2g}") for quantile in quantiles})
        return cls.cut(distances, [edge for edge in edges if lengths[0] < edge <= lengths[-1]])

    def __len__(self) -> int:
        return len(self.starts)

    def sums(self, trips: Tensor) -> Tensor:
        """The trips in each band, ``[bands]``."""
        return trips.new_zeros(len(self)).index_add(0, self.of_pairs.flatten(), trips.flatten())

    def table(self, **matrices: Tensor) -> pd.DataFrame:
        """Each band's ends, and each matrix's trips in it and share of them."""
        columns = {"from": self.starts, "to": np.append(self.starts[1:], np.inf)}
        columns |= {name: self.sums(trips).cpu().numpy() for name, trips in matrices.items()}
        shares = {f"{name}_share": columns[name] / columns[name].sum() for name in matrices}
        return pd.DataFrame(columns | shares)
