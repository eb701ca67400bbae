"""A dual's inputs: checked as a batch, and followed as they are trained."""

import copy
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils import _pytree

from ..autodiff import is_mapped, is_tracked
from ..delays.limits import Surrogate, user_code
from ..errors import InputError, InputWarning
from ..inputs import Index, Input, mapped
from ..linalg import TINY, finite, tangent
from ..problem import Problem
from ..solvers import user_delay
from ..solvers.loop import Settings
from .batches import about
from .checks.values import checked
from .graphs import Derived
from .turns import expanded_problem


class Inputs:
    """A dual's arguments. Tensors that may be differentiated are the user's own, the rest copies.

    Args:
        build: from the arguments to their problem.
    """

    def __init__(self, build: Callable[..., Problem], *arguments: Any) -> None:
        self.build, self.arguments = build, arguments
        self.derived: list[Derived] = []
        self.seen: list[Tensor] = []

    def keep(self) -> None:
        """Copy the constants, which the user is free to change."""

        def kept(x: Any) -> Any:
            if isinstance(x, Tensor):
                return x if is_tracked([x]) else x.clone()
            return copy.deepcopy(x) if hasattr(x, "shape") else x

        with torch.inference_mode(False), torch.enable_grad():
            self.arguments = _pytree.tree_map(kept, self.arguments)
        tensors = (x for x in _pytree.tree_leaves(self.arguments) if isinstance(x, Tensor))
        self.derived = [Derived(x) for x in tensors if x.grad_fn is not None]

    def detach_outdated(self) -> None:
        """Make constants of the arguments whose gradients would be wrong, or fail."""
        if not (outdated := {x.tensor for x in self.derived if x.outdated}):
            return
        self.derived = [x for x in self.derived if x.tensor not in outdated]
        self.arguments = _pytree.tree_map_only(
            Tensor, lambda x: x.detach() if x in outdated else x, self.arguments
        )
        warnings.warn(
            f"An input of this dual, of shape {list(outdated.pop().shape)}, is a constant from now "
            "on. It was worked out from other tensors, and since then those have changed or a "
            "backward pass has freed its graph. To train them, make the dual anew in each step. "
            "Otherwise give it the input's detach().",
            InputWarning,
            stacklevel=2,
        )

    def problem(self) -> Problem:
        """The problem as it is now, with a graph of its own, and with any turns as links."""
        with torch.inference_mode(False), torch.enable_grad():
            return expanded_problem(self.build(*self.arguments))

    def changed(self, values: list[Tensor]) -> bool:
        return not self.seen or not all(map(torch.equal, values, self.seen))

    def attached(self, exact: Problem, given: Problem, batch: Index) -> Problem:
        """The checked problem ``exact``, whose tensors change as those of ``given`` do."""
        found = {x.name: x for x in given.inputs() if _moves(x.tensor)}
        tensors = {}
        for name, value, _ in exact.inputs():
            if name in found:
                own = finite(flattened(found[name], batch))
                # The checks drop trips that have no route, and scale arrivals.
                kept = (finite(value).to(own) / own.detach()).nan_to_num(1.0, 1.0, 1.0)
                value = value + (kept * tangent(own)).to(value)
            tensors[name] = value
        for c in exact.classes:
            ends = [f"{end}{c.owner}" for end in ("departures", "arrivals")]
            if all(end in tensors for end in ends) and found.keys() & ends:
                leaving, arriving = (tensors[end].sum(-1, keepdim=True) for end in ends)
                scale = tangent(leaving / arriving.where(arriving > TINY, 1.0))
                tensors[ends[1]] = tensors[ends[1]] * (1 + scale)
        return exact.with_inputs(tensors.values())

    def __getstate__(self) -> dict[str, Any]:
        def leaf(x: Tensor) -> Tensor:
            return x if x.is_leaf else x.detach()

        arguments = _pytree.tree_map_only(Tensor, leaf, self.arguments)
        return vars(self) | {"arguments": arguments, "derived": []}


def watched(problem: Problem) -> list[Tensor]:
    """The inputs, and times that stand for the parameters of a user's delay function."""
    tensors = [x.tensor for x in problem.inputs()]
    if user_code((network := problem.network).delay):
        network = mapped(network, lambda x: x.tensor.detach())
        with torch.inference_mode(False), torch.enable_grad():
            loads = (network.background, network.background + finite(network.capacity) / 3)
            tensors += [network.delay.time(network, x).nan_to_num() for x in loads]
    if any(map(is_mapped, tensors)):
        raise NotImplementedError("vmap cannot map over a dual's inputs. Give it them as a batch.")
    return tensors


def flattened(found: Input, batch: Index) -> Tensor:
    """In float64, with every sample of the batch in one dimension."""
    tensor = found.in_float64(batch)
    return tensor.flatten(0, len(batch) - 1) if batch else tensor


def checked_batch(problem: Problem, settings: Settings, batch: Index) -> Problem:
    """A detached problem, fit for a dual. An error names its sample."""
    flat = problem.with_inputs(flattened(x, batch) for x in problem.inputs())
    if not batch:
        return user_delay.for_dual(checked(flat, settings)[0])
    failure = None
    if not (problem.hard_capacity or user_code(problem.network.delay)):
        try:
            return checked(flat, settings)[0]
        except InputError as error:
            failure = error
    samples = []
    for number, index in enumerate(np.ndindex(batch)):
        try:
            samples.append(checked_batch(flat[number], settings, ()))
        except InputError as error:
            raise InputError(about(index, str(error))) from None
    if failure:
        raise failure
    return _stacked(samples)


def _stacked(samples: list[Problem]) -> Problem:
    columns = zip(*([x.tensor for x in sample.inputs()] for sample in samples), strict=True)
    whole = samples[0].with_inputs(map(torch.stack, columns))
    delays = [x.network.delay for x in samples]
    if len(own := [x for x in delays if isinstance(x, Surrogate)]) < len(delays):
        return whole
    most = max(x.peaks.shape[1] for x in own)  # a peak at ∞ is never passed
    peaks = [pad(x.peaks, (0, 0, 0, most - x.peaks.shape[1]), value=torch.inf) for x in own]
    knees, slopes = torch.stack([x.knee for x in own]), torch.stack([x.knee_slope for x in own])
    delay = Surrogate(own[0].delay, torch.stack(peaks, 1), knees, slopes)
    return dataclasses.replace(whole, network=whole.network.replace(delay=delay))


def _moves(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and is_tracked([tensor])
