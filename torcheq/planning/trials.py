"""What the fits share: a run of warm-started solves, its record, and how it may end."""

import numbers
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

from ..delays import HardCapacity
from ..equilibrium import Equilibrium
from ..errors import ConvergenceError, InputError, some
from ..network import Network
from ..solvers.loop import Settings
from ..solving.arguments import named_classes
from ..solving.pipeline import NO_QUEUES

# What it takes to tell an equilibrium from its neighbours.

# Differences and derivatives are less exact than the solves that they come from.
GAP, RESIDUAL = 1e-10, 1e-7


def require_derivatives(network: Network) -> None:
    if isinstance(network.delay, HardCapacity):
        raise InputError(NO_QUEUES)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The fields that ``Calibration`` and ``Estimate`` have in common, and describe."""

    result: Equilibrium
    history: pd.DataFrame
    failure: str | None

    @property
    def converged(self) -> bool:
        return self.failure is None

    def _checked(self, strict: bool) -> Self:
        if strict and self.failure is not None:
            raise ConvergenceError(self.failure, self)
        return self


class StoppedShort(Exception):
    """Ends a search from within SciPy. The message is the rest of a sentence."""


class Trials:
    """The equilibria that a fit tries. As a context, it turns stopping short into ``failure``."""

    def __init__(
        self,
        name: str,
        model: Callable[..., Equilibrium],
        network: Network,
        max_solves: int,
        options: dict[str, Any],
    ) -> None:
        if not isinstance(max_solves, int | np.integer) or max_solves < 1:
            raise InputError(f"max_solves must be a whole number, 1 or more, not {max_solves!r}.")
        self.name, self.model, self.max_solves = name, model, max_solves
        self.network = network.to(torch.float64, copy=True)
        self.options: dict[str, Any] = options | {
            "gap": min(Settings(gap=options.get("gap", GAP)).gap, GAP),
            "residual": options.get("residual") or RESIDUAL,
            "strict": False,
        }
        self.last: Equilibrium = self.options.pop("start", None)
        self.progress = self.options.pop("progress", False)
        self.rows: list[dict[str, float]] = []
        self.failure: str | None = None

    def solve(self, *trips: Any, **more: Any) -> Equilibrium:
        """The next trial, which :meth:`note` must follow."""
        self.last = self.model(self.network, *trips, start=self.last, **self.options, **more)
        if batch := list(self.last.flows.shape[:-1]):
            raise InputError(f"The {self.name} fits one scenario, not a batch of shape {batch}.")
        return self.last

    def note(self, **row: float) -> None:
        """Record the last trial, and stop if it is no equilibrium."""
        self.rows.append({"solve": len(self.rows) + 1, **row})
        self.bar.set_postfix(row, refresh=False)
        self.bar.update()
        for shortfall in self.last.failures.values():
            named = self.options.get("method", "auto") != "auto"
            advice = ' A fit needs that accuracy: try method="auto".' * named
            raise StoppedShort(f"a solve did not converge. {shortfall}{advice}")

    def require_another(self) -> None:
        if len(self.rows) >= self.max_solves:
            raise StoppedShort(f"max_solves={self.max_solves} allows no more.")

    @property
    def history(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows)

    def __enter__(self) -> Self:
        self.bar = tqdm(desc=self.name, unit=" solves", disable=not self.progress)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        self.bar.close()
        if isinstance(error, StoppedShort):
            self.failure = f"The {self.name} stopped short at solve {len(self.rows)}: {error}"
        return self.failure is not None


def fixed_classes(demand: Any, fixed: Collection[str]) -> set[str]:
    """The names of the classes that a fit is to leave as they are."""
    held = {fixed} if isinstance(fixed, str) else set(fixed)
    names = [user.name for user in named_classes(demand) or ()]
    if unknown := sorted(map(repr, held.difference(names))):
        known = f"The classes are {some(names)}." if names else "There are none."
        raise InputError(f"fixed names {some(unknown)}, which is no user class. {known}")
    if held and len(held) == len(names):
        raise InputError("Every class is fixed, so there are no trips to fit.")
    return held


def positive(name: str, value: Any) -> float:
    number = value.item() if isinstance(value, torch.Tensor) and value.numel() == 1 else value
    if not isinstance(number, numbers.Real) or not 0 < float(number) < torch.inf:
        raise InputError(f"{name} must be a finite number above 0, not {number!r}.")
    return float(number)
